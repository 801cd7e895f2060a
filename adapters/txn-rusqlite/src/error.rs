//! Between `rusqlite::Error` and transaction errors.

use rusqlite::Error;
use txn_core::FromError;
use txn_sql::SqlError;

/// Lets a transactional function return `rusqlite::Result`. It is inferred, and never named.
#[derive(Debug)]
pub enum DriverError {}

impl FromError<DriverError> for Error {
    /// The one variant that holds any error, shows it unchanged and gives it as its source.
    fn from_error(error: txn_core::Error) -> Error {
        Error::ToSqlConversionFailure(Box::new(error))
    }
}

pub(crate) fn describe(error: &Error) -> SqlError {
    match error {
        Error::SqliteFailure(failure, _) | Error::SqlInputError { error: failure, .. } => {
            SqlError::database(failure.extended_code, error)
        }
        _ => SqlError::client(error),
    }
}

/// The transaction error that `error` carries, if any. A transaction that waited in vain for the
/// write lock gives a [`Conflict`](txn_core::ErrorKind::Conflict).
pub fn transaction_error(error: &Error) -> Option<&txn_core::Error> {
    txn_core::Error::find(error)
}
