//! How a branch, or a `nested` scope in it, ends.

use std::sync::Arc;
use std::time::Instant;

use txn_core::adapter::{self, Loan, report};
use txn_core::participant::{CommitError, Interrupt};
use txn_core::{Error, ErrorKind};

use super::Branch;
use super::ledger::Phase;
use super::savepoints::Savepoints;
use crate::dialect::{Commit, Effect, Fact};
use crate::runtime::{CLEANUP_LIMIT, boxed, within};
use crate::session::{Holder, Turn, still_lent};
use crate::{Driver, Monitor, Running, error, watch};

impl<D: Driver> Branch<D> {
    /// Changes the savepoints. User code that holds the connection will not come back to us
    /// before its next statement, so then the change is sent at once.
    pub(super) fn change_savepoints<R>(
        &self,
        change: impl FnOnce(&mut Savepoints) -> R,
    ) -> Result<R, Error> {
        let result = change(&mut self.ledger.entries().savepoints);
        let shared = self.session.share(&mut self.session.state.lock());
        if let Some(mut turn) = shared
            && self.ledger.check().is_ok()
            && self.ledger.entries().phase == Phase::Open
        {
            let statements = self.ledger.entries().savepoints.take_all();
            adapter::block_on(async {
                self.session.outlast_cancels().await;
                self.apply(&mut turn, statements).await
            })?;
        }
        Ok(result)
    }

    pub(super) fn savepoint(&self) -> Result<(), Error> {
        if self.is_lent_out_of_reach() {
            return Err(still_lent());
        }
        self.change_savepoints(Savepoints::push)
    }

    pub(super) fn rollback_savepoint(&self) -> Result<(), Error> {
        if let Some(stage) = self
            .stage
            .as_ref()
            .filter(|_| self.ledger.entries().savepoints.innermost_is_pinned())
        {
            stage.fail_for_lost_commit();
        }
        if (self.dialect().server()).is_some_and(|it| it.has_local_settings()) {
            let mut entries = self.ledger.entries();
            entries.waits_are_limited = false;
            entries.time_limit.forget();
        }
        if self.change_savepoints(Savepoints::roll_back)?
            && self.ledger.entries().savepoints.rollback_is_queued()
        {
            self.session.stop_user_code();
            // The rollback would wait for a guard that has outlived the scope, and then undo what
            // the caller had done through it.
            if matches!(
                self.session.state.lock().holder,
                Some(Holder::Lent { loan: Some(_), .. })
            ) {
                return Err(still_lent());
            }
        }
        Ok(())
    }

    /// Whether user code holds the connection, and we cannot use it meanwhile.
    fn is_lent_out_of_reach(&self) -> bool {
        let mut state = self.session.state.lock();
        let is_lent = matches!(state.holder, Some(Holder::Lent { .. }));
        let shared = self.session.share(&mut state);
        drop(state);
        is_lent && shared.is_none()
    }

