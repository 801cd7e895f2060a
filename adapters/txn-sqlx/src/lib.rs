//! PostgreSQL, MySQL, MariaDB and SQLite, through sqlx, in txn's declarative transactions.
//!
//! Wrap the pool in a [`Db`], and pass `&db` wherever `&pool` went. The cargo features `postgres`,
//! `mysql` and `sqlite` choose the databases. `tokio` is on by default; turn it off to run on
//! another of sqlx's runtimes.
//!
//! ```
//! use sqlx::{Sqlite, SqlitePool};
//! use txn_core::transactional;
//! use txn_sqlx::Db;
//!
//! #[transactional]
//! async fn add_both(db: &Db<Sqlite>, names: [&str; 2]) -> sqlx::Result<()> {
//!     for name in names {
//!         sqlx::query("INSERT INTO names VALUES (?)").bind(name).execute(db).await?;
//!     }
//!     Ok(())
//! }
//!
//! # #[tokio::main] async fn main() -> sqlx::Result<()> {
//! let db = Db::new(SqlitePool::connect("sqlite::memory:").await?);
//! sqlx::query("CREATE TABLE names (name TEXT UNIQUE)").execute(&db).await?;
//!
//! assert!(add_both(&db, ["Ada", "Ada"]).await.is_err());
//! let count: i64 = sqlx::query_scalar("SELECT count(*) FROM names").fetch_one(&db).await?;
//! assert_eq!(count, 0);
//! # Ok(()) }
//! ```

mod backend;
mod db;
mod driver;
mod error;
mod executor;
mod guard;
mod owned;
mod sessions;
mod shelf;

pub use backend::Backend;
pub use db::Db;
pub use error::{DriverError, transaction_error};
pub use guard::ConnectionGuard;
pub use sqlx;
