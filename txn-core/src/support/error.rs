//! The one error type, and its conversion into the caller's.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use super::Site;

/// Any error that can cross threads. Hooks and participants fail with one.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// What went wrong with a transaction. Every kind but [`InDoubt`](Self::InDoubt) means that the
/// failed call committed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The scope voted to commit, but the transaction was doomed or a participant refused.
    Aborted,
    /// A `mandatory` scope or a strict handle was used outside a transaction.
    NoTransaction,
    /// A `never` scope was entered inside a transaction.
    TransactionExists,
    /// A scope's `timeout` expired.
    TimedOut,
    /// The work may or may not have been committed. Check before repeating it.
    InDoubt,
    /// A serialization failure, deadlock or busy database. `retry` runs the body again.
    Conflict,
    /// A `manual` scope returned `Ok` without a vote.
    NoVote,
    /// A joined scope asked for stronger isolation than its transaction has.
    IsolationMismatch,
    /// The transaction, or the `nested` scope, has already ended.
    Ended,
    /// A scope would wait for a lock that its own suspended caller holds.
    SelfDeadlock,
    /// Every connection of a pool is held by a caller that waits for another one.
    PoolExhausted,
    /// A second durable resource cannot join the transaction.
    CannotPromote,
    /// The API was used in a way that cannot keep the transaction atomic.
    Misuse,
    /// A participant lacks a capability, such as savepoints.
    Unsupported,
    /// A database or another resource failed.
    Resource,
}

/// A failure of a transaction, as opposed to one of the application.
///
/// ```
/// use txn_core::{Error, ErrorKind, Mode, Scope};
///
/// let result: Result<(), Error> = Scope::new(Mode::Mandatory).run(|| Ok(()));
/// assert_eq!(result.unwrap_err().kind(), ErrorKind::NoTransaction);
/// ```
#[derive(Clone, thiserror::Error)]
#[error(transparent)]
pub struct Error(Arc<Details>);

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<BoxError>,
    doomed_by: Option<Site>,
    retryable: bool,
}

impl Error {
    /// An error for a participant or adapter to report. The message should name cause and remedy.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::build(kind, message.into(), None, None)
    }

    /// Like [`new`](Self::new), with `cause` as the source and its text after the message.
    pub fn with_cause(kind: ErrorKind, message: &str, cause: impl Into<BoxError>) -> Error {
        let cause = cause.into();
        Error::build(kind, format!("{message}: {cause}"), Some(cause), None)
    }

    /// The error that a doomed scope ends with. `deed` continues a sentence about `site`.
    pub(crate) fn doomed(site: Site, deed: &str, cause: Option<BoxError>) -> Error {
        let message = match &cause {
            Some(cause) => format!("rolled back because {site} {deed}: {cause}"),
            None => format!("rolled back because {site} {deed}"),
        };
        Error::build(ErrorKind::Aborted, message, cause, Some(site))
    }

    /// Keeps an [`Error`] as it is, and gives any other error a kind.
    pub(crate) fn adopt(cause: BoxError, kind: ErrorKind, message: &str) -> Error {
        match cause.downcast::<Error>() {
            Ok(error) => *error,
            Err(cause) => Error::with_cause(kind, message, cause),
        }
    }

    #[cold]
    fn build(
        kind: ErrorKind,
        message: String,
        source: Option<BoxError>,
        doomed_by: Option<Site>,
    ) -> Error {
        let inner = source.as_deref().and_then(|source| Error::find(source));
        let retryable = match kind {
            ErrorKind::Conflict => true,
            ErrorKind::InDoubt => false,
            _ => inner.is_some_and(Error::is_retryable),
        };
        Error(Arc::new(Details {
            kind,
            message,
            source,
            doomed_by,
            retryable,
        }))
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether a conflict caused this, so that running the transaction again may succeed.
    pub fn is_retryable(&self) -> bool {
        self.0.retryable
    }

    /// The scope that doomed the transaction first, if one did.
    pub fn doomed_by(&self) -> Option<Site> {
        self.0.doomed_by
    }

    /// Finds the transaction error that `error` is or wraps, such as inside a driver's error.
    ///
    /// It follows `source`, so it cannot see one that is directly under `#[error(transparent)]`.
    ///
    /// ```
    /// use txn_core::{BoxError, Error, ErrorKind, Mode, Scope};
    ///
    /// let error = Scope::new(Mode::Mandatory).run(|| Ok::<_, BoxError>(())).unwrap_err();
    /// assert_eq!(Error::find(&*error).map(Error::kind), Some(ErrorKind::NoTransaction));
    /// ```
    pub fn find<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Error> {
        std::iter::successors(Some(error), |&error| error.source())
            .find_map(|error| error.downcast_ref())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

/// An error type that can report a failed transaction.
///
/// Every type with `From<txn_core::Error>` has it. Adapters add their driver's error, which the
/// orphan rule keeps from having `From`, under a `Marker` type of their own. The compiler infers
/// the marker. For any other type, give the attribute a `map_err`.
///
/// ```
/// #[derive(Debug)]
/// enum ShopError {
///     Transaction(txn_core::Error),
/// }
///
/// impl From<txn_core::Error> for ShopError {
///     fn from(error: txn_core::Error) -> ShopError {
///         ShopError::Transaction(error)
///     }
/// }
///
/// #[txn_core::transactional(mandatory)]
/// fn reserve() -> Result<(), ShopError> {
///     Ok(())
/// }
///
/// assert!(matches!(reserve(), Err(ShopError::Transaction(_))));
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot report a failed transaction",
    label = "needs `From<txn_core::Error>`",
    note = "add a variant such as `Transaction(#[from] txn_core::Error)` to the error type",
    note = "if the type is from another crate, name a conversion: `#[transactional(map_err = FUNCTION)]`"
)]
pub trait FromError<Marker> {
    /// Converts the error.
    fn from_error(error: Error) -> Self;
}

#[diagnostic::do_not_recommend]
impl<E: From<Error>> FromError<Error> for E {
    fn from_error(error: Error) -> E {
        E::from(error)
    }
}
