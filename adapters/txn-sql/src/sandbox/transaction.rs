//! A test's one transaction on a server, in which each of the test's own is a savepoint.
//!
//! Savepoints form a stack, so a transaction takes the connection from its nearest suspended caller,
//! or else waits until the test's own slot has it back. One that has written nothing steps off the
//! stack while its callee runs. Whatever could still differ from production fails the test: a
//! rollback that would take a callee's commit with it, and the clashes that `level` finds.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use txn_core::Error;
use txn_core::testing::Sandbox;

use super::activity::Counts;
use super::level::Level;
use crate::dialect::SandboxRules;
use crate::driver::Driver;
use crate::slot::{Lease, Request, Route, Slot};

pub(super) struct TestTransaction<D: Driver> {
    pub slot: Arc<Slot<D>>,
    pub sandbox: Sandbox,
    pub rules: &'static SandboxRules,
    pub stack: Mutex<Stack<D>>,
}

#[derive_where::derive_where(Default)]
pub(super) struct Stack<D: Driver> {
    pub has_begun: bool,
    pub lacks_xa: bool,
    /// Whether an `INSERT` can read more than its text says.
    pub inserts_read: bool,
    /// The autocommitted work on top runs on a schema with deferred constraints.
    pub may_defer: bool,
    /// Hashes of their names, on MySQL.
    pub temporary_tables: HashSet<u64>,
    pub levels: Vec<Level<D>>,
    pub counts: Counts,
}

impl<D: Driver> TestTransaction<D> {
    pub fn new(sandbox: &Sandbox, route: &Route<D>, rules: &'static SandboxRules) -> Self {
        let (plain, lacks_xa) = (Route::to(&route.primary), route.without_xa);
        let slot = Arc::new(Slot::new(Arc::new(plain), Request::default()));
        // Closing the connection is the rollback, and clears its session state too.
        slot.lock().session.is_worn_out = true;
        TestTransaction {
            slot,
            sandbox: sandbox.clone(),
            rules,
            stack: Mutex::new(Stack {
                lacks_xa,
                ..Stack::default()
            }),
        }
    }

    pub fn fail(&self, reason: &str) -> Error {
        (self.sandbox).fail(&format!("on {}, {reason}", self.slot.pool().resource))
    }

    pub fn fail_for_own_control(&self) -> Error {
        self.fail("a script began or ended a transaction of its own")
    }

    pub fn fail_for_needing_no_transaction(&self) -> Error {
        self.fail("a statement cannot run inside the test's one transaction")
    }

    pub fn fail_for_lost_commit(&self) {
        self.fail("a `requires_new` or `suppress` commit had to outlive the rollback of a caller that had written");
    }

    pub fn top<R>(&self, read: impl FnOnce(&mut Level<D>) -> R) -> Option<R> {
        self.stack.lock().levels.last_mut().map(read)
    }

    pub fn top_is(&self, holds: impl FnOnce(&mut Level<D>) -> bool) -> bool {
        self.top(holds) == Some(true)
    }

    /// The name of the top level's savepoint.
    pub fn savepoint(&self) -> String {
        format!("txn_sandbox_{}", self.stack.lock().levels.len())
    }

    /// Takes back the top level's work, and leaves the level.
    pub async fn undo(&self, turn: &mut Lease<D>) -> Result<(), Error> {
        let name = self.savepoint();
        let undo = format!("ROLLBACK TO SAVEPOINT {name};RELEASE SAVEPOINT {name}");
        self.run(turn, &undo).await?;
        self.take_stock(turn).await;
        Ok(())
    }

    /// Puts what has happened since the last look down to the top level, and checks it.
    /// Gives `false` if PostgreSQL is refusing statements after a failure.
    pub async fn take_stock(&self, turn: &mut Lease<D>) -> bool {
        let Ok(rows) = turn.run(self.rules.activity).await else {
            self.top(|top| top.has_failed = true);
            return false;
        };
        let stack = &mut *self.stack.lock();
        let since = stack.counts.advance(rows);
        if let Some((top, callers)) = stack.levels.split_last_mut()
            && let Some(reason) = top.account(self.rules, since, callers)
        {
            self.fail(&reason);
        }
        true
    }

    pub async fn run(&self, turn: &mut Lease<D>, sql: &str) -> Result<(), Error> {
        (turn.run(sql).await.map(drop)).map_err(|error| self.broke(turn, &error))
    }

    pub fn broke(&self, turn: &mut Lease<D>, cause: &dyn std::fmt::Display) -> Error {
        turn.close();
        self.stack.lock().levels.clear();
        self.fail(&format!("the test's one transaction has ended ({cause})"))
    }
}
