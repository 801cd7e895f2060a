//! SQLite, through rusqlite, in txn's declarative transactions.
//!
//! Open a [`Db`], and take its connection wherever one is needed. The cargo feature `bundled`
//! compiles SQLite in.
//!
//! ```
//! use txn_core::transactional;
//! use txn_rusqlite::Db;
//!
//! #[transactional]
//! fn add_both(db: &Db, first: &str, second: &str) -> rusqlite::Result<()> {
//!     db.connection()?.execute("INSERT INTO names VALUES (?1)", [first])?;
//!     db.connection()?.execute("INSERT INTO names VALUES (?1)", [second])?;
//!     Ok(())
//! }
//!
//! let db = Db::open(":memory:")?;
//! db.connection()?.execute_batch("CREATE TABLE names (name TEXT UNIQUE)")?;
//!
//! assert!(add_both(&db, "Ada", "Ada").is_err());
//! let count: i64 = db.connection()?.query_row("SELECT count(*) FROM names", [], |row| row.get(0))?;
//! assert_eq!(count, 0);
//! # Ok::<(), rusqlite::Error>(())
//! ```

mod builder;
mod db;
mod driver;
mod error;
mod hooks;

pub use builder::Builder;
pub use db::{ConnectionGuard, Db};
pub use error::{DriverError, transaction_error};
pub use rusqlite;
