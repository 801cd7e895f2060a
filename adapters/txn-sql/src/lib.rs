//! What txn's SQL adapters share. Applications use an adapter, not this crate.
//!
//! An adapter implements [`Driver`], which only opens connections and runs text, and wraps a
//! [`Database`] in a handle. It asks that for a [`Lease`] whenever the user needs the connection,
//! and tells the lease or the connection's [`Monitor`] about each failed statement. Enlistment,
//! savepoints, timeouts, cancellation and clean-up all happen here.
//!
//! ```
//! use std::{sync::Mutex, time::Instant};
//! use txn_core::{Error, Scope, adapter::block_on};
//! use txn_sql::{Caller, Database, Dialect, Driver, Lease, Output, Row, SqlError};
//!
//! /// A driver that only notes what it is asked to run.
//! #[derive(Default)]
//! struct Notes(Mutex<Vec<String>>);
//!
//! impl Driver for Notes {
//!     type Connection = ();
//!     type Error = Error;
//!     const BLOCKING: bool = false;
//!
//!     fn dialect(&self) -> Dialect { Dialect::Postgres }
//!     fn location(&self) -> String { "nowhere".into() }
//!     fn capacity(&self) -> Option<usize> { None }
//!     async fn acquire(&self, _: Option<Instant>) -> Result<(), Error> { Ok(()) }
//!     async fn connect_aside(&self) -> Result<(), Error> { Ok(()) }
//!     fn discard(&self, _: ()) {}
//!     fn describe(&self, error: &Error) -> SqlError { SqlError::client(error) }
//!     fn wrap(error: Error) -> Error { error }
//!
//!     async fn run(&self, _: &mut (), sql: &str) -> Result<Vec<Row>, Error> {
//!         self.0.lock().unwrap().push(sql.into());
//!         Ok(Vec::new())
//!     }
//! }
//!
//! let database = Database::new(Notes::default());
//! block_on(Scope::default().run_async(async {
//!     // A real adapter runs the statement on `lease.connection_mut()`.
//!     let send = |lease: Lease<Notes>, output: Output<_>| async move { output.put(lease.finish(Ok(()))) };
//!     database.statement(Caller::current(), "DELETE FROM draft", send).next().await.unwrap()
//! }))?;
//!
//! let notes = database.driver().0.lock().unwrap().join(";");
//! assert!(notes.starts_with("BEGIN") && notes.ends_with("COMMIT"));
//! # Ok::<(), Error>(())
//! ```

// One call goes through the modules in this order:
//
// | Module | Job |
// |---|---|
// | `request`, `database` | Finds the caller's branch, or a session to autocommit on |
// | `job` | Keeps an async statement running when its future is stalled or dropped |
// | `session`, `pool` | One connection and whose turn it is; where connections come from |
// | `branch` | One transaction on one session: begin, savepoints, commit, rollback |
// | `monitor`, `supervisor`, `ruling` | What a borrower sends, and what its failures do |
// | `two_phase` | The decision table and prepared branches, for a coordinator |
// | `sandbox` | What stands in for the database in a sandboxed test |
// | `dialect` | The SQL for all of that, and what each error code means |

mod binary_log;
mod branch;
mod cancel;
mod carrier;
mod database;
pub mod defaults;
mod dialect;
mod driver;
mod error;
mod helper_thread;
mod holdings;
mod job;
mod lease;
mod lock_waits;
mod monitor;
mod owned;
mod pool;
mod request;
mod ruling;
mod runtime;
mod sandbox;
mod session;
mod side;
pub mod sqlite;
mod supervisor;
mod two_phase;
mod watch;

pub use carrier::Carrier;
pub use database::Database;
pub use dialect::{Dialect, Row};
pub use driver::{Driver, file_location};
pub use error::SqlError;
pub use job::{Output, Running};
pub use lease::Lease;
pub use monitor::Monitor;
pub use request::Caller;

/// A number that no other call is likely to return, in any process.
fn unique_number() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}
