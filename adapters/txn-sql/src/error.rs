//! Driver errors in neutral terms, and the errors that this crate adds.

use txn_core::{BoxError, Error, ErrorKind, Site, Transaction};

/// A driver's error, reduced to what decides the fate of a transaction.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct SqlError {
    pub(crate) origin: Origin,
    message: String,
}

#[derive(Clone, Debug)]
pub(crate) enum Origin {
    Database { code: String, in_routine: bool },
    Connection,
    Client,
}

impl SqlError {
    /// The database's answer. `code` is PostgreSQL's SQLSTATE, MySQL's error number or SQLite's
    /// extended result code.
    pub fn database(code: impl ToString, message: impl ToString) -> SqlError {
        let code = code.to_string();
        let in_routine = false;
        SqlError::new(Origin::Database { code, in_routine }, message)
    }

    /// Says that the server raised it in a trigger, a function or a constraint's check, as
    /// PostgreSQL's `CONTEXT` field shows. A commit that fails so is known not to have happened.
    #[must_use]
    pub fn raised_in_routine(mut self) -> SqlError {
        if let Origin::Database { in_routine, .. } = &mut self.origin {
            *in_routine = true;
        }
        self
    }

    pub(crate) fn is_of_connection(&self) -> bool {
        matches!(self.origin, Origin::Connection)
    }

    /// The connection broke, or is in an unknown state.
    pub fn connection(message: impl ToString) -> SqlError {
        SqlError::new(Origin::Connection, message)
    }

    /// The driver failed by itself, as when a value cannot be encoded.
    pub fn client(message: impl ToString) -> SqlError {
        SqlError::new(Origin::Client, message)
    }

    fn new(origin: Origin, message: impl ToString) -> SqlError {
        let message = message.to_string();
        SqlError { origin, message }
    }

    /// The database's code, if the database gave this error.
    pub fn code(&self) -> Option<&str> {
        match &self.origin {
            Origin::Database { code, .. } => Some(code),
            _ => None,
        }
    }
}

pub(crate) const CONFLICT_ADVICE: &str = "the transaction conflicted with another; add `retry = N` \
    to its root, or choose a weaker `isolation` than the default, which is serializable";

pub(crate) const ENDING_ADVICE: &str = "DDL, `COMMIT` and `ROLLBACK` would end the transaction, even \
    from a stored procedure; run them outside it, or in a `suppress` scope";

pub(crate) fn conflict(cause: impl Into<BoxError>) -> Error {
    Error::with_cause(ErrorKind::Conflict, CONFLICT_ADVICE, cause)
}

pub(crate) fn failed(what: &str, cause: impl Into<BoxError>) -> Error {
    Error::with_cause(ErrorKind::Resource, what, cause)
}

pub(crate) fn misuse(message: &str) -> Error {
    Error::new(ErrorKind::Misuse, message)
}

pub(crate) fn connection_lost() -> Error {
    Error::new(
        ErrorKind::Resource,
        "the connection was lost, and its transaction and session state with it",
    )
}

pub(crate) fn no_answer() -> Error {
    let message = "the database did not answer in time, so its connection was closed";
    Error::new(ErrorKind::Resource, message)
}

pub(crate) fn ended() -> Error {
    Error::new(
        ErrorKind::Ended,
        "this connection belongs to a transaction that has ended; take the connection again",
    )
}

pub(crate) fn own_transaction_control() -> Error {
    misuse(
        "the statement would begin or end a transaction behind the scope's back; return `Ok` or \
         `Err` to commit or roll back, and use a `nested` scope for a savepoint",
    )
}

/// Dooms the scope as XA's refusal does, or a body that ignores a refused `ROLLBACK` would commit.
pub(crate) fn refuse_ending(transaction: &Transaction) -> Error {
    let error = misuse(ENDING_ADVICE);
    transaction.abort_scope(error.clone());
    error
}

pub(crate) fn breach() -> Error {
    Error::new(
        ErrorKind::InDoubt,
        "a script, a procedure or code that borrowed the connection ended the transaction itself, \
         so part of the work may be committed; remove its `COMMIT`, `ROLLBACK` or DDL, and check \
         the data",
    )
}

pub(crate) fn ended_by_script() -> Error {
    misuse(
        "a script or a procedure ended the transaction, or hid the error that did, and committed \
         nothing; return `Ok` or `Err` to commit or roll back, and use a `nested` scope for a savepoint",
    )
}

pub(crate) fn unjudged() -> Error {
    Error::new(
        ErrorKind::InDoubt,
        "the transaction was lost before the server could say whether a script or a procedure had \
         committed part of it; check the data",
    )
}

pub(crate) fn cannot_prepare_without_xa(database: &dyn std::fmt::Display) -> Error {
    let message = format!(
        "{database} is used without XA, and so cannot prepare; give the coordinator the handle \
         from `without_xa`, so that this database decides, or use `requires_new` for it"
    );
    Error::new(ErrorKind::CannotPromote, message)
}

pub(crate) fn stream_too_large(limit: usize) -> Error {
    let message = format!(
        "another statement needed the connection while a row stream was open, and the rest of the \
         stream takes more than {limit} bytes; read the rows by paging or through a cursor, finish \
         the stream first, or raise `with_stream_limit`"
    );
    Error::new(ErrorKind::Misuse, message)
}

pub(crate) fn left_open_by_script() -> Error {
    misuse(
        "the script or procedure left a transaction of its own open, or autocommit off, and its \
         uncommitted work was rolled back; end it with `COMMIT`, or use `#[transactional]`",
    )
}

pub(crate) fn taken_too_early() -> Error {
    misuse(
        "this connection was taken before the transaction began, so its statements would not be \
         part of it; take the connection inside the scope",
    )
}

pub(crate) fn autocommitted() -> Error {
    let message = "a statement ran outside the transaction, and may be committed";
    Error::with_cause(ErrorKind::InDoubt, message, taken_too_early())
}

pub(crate) fn left_open() -> Error {
    misuse(
        "an earlier script, procedure or guard left a transaction of its own open on the kept \
         connection, which was closed to roll it back; end such a transaction where it begins, or \
         use `#[transactional]`",
    )
}

pub(crate) fn self_deadlock(waiter: Option<Site>, holder: Site, database: &str) -> Error {
    let waiter = waiter.map_or_else(|| "this code".to_owned(), |site| site.to_string());
    let message = format!(
        "{waiter} needs a lock on {database} that {holder} holds, and that scope is suspended \
         until this one returns; join its transaction, do this work first or in `after_commit`, \
         or keep the data in another database"
    );
    Error::new(ErrorKind::SelfDeadlock, message)
}
