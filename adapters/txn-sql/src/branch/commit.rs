//! Committing a branch in one phase, and what counts as evidence of the outcome.

use std::sync::Arc;
use std::time::Instant;

use txn_core::adapter::report;
use txn_core::participant::CommitError;
use txn_core::{BoxError, Error, ErrorKind};

use super::Branch;
use super::host::Ending;
use super::state::Phase;
use crate::connection::{Turn, User};
use crate::dialect::{Effect, Fact};
use crate::driver::{Driver, Monitor, Monitored};
use crate::support::{CLEANUP_LIMIT, as_cause, boxed, error, within};

impl<D: Driver> Branch<D> {
    pub(super) async fn commit(self: &Arc<Self>) -> Result<(), CommitError> {
        if self.session.overlapping_statements() > 0
            && self.may_commit_unanswered()
            && let Some(connection) = self.session.follow_deferred_writes()
        {
            return boxed(|| self.commit_behind_writes(connection)).await;
        }
        let mut turn = match self.last_turn().await {
            Ok(Some(turn)) => turn,
            Ok(None) => return Ok(()),
            Err(error) => {
                (boxed(|| self.roll_back_at_last()).await).unwrap_or_else(|error| report(&error));
                return Err(match error.kind() {
                    ErrorKind::InDoubt => CommitError::InDoubt(error.into()),
                    _ => CommitError::RolledBack(error.into()),
                });
            }
        };
        let result = match &self.host {
            Some(host) => {
                (host.end(&mut turn, Ending::Commit).await).map_err(CommitError::RolledBack)
            }
            None => self.send_commit(&mut turn).await,
        };
        self.retire(turn).await;
        result
    }

    /// The turn in which to commit, or `None` if the transaction never began here.
    async fn last_turn(self: &Arc<Self>) -> Result<Option<Turn<D>>, Error> {
        self.state.check()?;
        if self.state.is_idle() {
            return boxed(|| self.roll_back()).await.map(|()| None);
        }
        let mut turn = self.turn(User::Txn, None).await?;
        if !self.state.lock().is_settled() {
            boxed(|| self.settle(&mut turn)).await?;
        }
        if self.state.lock().lacks_xa {
            boxed(|| self.check_witness(&mut turn, true)).await;
        }
        self.state.check()?;
        match &turn.connection {
            Some(connection) if !D::has_closed(connection) => Ok(Some(turn)),
            _ => Err(error::connection_lost()),
        }
    }

    async fn send_commit(&self, turn: &mut Turn<D>) -> Result<(), CommitError> {
        let rules = self.dialect().rules();
        // A borrower's driver can miss a failure, as Diesel does in the middle of a `COPY`.
        let may_have_failed = {
            let history = &self.state.lock().history;
            history.saw_error || history.was_lent
        };
        match self.send_ending(turn, rules.commit(may_have_failed)).await {
            Ok(()) => Ok(()),
            Err(CommitError::InDoubt(cause)) => {
                if rules.rollback_is_proof()
                    && boxed(|| turn.run_ending(rules.reset())).await.is_ok()
                {
                    return Err(CommitError::RolledBack(cause));
                }
                turn.close();
                Err(CommitError::InDoubt(cause))
            }
            // There a bare `COMMIT` ends the transaction even if it fails.
            refused if rules.errors_abort() && !may_have_failed => refused,
            refused => {
                drop(boxed(|| self.send_rollback(turn)).await);
                refused
            }
        }
    }

    /// Sends a commit, or a step of one.
    pub(super) async fn send_ending(
        &self,
        turn: &mut Turn<D>,
        sql: &str,
    ) -> Result<(), CommitError> {
        // A deferred constraint can wait for a lock.
        let _watch = self.session.watch_lock_waits(&self.caller, false);
        let monitor = self.session.state.lock().monitor.clone();
        let _allowed = monitor.as_deref().map(Monitor::own_commit);
        let lift = self.state.lock().limits.lift_time(self.dialect());
        let with_lift = lift.map(|it| format!("{it};{sql}"));
        let sql = with_lift.as_deref().unwrap_or(sql);
        let answer = match self.state.transaction().deadline() {
            None => Some(turn.run_ending(sql).await),
            Some(at) => {
                let limit = at.saturating_duration_since(Instant::now()) + CLEANUP_LIMIT;
                boxed(|| within(limit, turn.run_ending(sql))).await
            }
        };
        match answer {
            Some(Ok(_)) => Ok(()),
            Some(Err(error)) => {
                self.state.lock().limits.forget_time();
                Err(self.outcome_of(error))
            }
            None => {
                turn.close();
                let message = "the database did not answer the commit within the timeout";
                Err(CommitError::InDoubt(
                    Error::new(ErrorKind::TimedOut, message).into(),
                ))
            }
        }
    }

    pub(super) fn outcome_of(&self, error: D::Error) -> CommitError {
        let (dialect, failure) = (self.dialect(), self.describe(&error));
        let cancel_reason = self.session.state.lock().cancel_reason.take();
        // We cancel a commit only when the server shows it waiting for a lock that cannot come.
        let is_proven = dialect.says(&failure, Fact::NotCommitted)
            || cancel_reason.is_some() && dialect.says(&failure, Fact::Cancelled);
        let cause = match (cancel_reason, dialect.effect(&failure)) {
            (Some(reason), _) => reason.into(),
            (_, Effect::Conflict | Effect::LockTimeout) => error::conflict(error).into(),
            _ if dialect.says(&failure, Fact::Aftermath) => {
                self.earlier_failure().unwrap_or_else(|| error.into())
            }
            _ => error.into(),
        };
        match is_proven {
            true => CommitError::RolledBack(cause),
            false => CommitError::InDoubt(cause),
        }
    }

    /// Why the server has refused a commit unread: a write failed after the scope's last look.
    fn earlier_failure(&self) -> Option<BoxError> {
        if let Err(cause) = self.state.check() {
            return Some(cause.into());
        }
        let first = self.state.lock().history.first_error.clone()?;
        Some(match self.dialect().effect(&first) {
            Effect::LockTimeout => error::conflict(first).into(),
            _ => as_cause(first),
        })
    }

    /// Leaves the session fit for other work, however the transaction has ended.
    pub(super) async fn retire(&self, mut turn: Turn<D>) {
        let (was_lent, after_end) = {
            let mut state = self.state.lock();
            state.phase = Phase::Ended;
            state.refuse(error::ended);
            let mut after_end = std::mem::take(&mut state.limits.after_end);
            after_end.extend(state.limits.lift_time(self.dialect()));
            (std::mem::take(&mut state.history.was_lent), after_end)
        };
        self.leave();
        if self.own_server().is_some_and(|it| !it.marks_sessions()) {
            self.session.state.lock().mark = None;
        }
        if !after_end.is_empty() {
            let script = after_end.join(";");
            let restored = boxed(|| within(CLEANUP_LIMIT, turn.run_ending(&script))).await;
            if !matches!(restored, Some(Ok(_))) {
                turn.close();
            }
        }
        if was_lent && let Some(connection) = &mut turn.connection {
            turn.in_flight = true;
            let driver = &self.session.pool.driver;
            let forgotten = boxed(|| within(CLEANUP_LIMIT, driver.forget_transaction(connection)));
            turn.in_flight = !matches!(forgotten.await, Some(Ok(())));
        }
        // A guard that outlives the transaction keeps the session, where all its work is refused.
        if !turn.is_shared() {
            self.session.release_claim(self.id);
        }
    }
}
