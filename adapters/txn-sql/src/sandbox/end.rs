//! Ending the work on top of a test's transaction, as a real commit or rollback would.

use txn_core::Error;

use super::activity::Tables;
use super::transaction::TestTransaction;
use crate::driver::{Driver, Outcome};
use crate::slot::Lease;
use crate::support::{CLEANUP_LIMIT, within};

const BROKEN: &str = "an autocommitted statement broke a deferred constraint";

impl<D: Driver> TestTransaction<D> {
    pub async fn vote(&self, turn: &mut Lease<D>) -> Outcome<D> {
        self.take_stock(turn).await;
        self.check_constraints(turn).await
    }

    pub async fn commit(&self, turn: &mut Lease<D>) -> Outcome<D> {
        let committed = async {
            self.vote(turn).await?;
            self.release(turn).await.map_err(D::wrap)
        };
        let result = committed.await;
        if result.is_err() {
            drop(self.roll_back(turn).await);
        }
        result
    }

    pub async fn roll_back(&self, turn: &mut Lease<D>) -> Result<(), Error> {
        if self.top_is(|top| top.covers_a_commit) {
            self.fail_for_lost_commit();
        }
        if self.top_is(|top| top.has_savepoint) {
            self.undo(turn).await?;
        }
        self.pop(false);
        Ok(())
    }

    /// Ends the last autocommitted work, which nothing comes after to check.
    pub async fn finish(&self, executor_runs: bool) {
        if !self.top_is(|top| top.guest.is_none()) {
            return;
        }
        if executor_runs || D::BLOCKING {
            let work = async { self.end_autocommit(&mut self.slot.own_turn().await?).await };
            // What it finds has failed the test already.
            within(CLEANUP_LIMIT, work).await;
            return;
        }
        let may_defer = self.stack.lock().may_defer;
        if may_defer && self.top_is(|top| top.has_written() || top.was_lent) {
            self.fail("the test's runtime ended before its last statement's deferred constraints were checked");
        }
    }

    pub async fn end_autocommit(&self, turn: &mut Lease<D>) -> Result<(), Error> {
        let Some((true, was_lent)) = self.top(|top| (top.guest.is_none(), top.was_lent)) else {
            return Ok(());
        };
        if self.take_stock(turn).await {
            return match self.check_constraints(turn).await {
                Ok(()) => self.release(turn).await,
                Err(_) => Err(self.broke(turn, &BROKEN)),
            };
        }
        // A failed statement undoes only itself, but this takes back the whole loan.
        self.undo(turn).await?;
        self.pop(false);
        if was_lent {
            return Err(self.fail(
                "a statement failed among others on a connection borrowed outside a transaction",
            ));
        }
        Ok(())
    }

    async fn check_constraints(&self, turn: &mut Lease<D>) -> Outcome<D> {
        let has_written = self.top_is(|top| top.has_savepoint && top.has_written());
        let Some((_, check)) = self.rules.deferred.filter(|_| has_written) else {
            return Ok(());
        };
        let checked = turn.run(check).await;
        let callers_wrote: Tables = (self.stack.lock().levels.iter().rev().skip(1))
            .flat_map(|it| it.written.clone())
            .collect();
        // PostgreSQL runs the callers' pending checks too.
        let mixed = "deferred constraints were checked on a caller's uncommitted rows";
        if checked.is_err() && !callers_wrote.is_empty() {
            self.fail(mixed);
        }
        checked?;
        // The checks' scans are not the transaction's own reads.
        let rows = turn.run(self.rules.activity).await?;
        let since = self.stack.lock().counts.advance(rows);
        if !since.read.is_disjoint(&callers_wrote) {
            self.fail(mixed);
        } else if !since.written.is_empty() {
            self.fail("a deferred trigger wrote, which takes a real commit");
        }
        Ok(())
    }

    async fn release(&self, turn: &mut Lease<D>) -> Result<(), Error> {
        if self.top_is(|top| top.has_savepoint) {
            let release = format!("RELEASE SAVEPOINT {}", self.savepoint());
            self.run(turn, &release).await?;
        }
        self.pop(true);
        Ok(())
    }

    fn pop(&self, committed: bool) {
        let mut stack = self.stack.lock();
        let level = stack.levels.pop().filter(|_| committed);
        // The callee's local settings outlast its savepoint, so its callers' hooks set theirs again.
        let server = self.slot.dialect().server();
        if level.is_some() && server.is_some_and(|it| it.has().has_local_settings) {
            for caller in &stack.levels {
                caller.with_state(|it| it.savepoints.forget_hooks());
            }
        }
        if let Some(level) = level.filter(|it| it.has_written()) {
            for caller in &mut stack.levels {
                (caller.written_by_callees).extend(level.written.iter().cloned());
                caller.covers_a_commit |= caller.has_savepoint;
                let is_undone = caller.with_state(|it| {
                    it.savepoints.pin();
                    it.savepoints.rollback_is_queued
                });
                // An autocommitted loan is ended late, maybe after its `nested` caller.
                if is_undone == Some(true) {
                    self.fail_for_lost_commit();
                }
            }
        }
    }
}
