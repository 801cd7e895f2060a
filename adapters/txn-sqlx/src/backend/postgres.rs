use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgDatabaseError, PgRow, PgSeverity};
use sqlx::{Executor, Postgres, Row};
use txn_sql::{About, Dialect, SqlError};

use super::sealed::Particulars;

impl Particulars for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;

    fn executor(connection: &mut PgConnection) -> impl Executor<'_, Database = Postgres> {
        connection
    }

    fn text(row: &PgRow, column: usize) -> sqlx::Result<Option<String>> {
        row.try_get_unchecked(column)
    }

    fn size(row: &PgRow, column: usize) -> usize {
        let value = row.try_get_raw(column);
        value.map_or(0, |it| it.as_bytes().map_or(0, <[u8]>::len))
    }

    fn about(options: &PgConnectOptions) -> About {
        let socket = options.get_socket().map(|it| it.to_string_lossy());
        let host = socket.unwrap_or(options.get_host().into());
        let name = options.get_database().map(str::to_owned);
        let location = format!("{host}:{}", options.get_port());
        About::new(Self::DIALECT, location, name)
    }

    fn describe(error: &dyn DatabaseError) -> SqlError {
        let Some(it) = error.as_error().downcast_ref::<PgDatabaseError>() else {
            return SqlError::client(error);
        };
        let is_fatal = matches!(it.severity(), PgSeverity::Fatal | PgSeverity::Panic);
        SqlError::postgres(it.code(), it.message(), is_fatal, it.r#where().is_some())
    }
}
