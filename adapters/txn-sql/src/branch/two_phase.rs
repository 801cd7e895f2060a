//! A branch's part in two-phase commit.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use txn_core::participant::{Changes, CommitError};
use txn_core::two_phase::{BranchId, Decision, Resolution};
use txn_core::{BoxError, Error, ErrorKind};

use super::Branch;
use super::host::Ending;
use super::lease::Lease;
use super::state::Phase;
use crate::connection::{Request, Turn, User};
use crate::dialect::{Extra, Layout, ServerRules};
use crate::driver::{Driver, Monitored};
use crate::support::{CLEANUP_LIMIT, error, unique_number, within};

impl<D: Driver> Branch<D> {
    pub(super) fn uses_xa(&self) -> bool {
        self.xid().is_some()
    }

    pub(super) fn xid(&self) -> Option<&str> {
        self.xid.get().map(String::as_str)
    }

    /// Makes it an XA transaction if the coordinator already knows that another resource decides.
    pub(super) fn take_early_id(&self) {
        if self.dialect().rules().has_xa() && !self.read_only && !self.state.lock().lacks_xa {
            let early = self.state.transaction().early_branch_id(&self.resource);
            if let Some((id, layout)) = early.zip(self.session.pool.layout.get()) {
                self.xid.get_or_init(|| layout.xid(&id));
            }
        }
    }

    pub(super) async fn changes(self: &Arc<Self>) -> Result<Changes, BoxError> {
        self.state.check()?;
        let (may_write, receipt, sent_a_write) = {
            let history = &self.state.lock().history;
            (history.may_write, history.receipt, history.has_written)
        };
        if self.state.is_idle() || !may_write {
            return Ok(Changes::None);
        }
        if let Some(host) = &self.host {
            // A savepoint cannot be prepared, and once it has passed this check it need not be.
            host.end(&mut self.turn(User::Txn, None).await?, Ending::Vote)
                .await?;
            return Ok(Changes::None);
        }
        let transaction = self.state.transaction();
        let Some(server) = self.dialect().server() else {
            return Ok(Changes::Some);
        };
        if self.state.lock().lacks_xa {
            let mut turn = self.session.turn(User::Txn, None).await?;
            self.check_witness(&mut turn, true).await;
            return Ok(self.state.check().map(|()| Changes::Some)?);
        }
        let receipt = match (receipt, server.receipt(sent_a_write)) {
            (Some(receipt), _) => receipt,
            // It cannot say that a `SELECT`'s functions wrote nothing.
            (_, None) => unique_number(),
            // The holder needs no receipt.
            _ if sent_a_write && !transaction.may_prepare(&self.resource) => {
                return Ok(Changes::Some);
            }
            (_, Some(question)) => {
                let mut turn = self.session.turn(User::Txn, None).await?;
                let rows = turn.run_ending(question).await?;
                let answer = rows.iter().flatten().next().map(String::as_str);
                match answer.and_then(|id| id.parse().ok()) {
                    Some(id) => id,
                    None if answer == Some("none") => return Ok(Changes::None),
                    None => return Ok(Changes::Some),
                }
            }
        };
        self.state.lock().history.receipt = Some(receipt);
        Ok(Changes::Receipted(receipt))
    }

    pub(super) async fn record_decision(
        self: &Arc<Self>,
        decision: &Decision,
    ) -> Result<(), BoxError> {
        if self.caller.sandbox.is_some() {
            return Ok(());
        }
        let turn = self.session.turn(User::Txn, None).await?;
        let transaction = self.state.transaction();
        let mut lease = Lease::within(turn, self, &transaction);
        if self.state.is_idle() {
            self.begin(&mut lease, &Request::internal(self.caller.clone()))
                .await?;
        }
        self.send_step(
            &mut lease.turn,
            self.dialect().rules().record(self.layout()?, decision),
        )
        .await
    }

