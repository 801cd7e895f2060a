//! Calls that take effect once, however often they are repeated: a POST that a client sends again, a
//! message that a broker delivers twice, or a commit whose answer was lost.
//!
//! The key and the call's `Ok` value commit with its work. A later call gets that value, and runs no body.
//!
//! ```
//! use txn_core::{BoxError, transactional};
//! use txn_once::Keys;
//! use txn_rusqlite::Db;
//!
//! #[transactional(once = keys.of(request).matching(&cents))]
//! fn pay(db: &Db, keys: &Keys, request: &str, cents: i64) -> Result<i64, BoxError> {
//!     let connection = db.connection()?;
//!     connection.execute("INSERT INTO payment (cents) VALUES (?)", [cents])?;
//!     Ok(connection.last_insert_rowid())
//! }
//!
//! let db = Db::open(":memory:")?;
//! db.connection()?.execute_batch("CREATE TABLE payment (cents INTEGER)")?;
//! let keys = Keys::new("payments", &db);
//! keys.create_tables().wait()?;
//!
//! assert_eq!(pay(&db, &keys, "a", 500)?, 1);
//! assert_eq!(pay(&db, &keys, "a", 500)?, 1);
//! assert_eq!(pay(&db, &keys, "b", 500)?, 2);
//! assert!(pay(&db, &keys, "a", 900).is_err());
//! # Ok::<(), BoxError>(())
//! ```

// From the bottom up: `table`, `sweep`, `key` and `keys`.
mod key;
mod keys;
mod sweep;
mod table;

pub use key::Key;
pub use keys::Keys;
pub use txn_sql::library::Call;
