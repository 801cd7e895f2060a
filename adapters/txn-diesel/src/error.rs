//! Between Diesel's error and transaction errors.

use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, Error as DieselError};
use txn_core::{BoxError, Error, ErrorKind, FromError};
use txn_sql::{Carrier, Dialect, SqlError};

use crate::DbConnection;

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

/// An error that is not recognised gets no code, which leaves a commit in doubt.
pub(crate) fn describe<C: DbConnection>(error: &DieselError) -> SqlError {
    use DatabaseErrorKind::{ClosedConnection, UnableToSendCommand};
    match error {
        DieselError::DatabaseError(_, details)
            if C::DIALECT == Dialect::Postgres
                && let Some(code) = farewell(&**details) =>
        {
            SqlError::database(code, details.message())
        }
        DieselError::DatabaseError(ClosedConnection | UnableToSendCommand, _) => {
            SqlError::connection(error)
        }
        DieselError::DatabaseError(_, details) => {
            let state = details.sqlstate();
            C::describe(state.as_ref().map(|it| it.as_str()), details.message())
        }
        // Diesel answers for SQLite when it knows that the transaction is gone.
        DieselError::TransactionRolledBackByDatabase => {
            SqlError::database(1, "no transaction is active")
        }
        _ => SqlError::client(error),
    }
}

/// The reasons for ending a session that say what became of its transaction. libpq may put its own
/// words about the closed connection in place of the code.
fn farewell(details: &dyn DatabaseErrorInformation) -> Option<&'static str> {
    let reason = (details.message()).strip_prefix("FATAL:  terminating connection due to ");
    let is = |code, words| match details.sqlstate() {
        Some(state) => state.as_str() == code,
        None => reason.is_some_and(|it| it.starts_with(words)),
    };
    let known = [
        ("25P03", "idle-in-transaction timeout"),
        ("40001", "conflict with recovery"),
    ];
    let found = known.into_iter().find(|&(code, words)| is(code, words));
    found.map(|it| it.0)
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
