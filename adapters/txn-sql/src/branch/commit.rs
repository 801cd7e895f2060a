//! Committing a branch in one phase, and what counts as evidence of the outcome.

use std::future::poll_fn;
use std::mem::take;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use futures_util::future::maybe_done;
use txn_core::adapter::report;
use txn_core::participant::CommitError;
use txn_core::{BoxError, Error, ErrorKind};

use crate::dialect::{Effect, Fact, Row};
use crate::driver::{Driver, Status};
use crate::slot::{Lease, OUTER_GUARD, Phase, Slot, Step};
use crate::support::{CLEANUP_LIMIT, as_cause, boxed, error, within};

impl<D: Driver> Slot<D> {
    pub(super) async fn commit(self: Arc<Self>) -> Result<(), CommitError> {
        let mut lease = match self.try_turn(&self.first, false, None) {
            Err(_)
                if self.may_commit_unanswered()
                    && let Some(handle) = self.follow_deferred_writes() =>
            {
                return boxed(|| self.commit_behind_writes(handle)).await;
            }
            turn => match self.last_turn(turn.ok()).await {
                Ok(Some(lease)) => lease,
                Ok(None) => return Ok(()),
                Err(error) => {
                    (boxed(|| self.roll_back_at_last()).await).unwrap_or_else(|it| report(&it));
                    return Err(match error.kind() {
                        ErrorKind::InDoubt => CommitError::InDoubt(error.into()),
                        _ => CommitError::RolledBack(error.into()),
                    });
                }
            },
        };
        let result = match &self.route.host {
            Some(host) => {
                (host.step(&mut lease, Step::Commit).await).map_err(CommitError::RolledBack)
            }
            None => lease.send_commit().await,
        };
        lease.retire().await;
        result
    }

    /// The turn in which to commit, or `None` if the transaction never began here.
    async fn last_turn(
        self: &Arc<Self>,
        lease: Option<Lease<D>>,
    ) -> Result<Option<Lease<D>>, Error> {
        self.check()?;
        if self.lock().phase == Phase::Idle {
            drop(lease);
            return boxed(|| self.roll_back()).await.map(|()| None);
        }
        let mut lease = match lease {
            Some(lease) => lease,
            None => boxed(|| self.own_turn()).await?,
        };
        if !self.lock().is_settled() {
            boxed(|| lease.settle()).await?;
        }
        lease.check_witness(true).await;
        self.check()?;
        match lease.connection.as_ref().map(D::status) {
            None | Some(Status::Closed) => Err(error::connection_lost()),
            _ => Ok(Some(lease)),
        }
    }

    /// Whether nothing but a one-phase commit can follow, and txn has no cause to cancel a write.
    pub(super) fn may_commit_unanswered(&self) -> bool {
        let state = self.lock();
        let is_plain = state.is_sound() && state.is_settled() && !state.savepoints.were_ever_needed;
        let is_alone =
            (state.transaction.iter()).all(|it| !it.is_promoted() && it.deadline().is_none());
        is_plain && is_alone && self.first.suspended.is_empty()
    }

    /// Sends the commit right behind deferred writes, before their answers have come. That is safe
    /// because a failed write fails the server's transaction, and with it the guard in front of the
    /// `COMMIT`. From the moment it is sent, only its own answer says how the transaction ended.
    async fn commit_behind_writes(
        self: &Arc<Self>,
        mut handle: D::Connection,
    ) -> Result<(), CommitError> {
        let sql = self.dialect().rules().commit(true);
        let mut sent = pin!(maybe_done(async move { D::run(&mut handle, sql).await }));
        let _may_be_over = poll_fn(|cx| Poll::Ready(sent.as_mut().poll(cx))).await;
        // A write may wait for a lock as long as it likes, so silence counts only after the last.
        let mut lease = (self.own_turn().await).map_err(|it| CommitError::InDoubt(it.into()))?;
        let answer = lease.await_ending(async {
            sent.as_mut().await;
            (sent.take_output()).unwrap_or_else(|| Err(D::wrap(error::connection_lost())))
        });
        let result = match answer.await.map_err(|it| self.outcome_of(it)) {
            Ok(_) => Ok(()),
            Err(failure) => Err(lease.after_failed_commit(failure, true).await),
        };
        lease.retire().await;
        result
    }

