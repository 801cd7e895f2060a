//! SQLite's hooks, which let the monitor see and refuse what is sent on a borrowed connection.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use rusqlite::hooks::{AuthAction, AuthContext, Authorization, TransactionOperation};
use rusqlite::{Connection, Result};
use txn_sql::{Action, Monitor};

/// A connection with the hooks on it.
pub(crate) struct Hooked(pub Connection);

impl Deref for Hooked {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Drop for Hooked {
    /// While closing, SQLite frees rusqlite's closures and only then rolls back an open
    /// transaction, which would call the freed rollback hook.
    fn drop(&mut self) {
        // These fail only on a handle that rusqlite does not own.
        let _ = self.0.rollback_hook(None::<fn()>);
        let _ = self.0.commit_hook(None::<fn() -> bool>);
        let _ = self.0.progress_handler(0, None::<fn() -> bool>);
        let _ = self.0.busy_handler(None::<fn(i32) -> bool>);
        let _ = (self.0).authorizer(None::<fn(AuthContext<'_>) -> Authorization>);
    }
}

pub fn install(connection: &mut Connection, monitor: &Arc<Monitor>, limit: Duration) -> Result<()> {
    let [for_asks, for_commit, for_rollback, for_progress, for_busy] = [monitor; 5].map(Arc::clone);
    connection.authorizer(Some(move |context: AuthContext<'_>| {
        match allows(&for_asks, context.action) {
            true => Authorization::Allow,
            false => Authorization::Deny,
        }
    }))?;
    // The authorizer does not see a statement that was prepared earlier, but its commit is seen.
    connection.commit_hook(Some(move || !for_commit.allows(Action::Commit)))?;
    connection.rollback_hook(Some(move || for_rollback.rolled_back()))?;
    let stops = move || for_progress.is_interrupted();
    connection.progress_handler(Monitor::STEPS_PER_LOOK, Some(stops))?;
    connection.busy_handler(Some(txn_sql::sqlite::busy_handler(for_busy, limit)))
}

fn allows(monitor: &Monitor, action: AuthAction<'_>) -> bool {
    match action {
        AuthAction::Read { .. } | AuthAction::Function { .. } | AuthAction::Recursive => true,
        AuthAction::Select | AuthAction::Pragma { .. } | AuthAction::Savepoint { .. } => {
            monitor.allows(Action::Read)
        }
        AuthAction::Transaction {
            operation: TransactionOperation::Begin,
        } => monitor.allows(Action::Read) && monitor.allows(Action::Control),
        AuthAction::Transaction { .. } => monitor.allows(Action::Control),
        _ => monitor.allows(Action::Write),
    }
}
