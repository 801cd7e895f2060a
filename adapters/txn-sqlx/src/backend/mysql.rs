use sqlx::error::DatabaseError;
use sqlx::mysql::{MySqlConnectOptions, MySqlConnection, MySqlDatabaseError, MySqlRow};
use sqlx::{Column, Executor, MySql, Row, TypeInfo};
use txn_sql::{About, Dialect, SqlError};

use super::sealed::Particulars;

impl Particulars for MySql {
    const DIALECT: Dialect = Dialect::MySql;
    /// It may not be the server's default.
    const SET_UP: Option<&'static str> = Some("SET autocommit = 1");

    super::common_particulars!();

    fn executor(connection: &mut MySqlConnection) -> impl Executor<'_, Database = MySql> {
        connection
    }

    /// Other software's XA ids need not be text.
    fn text(row: &MySqlRow, column: usize) -> sqlx::Result<Option<String>> {
        let bytes: Option<&[u8]> = row.try_get_unchecked(column)?;
        Ok(bytes.map(|bytes| String::from_utf8_lossy(bytes).into_owned()))
    }

    fn bound_text(row: &MySqlRow, column: usize) -> sqlx::Result<Option<String>> {
        match row.try_column(column)?.type_info().name().contains("INT") {
            true => Ok(row
                .try_get_unchecked::<Option<i64>, _>(column)?
                .map(|it| it.to_string())),
            false => Self::text(row, column),
        }
    }

    fn size(row: &MySqlRow, column: usize) -> usize {
        row.try_get_unchecked(column).map_or(0, <[u8]>::len)
    }

    fn about(options: &MySqlConnectOptions) -> About {
        let location = match options.get_socket() {
            Some(socket) => socket.display().to_string(),
            None => format!("{}:{}", options.get_host(), options.get_port()),
        };
        let name = options.get_database().map(str::to_owned);
        About::new(Self::DIALECT, location, name)
    }

    /// `code()` gives the SQLSTATE, which is the same for most of the errors that matter here.
    fn describe(error: &dyn DatabaseError) -> SqlError {
        let number = (error.as_error().downcast_ref()).map_or(0, MySqlDatabaseError::number);
        SqlError::database(number, error.message())
    }
}