    /// Lets running statements finish, and sends any queued rollback.
    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), Error> {
        self.ledger.check()?;
        let is_free = self.session.state.lock().holder.is_none();
        {
            let entries = self.ledger.entries();
            let is_settled = !entries.needs_verifying() && !entries.savepoints.rollback_is_queued();
            let is_unused =
                entries.phase != Phase::Open || entries.savepoints.innermost_is_unused();
            if is_unused || is_free && is_settled {
                return Ok(());
            }
        }
        boxed(|| self.flush_now()).await
    }

    async fn flush_now(self: &Arc<Self>) -> Result<(), Error> {
        let loan = Loan::newest().or(self.caller.loan);
        if D::BLOCKING {
            return self.settle(Holder::Internal, loan).await;
        }
        let branch = Arc::clone(self);
        let mut settling = Running::new(self.session.runtime.clone(), |output| async move {
            output.put(branch.settle(Holder::Job(output.control()), loan).await);
            branch.lease_returned();
        });
        (settling.next().await).unwrap_or_else(|| Err(error::connection_lost()))
    }

    async fn settle(&self, holder: Holder, loan: Option<Loan>) -> Result<(), Error> {
        let mut turn = self.turn(holder, loan).await?;
        self.verify(&mut turn, false).await;
        self.ledger.check()?;
        let statements = {
            let savepoints = &mut self.ledger.entries().savepoints;
            savepoints
                .rollback_is_queued()
                .then(|| savepoints.take_ended())
        };
        self.apply(&mut turn, statements.unwrap_or_default()).await
    }

    pub(super) async fn commit(self: &Arc<Self>) -> Result<(), CommitError> {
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
        if let Some(stage) = &self.stage {
            let result = boxed(|| stage.commit(&mut turn)).await;
            if result.is_err() {
                drop(boxed(|| stage.roll_back(&mut turn)).await);
            }
            self.retire(turn).await;
            return result.map_err(|error| CommitError::RolledBack(error.into()));
        }
        let (rules, xid) = (self.dialect().rules(), self.xid());
        let may_have_failed = self.ledger.entries().may_have_failed();
        let sql = rules.commit(Commit {
            xid,
            may_have_failed,
            has_binary_log: self.session.pool.binary_log.is_on() && !self.read_only,
        });
        let result = match self.send_ending(&mut turn, &sql).await {
            Ok(()) => Ok(()),
            Err(CommitError::InDoubt(cause)) => {
                let is_undone =
                    rules.rollback_is_proof(xid) && boxed(|| self.undo(&mut turn)).await;
                match is_undone {
                    true => Err(CommitError::RolledBack(cause)),
                    false => {
                        turn.close();
                        Err(CommitError::InDoubt(cause))
                    }
                }
            }
            // There a bare `COMMIT` ends the transaction even if it fails.
            refused if rules.errors_abort() && !may_have_failed => refused,
            refused => {
                drop(boxed(|| self.send_rollback(&mut turn)).await);
                refused
            }
        };
        self.retire(turn).await;
        result
    }

    /// The turn in which to commit, or `None` if the transaction never began here.
    async fn last_turn(self: &Arc<Self>) -> Result<Option<Turn<D>>, Error> {
        self.flush().await?;
        if self.ledger.entries().phase == Phase::Idle {
            return boxed(|| self.roll_back()).await.map(|()| None);
        }
        let mut turn = self.turn(Holder::Internal, None).await?;
        if self.ledger.entries().lacks_xa {
            boxed(|| self.check_witness(&mut turn, true)).await;
        }
        self.ledger.check()?;
        match turn.connection {
            Some(_) => Ok(Some(turn)),
            None => Err(error::connection_lost()),
        }
    }

    /// Sends a commit, or a step of one.
    pub(super) async fn send_ending(
        &self,
        turn: &mut Turn<D>,
        sql: &str,
    ) -> Result<(), CommitError> {
        // A deferred constraint can wait for a lock.
        let _watch = watch::start(&self.session, &self.caller, false);
        let monitor = self.session.state.lock().monitor.clone();
        let _allowed = monitor.as_deref().map(Monitor::own_commit);
        let transaction = self.ledger.entries().transaction.clone();
        let with_removal = self.time_limit_removal().map(|it| format!("{it};{sql}"));
        let sql = with_removal.as_deref().unwrap_or(sql);
        let answer = match transaction.deadline() {
            None => Some(turn.run_ending(sql).await),
            Some(at) => {
                let limit = at.saturating_duration_since(Instant::now()) + CLEANUP_LIMIT;
                boxed(|| within(limit, turn.run_ending(sql))).await
            }
        };
        let error = match answer {
            Some(Ok(_)) => {
                self.note_time_limit_removed();
                return Ok(());
            }
            Some(Err(error)) => error,
            None => {
                turn.close();
                let message = "the database did not answer the commit within the timeout";
                return Err(CommitError::InDoubt(
                    Error::new(ErrorKind::TimedOut, message).into(),
                ));
            }
        };
        let (dialect, failure) = (self.dialect(), self.session.pool.driver.describe(&error));
        let verdict = self.session.state.lock().verdict.take();
        // We cancel a commit only when the server shows it waiting for a lock that cannot come.
        let is_proven = dialect.says(&failure, Fact::NotCommitted)
            || verdict.is_some() && dialect.says(&failure, Fact::Cancelled);
        let cause = match (verdict, dialect.effect(&failure)) {
            (Some(verdict), _) => verdict.into(),
            (_, Effect::Conflict | Effect::LockTimeout) => error::conflict(error).into(),
            _ => error.into(),
        };
        Err(match is_proven {
            true => CommitError::RolledBack(cause),
            false => CommitError::InDoubt(cause),
        })
    }

    /// Gives whether there was still a transaction to roll back.
    async fn undo(&self, turn: &mut Turn<D>) -> bool {
        for sql in self.dialect().rules().rollbacks(self.xid()) {
            if turn.run_ending(&sql).await.is_ok() {
                return true;
            }
        }
        false
    }

    /// [`roll_back`](Self::roll_back) for the root, whose answer depends on it.
    pub(super) async fn roll_back_at_last(self: &Arc<Self>) -> Result<(), Error> {
        let result = self.roll_back().await;
        self.admit_doubt();
        result
    }

    /// Rolls back within the clean-up limit, or closes the connection. May be called repeatedly.
    pub(super) async fn roll_back(self: &Arc<Self>) -> Result<(), Error> {
        let phase = {
            let mut entries = self.ledger.entries();
            entries.broken.get_or_insert_with(error::ended);
            entries.phase
        };
        if phase == Phase::Ended {
            return Ok(());
        }
        let is_lent = self.is_lent_out_of_reach();
        if is_lent || phase == Phase::Idle {
            // Neither user code nor a wait for the pool should hold up the caller.
            self.ledger.entries().orphaned = true;
            let holder = self.session.state.lock().holder.clone();
            match holder {
                // On a stage, what runs may be another transaction's.
                Some(_) if phase == Phase::Idle && self.stage.is_some() => {}
                Some(Holder::Lent { .. }) if is_lent => self.session.terminate(),
                Some(Holder::Job(_) | Holder::Internal) => self.stop_beginning(),
                _ => return self.roll_back_now().await,
            }
            return Ok(());
        }
        if matches!(self.session.state.lock().holder, Some(Holder::Job(_))) {
            self.session.stop_user_code();
        }
        self.roll_back_now().await
    }

    fn stop_beginning(&self) {
        self.session.stop_user_code();
        if !self.dialect().is_server() {
            self.session.stop();
        }
    }

    async fn roll_back_now(self: &Arc<Self>) -> Result<(), Error> {
        let work = async {
            let mut turn = self.turn(Holder::Internal, None).await?;
            self.ledger.entries().orphaned = false;
            let mut result = Ok(());
            let phase = self.ledger.entries().phase;
            if phase == Phase::Prepared {
                result = self.send_resolution(&mut turn, false).await.map(drop);
            } else if phase == Phase::Open && turn.connection.is_some() {
                self.verify(&mut turn, true).await;
                self.check_witness(&mut turn, false).await;
                self.session.outlast_cancels().await;
                result = self.send_rollback(&mut turn).await;
            }
            self.retire(turn).await;
            result
        };
        let answer = within(CLEANUP_LIMIT, work).await;
        if !matches!(answer, Some(Ok(()))) && self.ledger.entries().phase != Phase::Ended {
            self.ledger.entries().orphaned = true;
            let holder = self.session.state.lock().holder.clone();
            if let Some(Holder::Job(job)) = holder {
                job.kill();
            }
        }
        answer.unwrap_or_else(|| Err(self.no_answer()))
    }

    pub(super) fn no_answer(&self) -> Error {
        let message = format!(
            "{} did not answer in time, so its connection was closed",
            self.resource
        );
        Error::new(ErrorKind::Resource, message)
    }

    /// If no way to roll back works, closing the connection does.
    async fn send_rollback(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        if let Some(stage) = &self.stage {
            return stage.roll_back(turn).await;
        }
        let mut failure = None;
        for sql in self.dialect().rules().rollbacks(self.xid()) {
            let Err(error) = turn.run_ending(&sql).await else {
                return Ok(());
            };
            let described = self.session.pool.driver.describe(&error);
            let was_gone = self.dialect().says(&described, Fact::NothingToRollBack);
            // The server rolls back the transaction of a lost connection by itself.
            if turn.connection.is_none() {
                return Ok(());
            }
            failure = (!was_gone).then_some(error);
        }
        failure.map_or(Ok(()), |error| {
            turn.close();
            Err(error::failed("the connection was closed instead", error))
        })
    }

    /// Leaves the session fit for other work.
    pub(super) async fn retire(&self, mut turn: Turn<D>) {
        let (adopted, mut after_end) = {
            let mut entries = self.ledger.entries();
            entries.phase = Phase::Ended;
            entries.broken.get_or_insert_with(error::ended);
            (
                std::mem::take(&mut entries.adopted),
                std::mem::take(&mut entries.after_end),
            )
        };
        self.holding.unregister();
        self.stage
            .iter()
            .for_each(|stage| stage.leave(self.holding.transaction));
        after_end.extend(self.time_limit_removal());
        if self.stage.is_none()
            && self
                .dialect()
                .server()
                .is_some_and(|it| !it.marks_sessions())
        {
            let mut state = self.session.state.lock();
            state.mark = state.mark.filter(|_| state.unname.is_some());
        }
        if !after_end.is_empty() {
            let script = after_end.join(";");
            let restored = boxed(|| within(CLEANUP_LIMIT, turn.run_ending(&script))).await;
            if !matches!(restored, Some(Ok(_))) {
                turn.close();
            }
        }
        if adopted && let Some(connection) = &mut turn.connection {
            turn.in_flight = true;
            let driver = &self.session.pool.driver;
            let forgotten = boxed(|| within(CLEANUP_LIMIT, driver.forget_transaction(connection)));
            turn.in_flight = !matches!(forgotten.await, Some(Ok(())));
        }
        // A guard that outlives the transaction keeps the session, where all its work is refused.
        if !turn.is_shared() {
            self.session.release_claim(self.holding.transaction);
        }
    }

    pub(super) fn interrupt(self: &Arc<Self>, what: Interrupt) {
        if let Some(stage) = &self.stage {
            stage.note_interrupt(self.holding.transaction);
        }
        if what != Interrupt::Transaction {
            return self.session.stop_user_code();
        }
        let transaction = self.ledger.entries().transaction.clone();
        let expired = transaction.check().err().unwrap_or_else(error::ended);
        self.ledger.entries().broken.get_or_insert(expired);
        if !self.dialect().is_server() {
            self.stop_beginning();
        }
        let branch = Arc::clone(self);
        (self.session.runtime).spawn(async move {
            branch
                .roll_back()
                .await
                .unwrap_or_else(|error| report(&error));
        });
    }

    /// Does the rollback that was left for the holder of the connection.
    pub fn lease_returned(self: &Arc<Self>) {
        if self.ledger.entries().orphaned && self.session.state.lock().holder.is_none() {
            let branch = Arc::clone(self);
            self.session.runtime.finish(async move {
                branch
                    .roll_back_now()
                    .await
                    .unwrap_or_else(|error| report(&error));
            });
        }
    }
}

impl<D: Driver> Drop for Branch<D> {
    fn drop(&mut self) {
        let phase = self.ledger.entries().phase;
        if phase != Phase::Ended {
            self.holding.unregister();
            self.stage
                .iter()
                .for_each(|stage| stage.leave(self.holding.transaction));
        }
        if matches!(phase, Phase::Open | Phase::Prepared) {
            let mut state = self.session.state.lock();
            (state.tainted, state.lost) = (true, true);
        }
        self.session.release_claim(self.holding.transaction);
    }
}
