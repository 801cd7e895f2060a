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

// From the bottom up. Each imports only those before it, and says in its first lines what it owns:
// `support`, `dialect`, `driver`, `connection`, `branch`, `sandbox`, `database`, `recovery`.

mod branch;
mod connection;
mod database;
pub mod defaults;
mod dialect;
mod driver;
mod recovery;
mod sandbox;
pub mod sqlite;
mod support;

pub use branch::Lease;
pub use connection::{Affinity, Caller};
pub use database::{AnyDatabase, Database, Handle};
pub use dialect::{Dialect, Row, opaque};
pub use driver::{CancelRequest, Driver, Monitor, file_location};
pub use support::{Carrier, Output, Running, SqlError};
