//! A branch's part in `nested` scopes, and catching up with the end of any scope.

use std::sync::Arc;

use txn_core::Error;
use txn_core::adapter::{Loan, block_on};

use crate::dialect::{Effect, Extra, Fact};
use crate::driver::{Driver, Outcome};
use crate::slot::{Event, Lease, Phase, Request, Savepoints, Slot, State, User};
use crate::support::{Running, error};
use crate::watchdog::Stop;

impl<D: Driver> Slot<D> {
    pub(super) fn savepoint(&self) -> Result<(), Error> {
        if self.loan_is_in_reach() == Some(false) {
            return Err(error::still_lent());
        }
        self.change_savepoints(Savepoints::push)
    }

    pub(super) fn rollback_savepoint(self: &Arc<Self>) -> Result<(), Error> {
        let _failed_the_test = self.tell_host(Event::UndoingNested);
        if (self.dialect().server()).is_some_and(|it| it.has().has_local_settings) {
            let limits = &mut self.lock().limits;
            limits.waits_are_limited = false;
            limits.forget_time();
        }
        let has_work = self.change_savepoints(Savepoints::roll_back)?;
        let is_due = |it: &State| has_work && it.savepoints.rollback_is_queued;
        let user = self.read(|it| it.user().cloned().filter(|_| is_due(it)));
        if matches!(user, Some(User::Job(_) | User::Borrower(..))) {
            self.stop(Stop::Statement);
        }
        match user {
            // The rollback would wait for a guard that has outlived the scope, and then undo what
            // the caller had done through it.
            Some(User::Borrower(_, Some(_))) => Err(error::still_lent()),
            _ => Ok(()),
        }
    }

    /// User code that holds the connection will not come back to us before its next statement, so
    /// then the change is sent at once.
    pub(super) fn change_savepoints<R>(
        &self,
        change: impl FnOnce(&mut Savepoints) -> R,
    ) -> Result<R, Error> {
        let result = change(&mut self.lock().savepoints);
        let is_open = || self.check().is_ok() && self.lock().phase == Phase::Open;
        if self.loan_is_in_reach() == Some(true) && is_open() {
            block_on(async {
                let mut lease = self.shared().own_turn().await?;
                let statements = self.lock().savepoints.take_all();
                self.outlast_signals().await;
                lease.send_savepoints(statements).await
            })?;
        }
        Ok(result)
    }

    /// Whether the innermost scope can end with no word to the server, and no wait.
    pub(super) fn is_flushed(&self) -> Result<bool, Error> {
        let state = self.lock();
        if !state.is_sound() {
            drop(state);
            return self.check().map(|()| true);
        }
        let is_unused = state.phase != Phase::Open || state.savepoints.innermost_is_unused();
        let is_flushed = is_unused || state.users.is_empty() && state.is_settled();
        drop(state);
        Ok(is_flushed || self.may_commit_unanswered() && self.can_follow_deferred_writes())
    }

    /// Lets running statements finish, and sends any queued rollback.
    pub(super) async fn flush(self: Arc<Self>) -> Result<(), Error> {
        let (runtime, mut request) = (self.runtime.clone(), self.first.clone());
        request.loan = Loan::newest().or(request.loan);
        let settle =
            |request: Request| async move { self.turn(&request, false).await?.settle().await };
        if D::BLOCKING {
            return settle(request).await;
        }
        let mut settling = Running::new(runtime, std::convert::identity, |job| {
            request.job = Some(job);
            settle(request)
        });
        settling.result().await
    }
}

impl<D: Driver> Lease<D> {
    pub(super) async fn settle(&mut self) -> Result<(), Error> {
        self.check_with_server(false).await;
        self.slot.check()?;
        let rollback = self.slot.lock().savepoints.take_rollback();
        self.send_savepoints(rollback).await
    }

    /// If one of these fails, nothing says what the transaction holds.
    pub(super) async fn send_savepoints(&mut self, statements: Vec<String>) -> Result<(), Error> {
        if statements.is_empty() {
            return Ok(());
        }
        let Err(error) = self.run_savepoints(&statements).await else {
            self.slot.lock().history.first_error = None;
            return Ok(());
        };
        let (dialect, described) = (self.slot.dialect(), D::describe(&error));
        if dialect.says(&described, Fact::KeptWrites) {
            return Err(self.note_kept_writes());
        }
        self.slot.check()?;
        Err(self.slot.fail(match dialect.effect(&described) {
            Effect::Conflict => error::conflict(described),
            _ => error::failed("a savepoint failed", error),
        }))
    }

    /// A rollback comes first if there is one, and can be sent again if its check is refused.
    async fn run_savepoints(&mut self, statements: &[String]) -> Outcome<D> {
        let has_run_scripts = self.slot.lock().history.has_run_scripts;
        if let [rollback, rest @ ..] = statements
            && rollback.starts_with("ROLLBACK")
            && let Some(check) =
                (self.slot.dialect().server()).and_then(|it| it.check_undone(has_run_scripts))
            && let checked = format!("{rollback};{check};{}", rest.join(";"))
            && (self.run_extra(Extra::UndoCheck, &checked, true).await?).is_some()
        {
            return Ok(());
        }
        let result = self.run(&statements.join(";")).await.map(drop);
        // Then it was not the check that failed.
        result.inspect_err(|_| self.slot.pool().extras.note(Extra::UndoCheck, true))
    }
}
