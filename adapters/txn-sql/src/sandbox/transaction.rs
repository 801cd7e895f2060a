//! A test's one transaction on a server, in which each of the test's own is a savepoint.
//!
//! Savepoints form a stack, so a transaction waits until only its own suspended callers are below
//! it. One that has written nothing steps off the stack while its callee runs. Whatever could still
//! differ from production fails the test: a rollback that would take a callee's commit with it, and
//! the clashes that `level` finds.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use txn_core::Error;
use txn_core::testing::Sandbox;

use super::activity::Counts;
use super::level::Level;
use crate::connection::{Pool, Session, Turn};
use crate::dialect::SandboxRules;
use crate::driver::Driver;

/// How long one transaction waits for an unrelated one to end.
pub(super) const TURN_LIMIT: Duration = Duration::from_secs(5);

pub(super) struct TestTransaction<D: Driver> {
    pub session: Arc<Session<D>>,
    pub sandbox: Sandbox,
    pub rules: &'static SandboxRules,
    pub stack: Mutex<Stack>,
    pub changed: event_listener::Event,
}

#[derive(Default)]
pub(super) struct Stack {
    pub has_begun: bool,
    pub lacks_xa: bool,
    /// Whether an `INSERT` can read more than its text says.
    pub inserts_read: bool,
    /// The autocommitted work on top runs on a schema with deferred constraints.
    pub may_defer: bool,
    /// Hashes of their names, on MySQL.
    pub temporary_tables: HashSet<u64>,
    pub levels: Vec<Level>,
    pub counts: Counts,
}

impl<D: Driver> TestTransaction<D> {
    pub fn new(
        sandbox: &Sandbox,
        pool: &Arc<Pool<D>>,
        rules: &'static SandboxRules,
        lacks_xa: bool,
    ) -> Self {
        let session = Session::new(pool, None);
        // Closing the connection is the rollback, and clears its session state too.
        session.state.lock().is_worn_out = true;
        TestTransaction {
            session,
            sandbox: sandbox.clone(),
            rules,
            stack: Mutex::new(Stack {
                lacks_xa,
                ..Stack::default()
            }),
            changed: event_listener::Event::new(),
        }
    }

    pub fn fail(&self, reason: &str) -> Error {
        (self.sandbox).fail(&format!("on {}, {reason}", self.session.pool.resource))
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

    pub fn top<R>(&self, read: impl FnOnce(&mut Level) -> R) -> Option<R> {
        self.stack.lock().levels.last_mut().map(read)
    }

    pub fn top_is(&self, holds: impl FnOnce(&mut Level) -> bool) -> bool {
        self.top(holds) == Some(true)
    }

    /// The name of the top level's savepoint.
    pub fn savepoint(&self) -> String {
        format!("txn_sandbox_{}", self.stack.lock().levels.len())
    }

    /// Takes back the top level's work, and leaves the level.
    pub async fn undo(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        let undo = format!(
            "ROLLBACK TO SAVEPOINT {0};RELEASE SAVEPOINT {0}",
            self.savepoint()
        );
        self.run(turn, &undo).await?;
        self.take_stock(turn).await;
        Ok(())
    }

    /// Puts what has happened since the last look down to the top level, and checks it.
    /// Gives `false` if PostgreSQL is refusing statements after a failure.
    pub async fn take_stock(&self, turn: &mut Turn<D>) -> bool {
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

    pub async fn run(&self, turn: &mut Turn<D>, sql: &str) -> Result<(), Error> {
        (turn.run(sql).await.map(drop)).map_err(|error| self.broke(turn, &error))
    }

    pub fn broke(&self, turn: &mut Turn<D>, cause: &dyn std::fmt::Display) -> Error {
        turn.close();
        self.stack.lock().levels.clear();
        self.changed.notify(usize::MAX);
        self.fail(&format!("the test's one transaction has ended ({cause})"))
    }
}
