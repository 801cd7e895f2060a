//! A test's transaction as the host of branches, and the events that fail the test.

use std::sync::Arc;

use txn_core::Error;
use txn_core::participant::BoxFuture;

use super::transaction::TestTransaction;
use crate::dialect::{Effect, Fact};
use crate::driver::{Driver, Sight};
use crate::slot::{Event, Health, Host, InsideHooks, Lease, Request, Slot, Step, Stepping};
use crate::support::SqlError;

const LOST: &str = "the connection was lost, and with it what the test had committed";

impl<D: Driver> Host<D> for TestTransaction<D> {
    fn home<'a>(self: Arc<Self>, request: &'a Request) -> BoxFuture<'a, Result<Lease<D>, Error>> {
        Box::pin(self.wait_for_top(request))
    }

    fn step<'a>(&'a self, turn: &'a mut Lease<D>, step: Step) -> Stepping<'a> {
        Box::pin(async move {
            match step {
                Step::Enter(script) => Ok(self.let_in(turn, script).await?),
                _ if turn.slot.first.transaction.is_none() => Ok(self.end_autocommit(turn).await?),
                Step::Vote => Ok(self.vote(turn).await?),
                Step::Commit => Ok(self.commit(turn).await?),
                Step::RollBack => Ok(self.roll_back(turn).await?),
            }
        })
    }

    fn note(&self, slot: &Slot<D>, event: Event<'_>) -> Result<(), Error> {
        match event {
            Event::Admitting(script) => self.admit(script)?,
            Event::Sent(sql) => self.note_statement(&sql()),
            Event::Failed(error) => self.note_failure(error),
            // Stopping it would stop other work, or other work has held it up.
            Event::Interrupted if self.top_is(|top| !top.is(slot)) => {
                self.fail("a transaction was interrupted while other work had the connection");
            }
            Event::UndoingNested if slot.lock().savepoints.innermost_is_pinned() => {
                self.fail_for_lost_commit();
            }
            Event::Interrupted | Event::UndoingNested => {}
        }
        Ok(())
    }

    fn leave(self: Arc<Self>, slot: &Slot<D>, mut home: Lease<D>) {
        let mut stack = self.stack.lock();
        let Some(place) = stack.levels.iter().position(|it| it.is(slot)) else {
            return;
        };
        // A transaction that is still there could not be ended, as when the connection is lost.
        if slot.first.transaction.is_some() {
            stack.levels.truncate(place);
            home.slot.lock().degrade(Health::Lost);
            return drop(self.fail(LOST));
        }
        // If all of a loan's statements have failed, undoing it loses nothing.
        let is_supervised = home.slot.lock().sight() == Sight::Statements;
        stack.levels[place].was_lent &= !is_supervised || slot.lock().loan.has_succeeded;
        drop(stack);
        slot.runtime.finish(async move {
            let _failed_the_test = self.end_autocommit(&mut home).await;
        });
    }
}

impl<D: Driver> TestTransaction<D> {
    fn note_statement(&self, sql: &str) {
        let dialect = self.slot.dialect();
        let mut script = dialect.read(sql);
        script.inspect(dialect, sql, InsideHooks::any());
        if script.controls_whole {
            self.fail_for_own_control();
        }
        // A refusal has failed the test, which is all that can still be done.
        let _ = self.check_access(script, self.top_is(|top| top.is_read_only()));
        self.expect(script);
    }

    /// Fails the test if a statement's error may be the sandbox's doing.
    fn note_failure(&self, error: &SqlError) {
        let dialect = self.slot.dialect();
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
