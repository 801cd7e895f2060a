//! A branch's part in `nested` scopes, and catching up with the end of any scope.

use std::sync::Arc;

use txn_core::Error;
use txn_core::adapter::{Loan, block_on};

use super::Branch;
use super::host::Event;
use super::savepoints::Savepoints;
use super::state::Phase;
use crate::connection::{Turn, User};
use crate::dialect::{Effect, Extra, Fact};
use crate::driver::{Driver, Monitored};
use crate::support::{Running, boxed, error};

impl<D: Driver> Branch<D> {
    pub(super) fn savepoint(&self) -> Result<(), Error> {
        if self.session.is_lent_out_of_reach() {
            return Err(error::still_lent());
        }
        self.change_savepoints(Savepoints::push)
    }

    pub(super) fn rollback_savepoint(&self) -> Result<(), Error> {
        self.tell_host(Event::UndoesNested(&self.state));
        if (self.dialect().server()).is_some_and(|it| it.has_local_settings()) {
            let limits = &mut self.state.lock().limits;
            limits.waits_are_limited = false;
            limits.forget_time();
        }
        if self.change_savepoints(Savepoints::roll_back)?
            && self.state.lock().savepoints.rollback_is_queued()
        {
            self.session.stop_user_code();
            // The rollback would wait for a guard that has outlived the scope, and then undo what
            // the caller had done through it.
            if matches!(
                self.session.user(),
                Some(User::Borrower { loan: Some(_), .. })
            ) {
                return Err(error::still_lent());
            }
        }
        Ok(())
    }

    /// User code that holds the connection will not come back to us before its next statement, so
    /// then the change is sent at once.
    pub(super) fn change_savepoints<R>(
        &self,
        change: impl FnOnce(&mut Savepoints) -> R,
    ) -> Result<R, Error> {
        let result = change(&mut self.state.lock().savepoints);
        let shared = self.session.share(&mut self.session.state.lock());
        if let Some(mut turn) = shared
            && self.state.check().is_ok()
            && self.state.is_open()
        {
            let statements = self.state.lock().savepoints.take_all();
            block_on(async {
                self.session.outlast_signals().await;
                self.send_savepoints(&mut turn, statements).await
            })?;
        }
        Ok(result)
    }

    /// If one of these fails, nothing says what the transaction holds.
    pub(super) async fn send_savepoints(
        &self,
        turn: &mut Turn<D>,
        statements: Vec<String>,
    ) -> Result<(), Error> {
        if statements.is_empty() {
            return Ok(());
        }
        let Err(error) = self.run_savepoints(turn, &statements).await else {
            self.state.lock().history.first_error = None;
            return Ok(());
        };
        let (dialect, described) = (self.dialect(), self.describe(&error));
        if dialect.says(&described, Fact::KeptWrites) {
            return Err(self.note_kept_writes(turn));
        }
        self.state.check()?;
        Err(self.state.fail(match dialect.effect(&described) {
            Effect::Conflict => error::conflict(described),
            _ => error::failed("a savepoint failed", error),
        }))
    }

    /// A rollback comes first if there is one, and can be sent again if its check is refused.
    async fn run_savepoints(
        &self,
        turn: &mut Turn<D>,
        statements: &[String],
    ) -> Result<(), D::Error> {
        if let [rollback, rest @ ..] = statements
            && rollback.starts_with("ROLLBACK")
            && let Some(server) = self.dialect().server()
            && let Some(check) = { server.check_undone(self.state.lock().history.has_run_scripts) }
        {
            let checked = format!("{rollback};{check};{}", rest.join(";"));
            if turn
                .run_extra(Extra::UndoCheck, &checked, true)
                .await?
                .is_some()
            {
                return Ok(());
            }
        }
        let result = turn.run(&statements.join(";")).await.map(drop);
        // Then it was not the check that failed.
        result.inspect_err(|_| self.session.pool.extras.note(Extra::UndoCheck, true))
    }

    /// Lets running statements finish, and sends any queued rollback.
    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), Error> {
        self.state.check()?;
        let is_free = self.session.state.lock().user.is_none();
        {
            let state = self.state.lock();
            let is_unused = state.phase != Phase::Open || state.savepoints.innermost_is_unused();
            if is_unused || is_free && state.is_settled() {
                return Ok(());
            }
        }
        if self.may_commit_unanswered() && self.session.state.lock().can_follow_deferred_writes() {
            return Ok(());
        }
        boxed(|| self.flush_now()).await
    }

    async fn flush_now(self: &Arc<Self>) -> Result<(), Error> {
        let (branch, loan) = (Arc::clone(self), Loan::newest().or(self.caller.loan));
        if D::BLOCKING {
            return self.settle(&mut self.turn(User::Txn, loan).await?).await;
        }
        let mut settling = Running::new(self.session.runtime.clone(), |output| async move {
            let user = User::Job(output.control());
            let settle = async { branch.settle(&mut branch.turn(user, loan).await?).await };
            output.put(settle.await);
            branch.turn_ended();
        });
        (settling.next().await).unwrap_or_else(|| Err(error::connection_lost()))
    }

    pub(super) async fn settle(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        self.check_with_server(turn, false).await;
        self.state.check()?;
        let rollback = self.state.lock().savepoints.take_rollback();
        self.send_savepoints(turn, rollback).await
    }
}
