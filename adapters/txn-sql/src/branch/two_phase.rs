//! A branch's part in two-phase commit.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use txn_core::participant::{Changes, CommitError, Vote};
use txn_core::two_phase::{BranchId, Decision, Resolution};
use txn_core::{BoxError, Error};

use crate::dialect::{Extra, Fact, Layout, Role, Row, ServerRules};
use crate::driver::Driver;
use crate::slot::{Lease, Phase, Slot, Step};
use crate::support::{CLEANUP_LIMIT, error, unique_number, within};
use crate::watchdog::Stop;

impl<D: Driver> Slot<D> {
    pub(super) async fn changes(self: Arc<Self>) -> Result<Changes, BoxError> {
        self.check()?;
        let may_write = self.read(|it| it.phase != Phase::Idle && it.history.may_write);
        let (receipt, sent_a_write) = self.read(|it| (it.history.receipt, it.history.has_written));
        let server = match self.dialect().server() {
            _ if !may_write => return Ok(Changes::None),
            None => return Ok(Changes::Some),
            Some(server) => server,
        };
        if let Some(host) = &self.route.host {
            // A savepoint cannot be prepared, and once it has passed this check it need not be.
            host.step(&mut self.own_turn().await?, Step::Vote).await?;
            return Ok(Changes::None);
        }
        if self.lock().lacks_xa {
            self.own_turn().await?.check_witness(true).await;
            return Ok(self.check().map(|()| Changes::Some)?);
        }
        let is_holder = !(self.transaction()?).may_prepare(&self.route.primary.resource);
        let receipt = match (receipt, server.receipt(sent_a_write)) {
            (Some(receipt), _) => receipt,
            // It cannot say that a `SELECT`'s functions wrote nothing.
            (_, None) => unique_number(),
            // The holder needs no receipt.
            _ if sent_a_write && is_holder => return Ok(Changes::Some),
            (_, Some(question)) => {
                let rows = self.own_turn().await?.run_ending(question).await?;
                let answer = rows.iter().flatten().next().map(String::as_str);
                match answer.and_then(|id| id.parse().ok()) {
                    Some(id) => id,
                    None if answer == Some("none") => return Ok(Changes::None),
                    None => return Ok(Changes::Some),
                }
            }
        };
        self.lock().history.receipt = Some(receipt);
        Ok(Changes::Receipted(receipt))
    }

    pub(super) async fn record_decision(self: Arc<Self>, it: &Decision) -> Result<(), BoxError> {
        if self.first.sandbox.is_some() {
            return Ok(());
        }
        let mut lease = self.own_turn().await?;
        if self.lock().phase == Phase::Idle {
            lease.begin(&self.transaction()?, &self.first).await?;
        }
        let (rules, layout) = (self.dialect().rules(), self.layout()?);
        (lease.send_step(|role| rules.record(layout, it, role))).await
    }

    pub(super) async fn prepare(self: Arc<Self>, id: &BranchId) -> Result<Vote, BoxError> {
        let (server, layout) = (self.server()?, self.layout()?);
        let mut lease = self.own_turn().await?;
        let receipt = self.lock().history.receipt.unwrap_or(0);
        (self.lock().limits.after_end).extend(server.after_prepare(id));
        (lease.send_step(|role| server.prepare(layout, id, receipt, role))).await?;
        self.lock().phase = Phase::Prepared(id.clone());
        Ok(Vote::Prepared)
    }

    /// Commits or rolls back the prepared branch, within the clean-up limit.
    pub(super) async fn resolve(self: Arc<Self>, commit: bool) -> Result<Resolution, BoxError> {
        let work = async {
            let mut lease = self.own_turn().await?;
            let resolution = lease.send_resolution(commit).await;
            lease.retire().await;
            resolution
        };
        let answer = within(CLEANUP_LIMIT, work).await;
        Ok(answer.unwrap_or_else(|| Err(error::no_answer(&self.pool().resource)))?)
    }

