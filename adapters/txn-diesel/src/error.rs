//! Between Diesel's error and transaction errors.

use diesel::result::Error as DieselError;
use txn_core::{BoxError, Error, ErrorKind, FromError};
use txn_sql::Carrier;

/// Lets a transactional function return `QueryResult`. It is inferred, and never named.
#[derive(Debug)]
pub enum DriverError {}

impl FromError<DriverError> for DieselError {
    fn from_error(error: Error) -> DieselError {
        wrap(error)
    }
}

/// The transaction error that `error` carries, if any. A statement on a guard that lost to another
/// transaction gives a [`Conflict`](ErrorKind::Conflict).
pub fn transaction_error(error: &DieselError) -> Option<&Error> {
    Error::find(error)
}

/// Not `DatabaseError`, which has no source. This variant shows its payload unchanged.
pub fn wrap(error: Error) -> DieselError {
    DieselError::QueryBuilderError(Box::new(Carrier(error)))
}

/// [`Error::with_cause`] as Diesel's error.
pub fn failed(kind: ErrorKind, what: &str, cause: impl Into<BoxError>) -> DieselError {
    wrap(Error::with_cause(kind, what, cause))
}

/// A [`Misuse`](ErrorKind::Misuse) as Diesel's error.
pub fn misuse(message: &str) -> DieselError {
    wrap(Error::new(ErrorKind::Misuse, message))
}

/// For a connection from the pool.
pub fn already_in_transaction() -> DieselError {
    misuse(
        "the pool gave a connection that is in a transaction, which a commit would end; use \
         `#[txn_core::test]` in place of `begin_test_transaction`",
    )
}