    fn outcome_of(&self, error: D::Error) -> CommitError {
        let (dialect, failure) = (self.dialect(), D::describe(&error));
        let cancel_reason = self.lock().cancel_reason.take();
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
        if let Err(cause) = self.check() {
            return Some(cause.into());
        }
        let first = self.lock().history.first_error.clone()?;
        Some(match self.dialect().effect(&first) {
            Effect::LockTimeout => error::conflict(first).into(),
            _ => as_cause(first),
        })
    }
}

impl<D: Driver> Lease<D> {
    async fn send_commit(&mut self) -> Result<(), CommitError> {
        // A borrower's driver can miss a failure, as Diesel does in the middle of a `COPY`.
        let may_have_failed = (self.slot).read(|it| it.history.saw_error || it.history.was_lent);
        let sql = self.slot.dialect().rules().commit(may_have_failed);
        match self.send_ending(sql).await {
            Ok(_) => Ok(()),
            Err(failure) => Err(boxed(|| self.after_failed_commit(failure, may_have_failed)).await),
        }
    }

    async fn after_failed_commit(&mut self, failure: CommitError, is_guarded: bool) -> CommitError {
        let quirks = self.slot.dialect().quirks();
        match failure {
            CommitError::InDoubt(cause) => {
                if quirks.rollback_is_proof && self.run_ending(quirks.reset).await.is_ok() {
                    return CommitError::RolledBack(cause);
                }
                self.close();
                CommitError::InDoubt(cause)
            }
            // There a bare `COMMIT` ends the transaction even if it fails.
            refused if quirks.errors_abort && !is_guarded => refused,
            refused => {
                drop(self.send_rollback().await);
                refused
            }
        }
    }

    /// Sends a commit, or a step of one.
    pub(super) async fn send_ending(&mut self, sql: &str) -> Result<Vec<Row>, CommitError> {
        let (lift, deadline) = {
            let mut state = self.slot.lock();
            // A deferred constraint can wait for a lock.
            state.note_callee(&self.slot.first);
            let deadline = state.transaction.as_ref().and_then(|it| it.deadline());
            (state.limits.lift_time(self.slot.dialect()), deadline)
        };
        let with_lift = lift.map(|it| format!("{it};{sql}"));
        let sql = with_lift.as_deref().unwrap_or(sql);
        let answer = match deadline.map(|at| at.saturating_duration_since(Instant::now())) {
            None => Some(self.run_ending(sql).await),
            Some(left) => boxed(|| within(left + CLEANUP_LIMIT, self.run_ending(sql))).await,
        };
        let Some(answer) = answer else {
            self.close();
            return Err(CommitError::InDoubt(error::commit_timed_out().into()));
        };
        answer.map_err(|error| {
            self.slot.lock().limits.forget_time();
            self.slot.outcome_of(error)
        })
    }

    /// Leaves the connection fit for other work, however the transaction has ended, and gives it back.
    /// A guard that outlives the transaction keeps it meanwhile, and all its work is refused.
    pub(super) async fn retire(mut self) {
        let (was_lent, after_end) = {
            let state = &mut *self.slot.lock();
            (state.phase, state.is_done) = (Phase::Ended, true);
            state.users.retain(|it| it.0 != OUTER_GUARD);
            let is_for_one = (self.slot.own_server()).is_some_and(|it| !it.has().marks_sessions);
            state.session.mark.take_if(|_| is_for_one);
            let mut after_end = take(&mut state.limits.after_end);
            after_end.extend(state.limits.lift_time(self.slot.dialect()));
            (take(&mut state.history.was_lent), after_end)
        };
        if !after_end.is_empty() {
            let script = after_end.join(";");
            let restored = boxed(|| within(CLEANUP_LIMIT, self.run_ending(&script))).await;
            if !matches!(restored, Some(Ok(_))) {
                self.close();
            }
        }
        if was_lent && let Some(connection) = &mut self.connection {
            self.in_flight = true;
            let forgotten = within(CLEANUP_LIMIT, D::set_in_transaction(connection, false)).await;
            self.in_flight = !matches!(forgotten, Some(Ok(())));
        }
    }
}
