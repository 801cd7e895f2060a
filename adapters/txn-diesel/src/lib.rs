//! Diesel, on PostgreSQL, MySQL, MariaDB and SQLite, in txn's declarative transactions.
//!
//! Open a [`Db`], and take its connection wherever the pool's was taken. The cargo features
//! `postgres`, `mysql`, `mariadb` and `sqlite` choose the databases, and `bundled` compiles SQLite in.
//!
//! ```
//! use diesel::prelude::*;
//! use txn_core::transactional;
//! use txn_diesel::Db;
//!
//! diesel::table! { people (name) { name -> Text } }
//!
//! #[transactional]
//! fn add_all(db: &Db<SqliteConnection>, names: &[&str]) -> QueryResult<()> {
//!     for name in names {
//!         let insert = diesel::insert_into(people::table).values(people::name.eq(name));
//!         insert.execute(&mut db.connection()?)?;
//!     }
//!     Ok(())
//! }
//!
//! let db = Db::open(":memory:")?;
//! diesel::sql_query("CREATE TABLE people (name TEXT PRIMARY KEY)").execute(&mut db.connection()?)?;
//!
//! assert!(add_all(&db, &["Ada", "Ada"]).is_err());
//! assert_eq!(people::table.count().get_result(&mut db.connection()?), Ok(0));
//! # QueryResult::Ok(())
//! ```

// With no database chosen, nothing calls what the databases share.
#![cfg_attr(
    not(any(
        feature = "postgres",
        feature = "mysql",
        feature = "mariadb",
        feature = "sqlite"
    )),
    allow(dead_code)
)]

mod backend;
mod builder;
mod db;
mod driver;
mod error;
mod guard;
mod registry;
mod source;
mod watcher;

pub use backend::DbConnection;
pub use builder::Builder;
pub use db::Db;
pub use diesel;
pub use error::{DriverError, transaction_error};
pub use guard::{ConnectionGuard, Cursor};
pub use source::Pool;

/// What `txn-diesel-async` shares with this crate. Not public API.
#[doc(hidden)]
pub mod __private {
    pub use crate::backend::{Bound, texts_of};
    pub use crate::driver::status_of;
    pub use crate::error::{already_in_transaction, failed, misuse, wrap};
}