    /// Leaves the prepared branch to recovery.
    pub(super) async fn let_go(self: Arc<Self>) {
        if let Ok(mut lease) = self.own_turn().await {
            lease.close_if_xa();
            lease.retire().await;
        }
    }

    /// The rules for preparing, if this branch can.
    fn server(&self) -> Result<&'static dyn ServerRules, Error> {
        let server = (self.dialect().server()).filter(|_| !self.lock().lacks_xa);
        server.ok_or_else(|| error::cannot_prepare_without_xa(&self.pool().resource))
    }

    fn layout(&self) -> Result<&Layout, Error> {
        (self.pool().layout.get().map(|it| &**it)).ok_or_else(error::no_layout)
    }
}

impl<D: Driver> Lease<D> {
    /// Sends a step that comes before the commit point, where any failure means a rollback. It
    /// counts on the session to have the pool's own role, unless one of the pool's lately had not.
    async fn send_step(&mut self, step: impl Fn(Role) -> String) -> Result<(), BoxError> {
        let (slot, scope) = (Arc::clone(&self.slot), self.slot.transaction()?);
        slot.check()?;
        let says = |it: &D::Error| slot.says(it, Fact::OtherRole);
        let is_of_role = |it: &BoxError| it.downcast_ref().is_some_and(says);
        let mut role = match slot.allows(Extra::UsualRole) {
            true => Role::Usual,
            false => Role::Any,
        };
        let rows = loop {
            let before = self.mark_and_limit(&scope, &slot.first, role != Role::Other);
            let script = [before.await?, vec![step(role)]].concat().join(";");
            match self.send_until(&script, scope.deadline()).await {
                Ok(rows) => break rows,
                Err(CommitError::RolledBack(it)) if role == Role::Usual && is_of_role(&it) => {
                    slot.pool().extras.note(Extra::UsualRole, false);
                    role = Role::Other;
                }
                Err(CommitError::RolledBack(cause)) => return Err(cause),
                Err(CommitError::InDoubt(cause)) => {
                    self.close();
                    return Err(cause);
                }
                Err(other) => return Err(other.into()),
            }
        };
        self.note_identity(&rows);
        Ok(())
    }

    /// Unlike a commit, a step can be recalled. If it were only abandoned, the server would go on
    /// waiting in it with all of the branch's locks, and might prepare long afterwards.
    async fn send_until(
        &mut self,
        sql: &str,
        deadline: Option<Instant>,
    ) -> Result<Vec<Row>, CommitError> {
        let slot = Arc::clone(&self.slot);
        let mut sending = pin!(self.send_ending(sql));
        let Some(deadline) = deadline.filter(|_| slot.dialect().is_server()) else {
            return sending.await;
        };
        let left = deadline.saturating_duration_since(Instant::now());
        if let Some(answer) = within(left, sending.as_mut()).await {
            return answer;
        }
        slot.stop(Stop::Statement);
        let answer = sending.await;
        slot.outlast_signals().await;
        answer
    }

    pub(super) async fn send_resolution(&mut self, commit: bool) -> Result<Resolution, Error> {
        let id = match &self.slot.lock().phase {
            Phase::Prepared(id) => id.clone(),
            // It never got so far, or a timeout got here first.
            _ => return Ok(Resolution::NotFound),
        };
        let sql = (self.slot.server()?).resolve(self.slot.layout()?, &id, commit);
        let Err(error) = self.run_ending(&sql).await else {
            return Ok(Resolution::Done);
        };
        self.close_if_xa();
        let resolution = self.slot.dialect().resolution(&D::describe(&error));
        resolution.ok_or_else(|| error::failed("the prepared branch could not be finished", error))
    }

    /// Nobody else can finish a MySQL branch while its connection is open.
    fn close_if_xa(&mut self) {
        if self.slot.lock().xid.is_some() {
            self.close();
        }
    }
}
