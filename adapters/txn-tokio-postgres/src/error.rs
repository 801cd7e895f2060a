//! The one error type.

use std::error::Error as StdError;
use std::fmt;
use std::panic::Location;
use std::sync::Arc;

use deadpool_postgres::PoolError;
use tokio_postgres::error::{DbError, Severity, SqlState};
use tokio_postgres::types::WrongType;
use txn_core::{BoxError, ErrorKind};
use txn_sql::SqlError;

use crate::cache::Shape;

/// A result with this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

const POOLER_ADVICE: &str = "behind a pooler that has no prepared statements, call \
    `without_prepared_statements` on the handle";

/// A failure of a statement, of the pool or of the transaction.
///
/// It prints the whole message, the server's included. `?` converts the errors of tokio-postgres,
/// deadpool-postgres and txn into it, and [`txn_core::Error::find`] finds the last again.
#[derive(Debug)]
pub struct Error {
    cause: Box<Cause>,
    /// What the failure means for the transaction.
    advice: Option<txn_core::Error>,
    deferred_at: Option<&'static Location<'static>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error("{}", with_cause(.0))]
    Driver(tokio_postgres::Error),
    #[error("no connection could be had from the pool: {0}")]
    Pool(PoolError),
    #[error("{0}")]
    Transaction(txn_core::Error),
    #[error("the query returned {0} rows, and not one")]
    RowCount(u64),
    #[error("the statement takes {expected} parameters, but was given {given}")]
    ParameterCount { expected: usize, given: usize },
    #[error("parameter ${number} could not be encoded: {cause}")]
    Parameter { number: usize, cause: BoxError },
    /// The statement was not run, because it takes these.
    #[error(
        "the types of the statement's parameters kept changing; give all of the pool's \
         connections one `search_path`, or cast the parameters"
    )]
    OtherTypes(Arc<Shape>),
    /// The connection must not be used again.
    #[error("{0}")]
    Unusable(&'static str),
}

impl Error {
    /// The SQLSTATE, if the server gave this error.
    pub fn code(&self) -> Option<&SqlState> {
        self.as_db_error().map(DbError::code)
    }

    /// The server's error, with its constraint, table and other details.
    pub fn as_db_error(&self) -> Option<&DbError> {
        self.as_driver_error()?.as_db_error()
    }

    /// tokio-postgres's own error, from a statement or from connecting.
    pub fn as_driver_error(&self) -> Option<&tokio_postgres::Error> {
        match &*self.cause {
            Cause::Driver(error) => Some(error),
            _ => None,
        }
    }

    /// The pool's own error, such as a timeout.
    pub fn as_pool_error(&self) -> Option<&PoolError> {
        match &*self.cause {
            Cause::Pool(error) => Some(error),
            _ => None,
        }
    }

    /// The transaction's error. A statement that lost to another transaction has a
    /// [`Conflict`](ErrorKind::Conflict) here, and keeps its [`code`](Self::code).
    pub fn as_transaction_error(&self) -> Option<&txn_core::Error> {
        match &*self.cause {
            Cause::Transaction(error) => Some(error),
            _ => self.advice.as_ref(),
        }
    }

    /// How many rows there were, if that is why `query_one` or `query_opt` failed.
    pub fn row_count(&self) -> Option<u64> {
        match *self.cause {
            Cause::RowCount(count) => Some(count),
            _ => None,
        }
    }

    pub(crate) fn ours(kind: ErrorKind, message: impl Into<String>) -> Error {
        txn_core::Error::new(kind, message).into()
    }

    pub(crate) fn advised(self, advice: txn_core::Error) -> Error {
        let advice = Some(advice);
        Error { advice, ..self }
    }

    pub(crate) fn deferred_at(mut self, place: &'static Location<'static>) -> Error {
        self.deferred_at = Some(place);
        self
    }

    /// What to print of `message`, which is the cause's.
    fn explain(&self, message: impl fmt::Display) -> String {
        let message = message.to_string();
        match (self.deferred_at, message.split(WRONG_COUNT).nth(1)) {
            (Some(place), Some(counts)) => format!("the write deferred at {place} {counts}"),
            (Some(place), None) => format!("the write deferred at {place} failed: {message}"),
            (None, _) => message,
        }
    }

