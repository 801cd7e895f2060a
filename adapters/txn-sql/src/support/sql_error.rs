//! Driver errors in neutral terms.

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