    pub(super) async fn prepare(&self, id: &BranchId) -> Result<(), BoxError> {
        let (server, layout) = (self.server()?, self.layout()?);
        let mut turn = self.session.turn(User::Txn, None).await?;
        let statement = {
            let mut state = self.state.lock();
            let (statement, restore) =
                server.prepare(layout, id, state.history.receipt.unwrap_or(0));
            state.limits.after_end.extend(restore);
            statement
        };
        self.send_step(&mut turn, statement).await?;
        self.state.lock().phase = Phase::Prepared(id.clone());
        Ok(())
    }

    /// Sends a step that comes before the commit point, where any failure means a rollback.
    async fn send_step(&self, turn: &mut Turn<D>, statement: String) -> Result<(), BoxError> {
        self.state.check()?;
        let transaction = self.state.transaction();
        let mut limit = self.limit_lock_waits(&transaction, true);
        if let Some(sql) =
            limit.take_if(|_| !self.session.pool.extras.have_worked(Extra::LockLimit))
        {
            self.send_wait_limit(turn, &sql).await?;
        }
        let script = Vec::from_iter(limit.into_iter().chain([statement]));
        self.send_until(turn, &script.join(";"), transaction.deadline())
            .await
            .map_err(|failure| match failure {
                CommitError::RolledBack(cause) => cause,
                CommitError::InDoubt(cause) => {
                    turn.close();
                    cause
                }
                other => other.into(),
            })
    }

    /// Unlike a commit, a step can be recalled. If it were only abandoned, the server would go on
    /// waiting in it with all of the branch's locks, and might prepare long afterwards.
    async fn send_until(
        &self,
        turn: &mut Turn<D>,
        sql: &str,
        deadline: Option<Instant>,
    ) -> Result<(), CommitError> {
        let mut sending = pin!(self.send_ending(turn, sql));
        let Some(deadline) = deadline.filter(|_| self.dialect().is_server()) else {
            return sending.await;
        };
        let left = deadline.saturating_duration_since(Instant::now());
        if let Some(answer) = within(left, sending.as_mut()).await {
            return answer;
        }
        self.session.stop();
        let answer = sending.await;
        self.session.outlast_signals().await;
        answer
    }

    /// Commits or rolls back the prepared branch, within the clean-up limit.
    pub(super) async fn resolve(&self, commit: bool) -> Result<Resolution, Error> {
        let work = async {
            let mut turn = self.session.turn(User::Txn, None).await?;
            let resolution = self.send_resolution(&mut turn, commit).await;
            self.retire(turn).await;
            resolution
        };
        (within(CLEANUP_LIMIT, work).await).unwrap_or_else(|| Err(error::no_answer(&self.resource)))
    }

    pub(super) async fn send_resolution(
        &self,
        turn: &mut Turn<D>,
        commit: bool,
    ) -> Result<Resolution, Error> {
        let id = match &self.state.lock().phase {
            Phase::Prepared(id) => id.clone(),
            // It never got so far, or a timeout got here first.
            _ => return Ok(Resolution::NotFound),
        };
        let sql = self.server()?.resolve(self.layout()?, &id, commit);
        let Err(error) = turn.run_ending(&sql).await else {
            return Ok(Resolution::Done);
        };
        // Nobody else can finish a MySQL branch while its connection is open.
        if self.uses_xa() {
            turn.close();
        }
        let resolution = self.dialect().resolution(&self.describe(&error));
        resolution.ok_or_else(|| error::failed("the prepared branch could not be finished", error))
    }

    /// Leaves the prepared branch to recovery.
    pub(super) async fn let_go(&self) {
        if let Ok(mut turn) = self.session.turn(User::Txn, None).await {
            if self.uses_xa() {
                turn.close();
            }
            self.retire(turn).await;
        }
    }

    /// The rules for preparing, if this branch can.
    fn server(&self) -> Result<&'static dyn ServerRules, Error> {
        let server = (self.dialect().server()).filter(|_| !self.state.lock().lacks_xa);
        server.ok_or_else(|| error::cannot_prepare_without_xa(&self.resource))
    }

    fn layout(&self) -> Result<&Layout, Error> {
        let message = "this database has not been set up by a coordinator";
        let layout = self.session.pool.layout.get().map(|layout| &**layout);
        layout.ok_or_else(|| Error::new(ErrorKind::CannotPromote, message))
    }
}
