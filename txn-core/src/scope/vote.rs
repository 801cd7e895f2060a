//! How a scope's result, and its body's own calls, become a vote.

use super::ambient;
use super::context::{ManualVote, Role};
use crate::support::{Error, errors, report};

/// How a body ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exit {
    Ok,
    /// With an error that `commit_on` accepts.
    AcceptedErr,
    Err,
    Panicked,
    Dropped,
    /// A `TransactionScope` was dropped without `complete`.
    Incomplete,
}

impl Exit {
    #[inline]
    pub fn of<T, E>(result: &Result<T, E>, commit_on: &impl CommitOn<E>) -> Exit {
        match result {
            Ok(_) => Exit::Ok,
            Err(error) if commit_on.accepts(error) => Exit::AcceptedErr,
            Err(_) => Exit::Err,
        }
    }

    /// Continues a sentence about the scope, if this exit votes to abort.
    pub fn failure(self) -> Option<&'static str> {
        match self {
            Exit::Ok | Exit::AcceptedErr => None,
            Exit::Err => Some("returned an error"),
            Exit::Panicked => Some("panicked"),
            Exit::Dropped => Some("was dropped before it finished"),
            Exit::Incomplete => Some("ended without `complete()`"),
        }
    }
}

/// The rule given to [`Scope::commit_on`](crate::Scope::commit_on): any `Fn(&E) -> bool`, or `()`
/// for none. It is sealed.
pub trait CommitOn<E>: sealed::Rule<E> {}

impl<E, R: sealed::Rule<E>> CommitOn<E> for R {}

mod sealed {
    pub trait Rule<E> {
        fn accepts(&self, error: &E) -> bool;
    }

    impl<E> Rule<E> for () {
        #[inline]
        fn accepts(&self, _: &E) -> bool {
            false
        }
    }

    impl<E, F: Fn(&E) -> bool> Rule<E> for F {
        fn accepts(&self, error: &E) -> bool {
            self(error)
        }
    }
}

/// Votes to commit the current `manual` scope, provided that it then returns `Ok`.
///
/// ```
/// use txn_core::{Error, ErrorKind, Scope};
///
/// let silent = Scope::default().manual().run(|| Ok::<_, Error>(()));
/// assert_eq!(silent.unwrap_err().kind(), ErrorKind::NoVote);
///
/// Scope::default().manual().run(|| {
///     txn_core::set_complete();
///     Ok::<_, Error>(())
/// })?;
/// # Ok::<(), Error>(())
/// ```
pub fn set_complete() {
    ambient::with(|ambient| {
        if ambient.in_transaction() && ambient.frame.get().vote == ManualVote::None {
            ambient.update_frame(|frame| frame.vote = ManualVote::Complete);
        }
    });
}

/// Votes to roll back, for good.
///
/// A root or `nested` scope that calls it rolls back and returns its own value: a dry run. A
/// joined scope dooms the transaction. With no transaction there is nothing to roll back, which
/// is [reported](crate::observer::Observer::error).
///
/// ```
/// use txn_core::{Error, Scope, TxCell};
///
/// let stock = TxCell::new(9);
/// let would_be_left = Scope::default().run(|| {
///     txn_core::set_abort();
///     stock.set(7)?;
///     stock.get()
/// })?;
/// assert_eq!((would_be_left, stock.get()?), (7, 9));
/// # Ok::<(), Error>(())
/// ```
#[track_caller]
pub fn set_abort() {
    let caller = std::panic::Location::caller();
    ambient::with(|ambient| {
        if !ambient.in_transaction() {
            return report(&errors::nothing_to_abort(caller));
        }
        ambient.update_frame(|frame| frame.vote = ManualVote::Abort);
        let frame = ambient.frame.get();
        if frame.role == Role::Joined {
            let doom = Error::doomed(frame.site, "called `set_abort`", None);
            ambient.share().doom(ambient.header.get().level, doom);
        }
    });
}
