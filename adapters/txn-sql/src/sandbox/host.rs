//! A test's transaction as the host of branches, and the events that fail the test.

use std::sync::Arc;

use txn_core::participant::BoxFuture;
use txn_core::{BoxError, Error, TransactionId};

use super::transaction::TestTransaction;
use crate::branch::{Ending, Event, Guest, Host, InsideHooks};
use crate::connection::{Caller, Health, Purpose, Session, Turn, User};
use crate::dialect::{Effect, Fact, Script};
use crate::driver::Driver;
use crate::support::SqlError;

const LOST: &str = "the connection was lost, and with it what the test had committed";

impl<D: Driver> Host<D> for TestTransaction<D> {
    fn session(&self) -> &Arc<Session<D>> {
        &self.session
    }

    fn turn<'a>(
        &'a self,
        id: Option<TransactionId>,
        caller: &'a Caller,
        user: User,
    ) -> BoxFuture<'a, Result<Turn<D>, Error>> {
        Box::pin(self.wait_for_top(id, caller, user))
    }

    fn enter<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn<D>,
        guest: Option<Guest>,
        purpose: Purpose,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.let_in(turn, guest, purpose))
    }

    fn end<'a>(
        &'a self,
        turn: &'a mut Turn<D>,
        step: Ending,
    ) -> BoxFuture<'a, Result<(), BoxError>> {
        Box::pin(async move {
            match step {
                Ending::Vote => Ok(self.vote(turn).await?),
                Ending::Commit => Ok(self.commit(turn).await?),
                Ending::RollBack => Ok(self.roll_back(turn).await?),
            }
        })
    }

    fn admit(&self, script: Script) -> Result<(), Error> {
        if script.controls_whole {
            Err(self.fail_for_own_control())
        } else if script.ends_without_xa && self.stack.lock().lacks_xa {
            Err(self.fail_for_needing_no_transaction())
        } else {
            Ok(())
        }
    }

    fn note(&self, event: Event<'_>) {
        match event {
            Event::Sent(sql) => self.note_statement(sql),
            Event::Failed(error) => self.note_failure(error),
            // Stopping it would stop other work, or other work has held it up.
            Event::Interrupted(id) => {
                let is_busy = self.session.user().is_some();
                if self.top_is(|top| top.id().map_or(is_busy, |top| top != id)) {
                    self.fail("a transaction was interrupted while other work had the connection");
                }
            }
            Event::UndoesNested(state) => {
                if state.lock().savepoints.innermost_is_pinned() {
                    self.fail_for_lost_commit();
                }
            }
            // If it is still there it could not be ended, as when the connection is lost.
            Event::Left(id) => {
                let mut stack = self.stack.lock();
                if let Some(place) = stack.levels.iter().position(|it| it.id() == Some(id)) {
                    stack.levels.truncate(place);
                    self.session.degrade(Health::Lost);
                    self.fail(LOST);
                    self.changed.notify(usize::MAX);
                }
            }
        }
    }
}

impl<D: Driver> TestTransaction<D> {
    fn note_statement(&self, sql: &str) {
        let dialect = self.session.pool.dialect;
        let mut script = dialect.read(sql);
        script.inspect(dialect, sql, InsideHooks::any());
        if script.controls_whole {
            self.fail_for_own_control();
        }
        // A refusal has failed the test, which is all that can still be done.
        let _ = self.check_access(script, self.top_is(|top| top.is_read_only()));
        self.expect(Purpose::Statement(script));
    }

    /// Fails the test if a statement's error may be the sandbox's doing.
    fn note_failure(&self, error: &SqlError) {
        let dialect = self.session.pool.dialect;
        let autocommits = self.top_is(|top| {
            top.has_failed = true;
            top.guest.is_none()
        });
        match dialect.effect(error) {
            Effect::Connection => self.fail(LOST),
            _ if autocommits && dialect.says(error, Fact::NeedsNoTransaction) => {
                self.fail_for_needing_no_transaction()
            }
            // At this isolation level, only the application raises it.
            _ if dialect.says(error, Fact::NotSerializable) => return,
            Effect::Conflict | Effect::LockTimeout => {
                self.fail("a statement lost a fight for a lock, perhaps with another test")
            }
            _ => return,
        };
    }
}
