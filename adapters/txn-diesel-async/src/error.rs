//! Transaction errors as Diesel's.

use diesel::result::Error as DieselError;
use txn_core::{BoxError, Error, ErrorKind, FromError};
use txn_diesel::DriverError;

pub(crate) fn wrap(error: Error) -> DieselError {
    FromError::<DriverError>::from_error(error)
}

pub(crate) fn misuse(message: &str) -> DieselError {
    wrap(Error::new(ErrorKind::Misuse, message))
}

pub(crate) fn failed(kind: ErrorKind, what: &str, cause: impl Into<BoxError>) -> DieselError {
    wrap(Error::with_cause(kind, what, cause))
}

/// For a statement that ended with no last word.
pub(crate) fn cut_short() -> DieselError {
    let message = "the statement was cut short, and its connection was closed";
    wrap(Error::new(ErrorKind::Resource, message))
}

pub(crate) fn unfinished_transaction() -> Error {
    Error::new(
        ErrorKind::Misuse,
        "a Diesel transaction was left unfinished on the connection, as by a dropped future, and \
         takes the guard's later queries with it; end it before the guard is dropped, or use a \
         `nested` scope",
    )
}
