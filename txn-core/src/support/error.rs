//! The one error type, and its conversion into the caller's.

use std::cell::Cell;
use std::error::Error as StdError;
use std::fmt;
use std::sync::{Arc, OnceLock};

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
    /// A serialization failure, deadlock or busy database. A weaker `isolation` may avoid it.
    /// `retry` runs the body again, and repeats its outside effects.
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
    /// The key of a `once` call has been used for another request.
    KeyReused,
    /// A participant lacks a capability, such as savepoints.
    Unsupported,
    /// A database or another resource failed.
    Resource,
}

/// A failure of a transaction, as opposed to one of the application.
///
/// `{}` prints what happened, its cause and the remedy. `{:#}` adds the cause's own causes, each
/// once. So that a reporter such as `anyhow` does not print it all again, [`source`](StdError::source)
/// leaves out a cause that is only text, and one that is an `Error` prints only its kind there. A
/// cause of any other type stays in the chain, where you can downcast it.
///
/// ```
/// use txn_core::{Error, ErrorKind, Mode, Scope};
///
/// let result: Result<(), Error> = Scope::new(Mode::Mandatory).run(|| Ok(()));
/// assert_eq!(result.unwrap_err().kind(), ErrorKind::NoTransaction);
/// ```
#[derive(Clone)]
pub struct Error(Arc<Details>);

#[derive(Clone)]
struct Details {
    kind: ErrorKind,
    message: String,
    source: Option<Arc<dyn StdError + Send + Sync>>,
    doomed_by: Option<Site>,
    retryable: bool,
    /// A scope's body failed, and the scope could not read its error or panic.
    awaits_cause: bool,
    /// What [`Error::as_source`] gives.
    brief: OnceLock<Error>,
}

thread_local! {
    /// Set while [`Error::find`] asks for one source. A transparent wrapper forwards nothing but
    /// `Display` and `source`, so this is the only way to ask the error inside it for itself.
    static IS_SOUGHT: Cell<bool> = const { Cell::new(false) };
}

impl Error {
    /// An error for a participant or adapter to report. The message should name cause and remedy.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Error {
        Error::build(kind, message.into(), None, None)
    }

    /// Like [`new`](Self::new), with `cause` as the source and its text after the message.
    pub fn with_cause(kind: ErrorKind, message: &str, cause: impl Into<BoxError>) -> Error {
        let cause = cause.into();
        let message = format!("{message}: {}", text_of(&cause));
        Error::build(kind, message, Some(cause), None)
    }

    /// The error that a doomed scope ends with. `deed` continues a sentence about `site`.
    pub(crate) fn doomed(site: Site, deed: &str, cause: Option<BoxError>) -> Error {
        let message = match &cause {
            Some(cause) => format!("rolled back because {site} {deed}: {}", text_of(cause)),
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

    /// [`doomed`](Self::doomed), for a failure whose cause may follow.
    pub(crate) fn doomed_without_cause(site: Site, deed: &str) -> Error {
        let mut error = Error::doomed(site, deed, None);
        Arc::make_mut(&mut error.0).awaits_cause = true;
        error
    }

    pub(crate) fn awaits_cause(&self) -> bool {
        self.0.awaits_cause
    }

    /// The same error, with `rest` after its message.
    pub(crate) fn continued(&self, rest: &str) -> Error {
        self.reworded(format!("{self}{rest}"))
    }

    fn reworded(&self, message: String) -> Error {
        Error(Arc::new(Details {
            message,
            awaits_cause: false,
            brief: OnceLock::new(),
            ..Details::clone(&self.0)
        }))
    }

    /// `message` has the text of `cause` already.
    #[cold]
    fn build(kind: ErrorKind, message: String, cause: Option<BoxError>, by: Option<Site>) -> Error {
        let inner = cause.as_deref().and_then(|cause| Error::find(cause));
        let inherits = kind != ErrorKind::InDoubt && inner.is_some_and(Error::is_retryable);
        Error(Arc::new(Details {
            kind,
            message,
            retryable: kind == ErrorKind::Conflict || inherits,
            source: cause.filter(|it| !is_only_text(&**it)).map(Arc::from),
            doomed_by: by,
            awaits_cause: false,
            brief: OnceLock::new(),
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
    /// It follows `source`, and also sees through wrappers that hide their payload from it:
    /// `#[error(transparent)]`, `io::Error`, `Box` and `Arc`.
    ///
    /// ```
    /// use txn_core::{BoxError, Error, ErrorKind, Mode, Scope};
    ///
    /// let error = Scope::new(Mode::Mandatory).run(|| Ok::<_, BoxError>(())).unwrap_err();
    /// assert_eq!(Error::find(&*error).map(Error::kind), Some(ErrorKind::NoTransaction));
    /// ```
    pub fn find<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Error> {
        std::iter::successors(Some(error), |&error| source_or_payload(error))
            .find_map(|error| error.downcast_ref())
    }

    /// What `source` should return in a wrapper that prints this error's text itself. It has the
    /// same kind and source, and prints only the kind, so a chain has the text once. On the wrapper,
    /// [`find`](Self::find) still gives the whole error.
    ///
    /// ```
    /// use txn_core::{Error, ErrorKind};
    ///
    /// let error = Error::new(ErrorKind::TimedOut, "too slow");
    /// assert_eq!(error.as_source().to_string(), "TimedOut");
    /// ```
    pub fn as_source(&self) -> &(dyn StdError + 'static) {
        if IS_SOUGHT.take() {
            return self;
        }
        (self.0.brief).get_or_init(|| self.reworded(format!("{:?}", self.kind())))
    }
}

fn source_or_payload<'a>(
    error: &'a (dyn StdError + 'static),
) -> Option<&'a (dyn StdError + 'static)> {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_SOUGHT.set(self.0);
        }
    }
    let _restore = Restore(IS_SOUGHT.replace(true));
    error.source()
}

/// A cause may keep its full text for `{:#}`, so that it is brief as a source.
fn text_of(cause: &BoxError) -> String {
    match cause.is::<Error>() {
        true => cause.to_string(),
        false => format!("{cause:#}"),
    }
}

/// Whether it was made from a string. That type is private to `std`, and known only by its `Debug`.
fn is_only_text(error: &dyn StdError) -> bool {
    error.source().is_none() && format!("{error:?}") == format!("{:?}", error.to_string())
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        // Taken, so that a wrapper which walks the chain itself does not go round for ever.
        if IS_SOUGHT.take() {
            return Some(self);
        }
        let source = self.0.source.as_deref()?;
        Some(source.downcast_ref().map_or(source, Error::as_source))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !f.alternate() {
            return f.write_str(&self.0.message);
        }
        let mut text = self.0.message.clone();
        for cause in std::iter::successors(self.source(), |&cause| cause.source()) {
            let own = cause.to_string();
            // Many errors print their source themselves, as this one does.
            let is_brief = |it: &Error| own == format!("{:?}", it.kind());
            if !text.contains(&own) && !cause.downcast_ref().is_some_and(is_brief) {
                text = format!("{text}: {own}");
            }
        }
        f.write_str(&text)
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
