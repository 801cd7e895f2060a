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

/// The parts of [`sealed::Particulars`] that read the same for every database.
#[cfg(any(feature = "postgres", feature = "mysql", feature = "sqlite"))]
macro_rules! common_particulars {
    () => {
        fn arguments(
            values: &[txn_sql::Value],
        ) -> Result<Self::Arguments, sqlx::error::BoxDynError> {
            use sqlx::Arguments;

            let mut arguments = Self::Arguments::default();
            for value in values {
                match value {
                    txn_sql::Value::Integer(it) => arguments.add(it),
                    txn_sql::Value::Text(it) => arguments.add(it),
                    txn_sql::Value::Bytes(it) => arguments.add(it),
                }?;
            }
            Ok(arguments)
        }

        fn rows_affected(result: &Self::QueryResult) -> u64 {
            result.rows_affected()
        }
    };
}

#[cfg(any(feature = "postgres", feature = "mysql", feature = "sqlite"))]
use common_particulars;

pub(crate) mod sealed {
    use std::path::Path;
    use std::sync::Arc;

    use sqlx::database::HasStatementCache;
    use sqlx::error::{BoxDynError, DatabaseError};
    use sqlx::{Connection, Database, Executor};
    use txn_sql::{About, Dialect, Monitor, SqlError, Value};

    pub type Options<DB> = <<DB as Database>::Connection as Connection>::Options;

    pub trait Particulars: Database + HasStatementCache {
        const DIALECT: Dialect;
        /// Run once on each connection.
        const SET_UP: Option<&'static str> = None;
        /// A query that has a row if named statements are safe. With none, they always are.
        const KEEPS_STATEMENTS: Option<&'static str> = None;

        /// Spares every caller the higher-ranked bound that says the same.
        fn executor(connection: &mut Self::Connection) -> impl Executor<'_, Database = Self>;

        fn arguments(values: &[Value]) -> Result<Self::Arguments, BoxDynError>;

        fn rows_affected(result: &Self::QueryResult) -> u64;

        /// A column of a row of a prepared statement, if it is text or an integer.
        fn bound_text(row: &Self::Row, column: usize) -> sqlx::Result<Option<String>> {
            Self::text(row, column)
        }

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