    pub(crate) fn learned_shape(&self) -> Option<&Arc<Shape>> {
        match &*self.cause {
            Cause::OtherTypes(shape) => Some(shape),
            _ => None,
        }
    }

    pub(crate) fn is_wrong_type(&self) -> bool {
        matches!(&*self.cause, Cause::Parameter { cause, .. } if cause.is::<WrongType>())
    }

    /// Whether the server refused a prepared statement as out of date, before running any of it.
    pub(crate) fn is_stale_statement(&self) -> bool {
        let own = self.as_db_error().filter(|it| it.where_().is_none());
        own.is_some_and(|it| match it.code().code() {
            "0A000" => it.routine() == Some("RevalidateCachedQuery"),
            "26000" => it.routine() == Some("FetchPreparedStatement"),
            _ => false,
        })
    }

    /// Whether it is about a statement that the driver has named, as `s7`, and `sql` has not.
    pub(crate) fn is_of_a_type_lookup(&self, sql: &str) -> bool {
        let is_drivers = |word: &str| {
            let number = word.strip_prefix('s').map(str::parse::<u64>);
            matches!(number, Some(Ok(_))) && words(sql).all(|it| it != word)
        };
        let own = self.as_db_error().filter(|it| it.where_().is_none());
        let own = own.filter(|it| is_from_pooler(it.code()));
        let is_refused = own.is_some_and(|it| words(it.message()).any(is_drivers));
        is_refused || matches!(*self.cause, Cause::Unusable(STALLED_LOOKUP))
    }

    pub(crate) fn describe(&self) -> SqlError {
        match (self.as_db_error(), &*self.cause) {
            (Some(error), _) => describe_answer(error, self.explain(error.message())),
            // The driver does not say which of its errors leave the connection in step.
            (_, Cause::Driver(_) | Cause::Unusable(_)) => SqlError::connection(self),
            (_, Cause::OtherTypes(_)) => SqlError::unsent(self),
            _ => SqlError::client(self),
        }
    }
}

/// Stands on both sides of our words in the server's error for a wrong `expect_rows`.
pub(crate) const WRONG_COUNT: &str = "<expect_rows>";

pub(crate) const STALLED_LOOKUP: &str =
    "the driver was looking up a type behind the statement's own rows";

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_')
}

/// A named statement is missing, or is there already.
fn is_from_pooler(code: &SqlState) -> bool {
    matches!(code.code(), "26000" | "42P05")
}

fn describe_answer(error: &DbError, message: String) -> SqlError {
    // PgBouncer sends only the field that a server would translate.
    let by_text = (error.severity() == "FATAL").then_some(Severity::Fatal);
    let severity = error.parsed_severity().or(by_text);
    let is_fatal = matches!(severity, Some(Severity::Fatal | Severity::Panic));
    let in_routine = error.where_().is_some();
    SqlError::postgres(error.code().code(), &message, is_fatal, in_routine)
}

/// By itself the driver's error prints only its kind, such as "db error".
fn with_cause(error: &tokio_postgres::Error) -> String {
    match error.source() {
        Some(cause) => format!("{error}: {cause}"),
        None => error.to_string(),
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = self.explain(&self.cause);
        match &self.advice {
            Some(advice) => write!(f, "{cause} ({advice})"),
            None if self.code().is_some_and(is_from_pooler) => {
                write!(f, "{cause} ({POOLER_ADVICE})")
            }
            None => cause.fmt(f),
        }
    }
}

impl StdError for Error {
    /// Any other cause has been printed in full.
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.as_transaction_error().map(txn_core::Error::as_source)
    }
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Error {
        Error {
            cause: Box::new(cause),
            advice: None,
            deferred_at: None,
        }
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Error {
        Cause::Driver(error).into()
    }
}

impl From<PoolError> for Error {
    fn from(error: PoolError) -> Error {
        match error {
            PoolError::Backend(error) => error.into(),
            other => Cause::Pool(other).into(),
        }
    }
}

impl From<txn_core::Error> for Error {
    fn from(error: txn_core::Error) -> Error {
        Cause::Transaction(error).into()
    }
}
