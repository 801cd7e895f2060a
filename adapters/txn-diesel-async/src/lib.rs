//! diesel-async, on PostgreSQL, MySQL and MariaDB, in txn's declarative transactions.
//!
//! Wrap the pool in a [`Db`], and take its connection wherever the pool's was taken. The cargo
//! features `postgres`, `mysql` and `mariadb` choose the databases. The pool can be deadpool's,
//! or with the feature `bb8`, bb8's.
//!
//! ```no_run
//! use diesel::prelude::*;
//! use diesel_async::{AsyncPgConnection, RunQueryDsl};
//! use txn_core::transactional;
//! use txn_diesel_async::Db;
//!
//! diesel::table! { people (name) { name -> Text } }
//!
//! #[transactional]
//! async fn add_all(db: &Db<AsyncPgConnection>, names: &[&str]) -> QueryResult<()> {
//!     for name in names {
//!         let insert = diesel::insert_into(people::table).values(people::name.eq(name));
//!         insert.execute(&mut db.connection().await?).await?;
//!     }
//!     Ok(())
//! }
//!
//! # async fn run() -> QueryResult<()> {
//! let db = Db::connect("postgres://localhost/club").await?;
//! add_all(&db, &["Ada", "Grace"]).await
//! # }
//! ```

// With no database chosen, nothing calls what the databases share.
#![cfg_attr(
    not(any(feature = "postgres", feature = "mysql", feature = "mariadb")),
    allow(dead_code, unused_macros)
)]

mod backend;
mod db;
mod driver;
mod guard;
mod link;
mod pool;
mod query;
mod raw;
mod rows;
#[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb"))]
mod save_changes;
mod transaction;

pub use backend::DbConnection;
pub use db::Db;
pub use guard::ConnectionGuard;
pub use pool::Pool;
pub use raw::RawConnection;
pub use rows::Rows;
pub use txn_diesel::{DriverError, transaction_error};
pub use {diesel, diesel_async};
