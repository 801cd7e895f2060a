//! What txn's SQL adapters share. Applications use an adapter, not this crate.
//!
//! An adapter implements [`Driver`], which only opens connections and runs text, and wraps a
//! [`Database`] in a [`handle!`]. It gives that each [`Statement`] to run, or asks it for a [`Lease`]
//! to lend the connection. Enlistment, savepoints, timeouts, cancellation and clean-up all happen
//! here. This API is not yet stable.
//!
//! ```
//! use std::{sync::Mutex, time::Instant};
//! use txn_core::{Error, Scope, adapter::block_on};
//! use txn_sql::{About, Database, Dialect, Driver, Row, SqlError};
//!
//! static NOTES: Mutex<Vec<String>> = Mutex::new(Vec::new());
//!
//! /// A driver that only notes what it is asked to run.
//! struct Notes;
//!
//! impl Driver for Notes {
//!     type Connection = ();
//!     type Error = Error;
//!
//!     fn about(&self) -> About { About::new(Dialect::Postgres, "nowhere".into(), None) }
//!     fn capacity(&self) -> usize { usize::MAX }
//!     async fn acquire(&self, _: Option<Instant>) -> Result<(), Error> { Ok(()) }
//!     async fn connect_aside(&self) -> Result<(), Error> { Ok(()) }
//!     fn discard(_: ()) {}
//!     fn describe(error: &Error) -> SqlError { SqlError::client(error) }
//!     fn wrap(error: Error) -> Error { error }
//!
//!     async fn run(_: &mut (), sql: &str) -> Result<Vec<Row>, Error> {
//!         NOTES.lock().unwrap().push(sql.into());
//!         Ok(Vec::new())
//!     }
//! }
//!
//! let (database, sql) = (Database::new(Notes), "DELETE FROM draft");
//! block_on(Scope::default().run_async(async {
//!     database.statement(None, sql).run(move |it| Box::pin(Notes::run(it, sql))).await
//! }))?;
//!
//! let notes = NOTES.lock().unwrap().join(";");
//! assert!(notes.starts_with("BEGIN") && notes.ends_with("DELETE FROM draft;COMMIT"));
//! # Ok::<(), Error>(())
//! ```

// From the bottom up. Each imports only those before it, and says in its first lines what it owns:
// `support`, `dialect`, `driver`, `pool`, `slot`, `watchdog`, `branch`, `sandbox`, `database`, `recovery`,
// `library`.

mod branch;
mod database;
pub mod defaults;
mod dialect;
mod driver;
mod handle;
#[cfg(feature = "library")]
pub mod library;
mod pool;
mod recovery;
mod sandbox;
mod slot;
pub mod sqlite;
mod support;
mod watchdog;

pub use database::{AnyDatabase, Database, Handle, Setting, Statement, Untyped};
pub use dialect::{Dialect, Query, Row, Value, opaque};
pub use driver::{About, Action, Driver, Monitor, Status, file_location};
pub use slot::{Affinity, Lease};
pub use support::{Carrier, Output, Running, SqlError};
