use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnectOptions, PgConnection, PgDatabaseError, PgRow, PgSeverity};
use sqlx::{Column, Executor, Postgres, Row};
use txn_sql::{About, Dialect, SqlError, opaque};

use super::sealed::Particulars;

impl Particulars for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;
    /// A pooler may mix up the named statements of its clients. It starts its sessions itself, so they
    /// lack the settings that sqlx sends as it connects.
    const KEEPS_STATEMENTS: Option<&'static str> = Some(
        "SELECT name FROM pg_catalog.pg_settings WHERE name IN ('DateStyle', 'TimeZone') AND source = 'client'",
    );

    super::common_particulars!();

    fn executor(connection: &mut PgConnection) -> impl Executor<'_, Database = Postgres> {
        connection
    }

    fn text(row: &PgRow, column: usize) -> sqlx::Result<Option<String>> {
        row.try_get_unchecked(column)
    }

    fn bound_text(row: &PgRow, column: usize) -> sqlx::Result<Option<String>> {
        let oid = row
            .try_column(column)?
            .type_info()
            .oid()
            .map_or(0, |it| it.0);
        let bytes: Option<&[u8]> = row.try_get_unchecked(column)?;
        (bytes.map(|it| opaque::postgres_text(oid, it)).transpose()).map_err(sqlx::Error::Decode)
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
