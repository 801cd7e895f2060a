//! What differs between sqlx's databases.

#[cfg(feature = "mysql")]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

/// A database that [`Db`](crate::Db) supports: `Postgres`, `MySql` or `Sqlite`, each with its
/// cargo feature. It is sealed, and only for use as a bound.
#[diagnostic::on_unimplemented(
    message = "txn-sqlx does not support `{Self}` in this build",
    note = "use `Postgres`, `MySql` or `Sqlite`, and turn on txn-sqlx's feature `postgres`, `mysql` or `sqlite`"
)]
pub trait Backend: sealed::Particulars {}

#[diagnostic::do_not_recommend]
impl<DB: sealed::Particulars> Backend for DB {}

pub(crate) mod sealed {
    use std::path::Path;
    use std::sync::Arc;

    use sqlx::database::HasStatementCache;
    use sqlx::error::DatabaseError;
    use sqlx::{Connection, Database, Executor};
    use txn_sql::{About, Dialect, Monitor, SqlError};

    pub type Options<DB> = <<DB as Database>::Connection as Connection>::Options;

    pub trait Particulars: Database + HasStatementCache {
        const DIALECT: Dialect;
        /// Run once on each connection.
        const SET_UP: Option<&'static str> = None;

        /// Spares every caller the higher-ranked bound that says the same.
        fn executor(connection: &mut Self::Connection) -> impl Executor<'_, Database = Self>;

        /// A column of a row of an unprepared statement, whatever its type.
        fn text(row: &Self::Row, column: usize) -> sqlx::Result<Option<String>>;

        /// How many bytes a column of any row holds.
        fn size(row: &Self::Row, column: usize) -> usize;

        fn about(options: &Options<Self>) -> About;

        fn on_file(_options: &Options<Self>, _path: &Path) -> Option<Options<Self>> {
            None
        }

        fn describe(error: &dyn DatabaseError) -> SqlError {
            SqlError::database(error.code().unwrap_or_default(), error.message())
        }

        fn install_monitor(
            _connection: &mut Self::Connection,
        ) -> impl Future<Output = sqlx::Result<Option<Arc<Monitor>>>> + Send {
            async { Ok(None) }
        }
    }
}
