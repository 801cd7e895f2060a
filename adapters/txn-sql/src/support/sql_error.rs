//! Driver errors in neutral terms.

use std::fmt;

use txn_core::BoxError;

/// A driver's error, reduced to what decides the fate of a transaction.
#[derive(Clone, Debug, thiserror::Error)]
pub struct SqlError {
    pub(crate) origin: Origin,
    message: String,
    /// The error that it is the source of has printed its message.
    is_cause: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Origin {
    Database { code: String, in_routine: bool },
    Connection,
    Client,
    Unsent,
}

impl SqlError {
    /// The database's answer. `code` is PostgreSQL's SQLSTATE, MySQL's error number or SQLite's
    /// extended result code.
    pub fn database(code: impl ToString, message: impl ToString) -> SqlError {
        let code = code.to_string();
        let in_routine = false;
        SqlError::new(Origin::Database { code, in_routine }, message)
    }

    /// A PostgreSQL server's answer. One that `is_fatal` ends the session, and only a few such codes
    /// prove anything. It was raised `in_routine` (a trigger, a function or a constraint's check) if it
    /// has a `CONTEXT` field. A commit that fails so is known not to have happened.
    pub fn postgres(code: &str, message: &str, is_fatal: bool, in_routine: bool) -> SqlError {
        // An idle transaction's timeout, a conflict with recovery, and a refused login.
        let telling = ["25P03", "40001", "28", "3D000"];
        if is_fatal && !telling.iter().any(|it| code.starts_with(it)) {
            return SqlError::connection(message);
        }
        let (code, in_routine) = (code.to_owned(), in_routine && !is_fatal);
        SqlError::new(Origin::Database { code, in_routine }, message)
    }

    pub(crate) fn mentions(&self, words: &[&str]) -> bool {
        words.iter().any(|it| self.message.contains(it))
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

    /// The statement was certainly not run, and the server has seen no failure.
    pub fn unsent(message: impl ToString) -> SqlError {
        SqlError::new(Origin::Unsent, message)
    }

    fn new(origin: Origin, message: impl ToString) -> SqlError {
        let message = message.to_string();
        SqlError {
            origin,
            message,
            is_cause: false,
        }
    }

    /// The database's code, if the database gave this error.
    pub fn code(&self) -> Option<&str> {
        match &self.origin {
            Origin::Database { code, .. } => Some(code),
            _ => None,
        }
    }
}

impl fmt::Display for SqlError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code().filter(|_| self.is_cause && !f.alternate()) {
            Some(code) => write!(f, "database error {code}"),
            None => f.write_str(&self.message),
        }
    }
}

/// Readies `error` to be a transaction error's cause, whose text a chain of sources should not repeat.
pub(crate) fn as_cause(error: impl Into<BoxError>) -> BoxError {
    match error.into().downcast::<SqlError>() {
        Ok(it) if it.code().is_none() => it.message.into(),
        Ok(it) => Box::new(SqlError {
            is_cause: true,
            ..*it
        }),
        Err(other) => other,
    }
}
