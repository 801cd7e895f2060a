//! PostgreSQL, through tokio-postgres and deadpool-postgres, in txn's declarative transactions.
//!
//! Wrap the pool in a [`Db`], and call it as you would a `Client`.
//!
//! ```no_run
//! use tokio_postgres::NoTls;
//! use txn_core::transactional;
//! use txn_tokio_postgres::{Db, Result};
//!
//! #[transactional]
//! async fn add_both(db: &Db, names: [&str; 2]) -> Result<()> {
//!     for name in names {
//!         db.execute("INSERT INTO names VALUES ($1)", &[&name]).await?;
//!     }
//!     Ok(())
//! }
//!
//! # async fn run() -> Result<()> {
//! let db = Db::connect("postgres://localhost/shop", NoTls).await?;
//! add_both(&db, ["Ada", "Grace"]).await?;
//! # Ok(()) }
//! ```

mod address;
mod attempt;
mod bound;
mod cache;
mod call;
mod cancel;
mod copy_in;
mod db;
mod defer;
mod driver;
mod error;
mod guard;
mod link;
mod parameters;
mod queries;
mod stall;
mod streams;

pub use copy_in::CopyInSink;
pub use db::Db;
pub use defer::Defer;
pub use error::{Error, Result};
pub use guard::ConnectionGuard;
pub use streams::{CopyOutStream, RowStream};
pub use {deadpool_postgres, tokio_postgres};
