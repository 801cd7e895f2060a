//! The ambient transaction and the scopes that change it: modes, votes, hooks and dependents.
//!
//! The attributes expand to [`Scope`]. [`entered`] applies the mode table and casts the vote, and
//! [`ending`] carries it out. Each form ([`call`], [`poll`], [`guard`]) drives those two.

pub(crate) mod ambient;
mod call;
pub(crate) mod connections;
pub(crate) mod context;
mod current;
pub(crate) mod dependent;
mod ending;
pub(crate) mod entered;
pub(crate) mod factory;
pub(crate) mod future;
pub(crate) mod guard;
pub(crate) mod hooks;
pub(crate) mod locals;
pub(crate) mod open_transaction;
mod poll;
mod quick;
pub(crate) mod verdict;
pub(crate) mod vote;

use std::time::Duration;

use self::call::Call;
use self::future::ScopeFuture;
use self::verdict::{Attempt, Verdict};
use self::vote::{CommitOn, Exit};
use crate::support::site::FunctionSite;
use crate::support::{FromError, Isolation, Mode, Options, Site};

/// A mode and its options, ready to run a closure or a future, or to become a guard. It does what
/// [`#[transactional]`](macro@crate::transactional) does, and the options mean the same.
///
/// ```
/// use std::time::Duration;
/// use txn_core::{Error, Isolation, Mode, Scope, Transaction};
///
/// let level = Scope::new(Mode::RequiresNew)
///     .isolation(Isolation::ReadCommitted)
///     .timeout(Duration::from_secs(5))
///     .run(|| Ok::<_, Error>(Transaction::require()?.isolation()))?;
/// assert_eq!(level, Isolation::ReadCommitted);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use = "a scope does nothing until `run`, `run_async` or `begin` is called"]
pub struct Scope<C = ()> {
    pub(crate) options: Options,
    commit_on: C,
}

impl Scope {
    /// A scope with no options.
    #[track_caller]
    pub const fn new(mode: Mode) -> Scope {
        Scope::at(mode, Site::caller())
    }

    #[doc(hidden)]
    #[inline]
    pub const fn __at(mode: Mode, site: &'static FunctionSite) -> Scope {
        Scope::at(mode, Site::of(site))
    }

    #[inline]
    const fn at(mode: Mode, site: Site) -> Scope {
        Scope {
            options: Options::new(mode, site),
            commit_on: (),
        }
    }

    /// Commits on the errors that `accepts` picks, and still returns the error.
    ///
    /// ```
    /// use txn_core::{BoxError, Scope, TxCell};
    ///
    /// let tries = TxCell::new(0);
    /// let is_a_typo = |error: &BoxError| error.is::<std::num::ParseIntError>();
    /// let result = Scope::default().commit_on(is_a_typo).run(|| {
    ///     tries.set(1)?;
    ///     Ok::<u32, BoxError>("twelve".parse()?)
    /// });
    /// assert!(result.is_err());
    /// assert_eq!(tries.get()?, 1);
    /// # Ok::<(), txn_core::Error>(())
    /// ```
    pub fn commit_on<F>(self, accepts: F) -> Scope<F> {
        Scope {
            options: self.options,
            commit_on: accepts,
        }
    }
}

impl Default for Scope {
    /// A `required` scope.
    #[track_caller]
    fn default() -> Scope {
        Scope::new(Mode::Required)
    }
}

impl<C> Scope<C> {
    /// The level to begin at. A scope that joins fails if the transaction's level is weaker.
    pub const fn isolation(mut self, isolation: Isolation) -> Self {
        self.options.isolation = Some(isolation);
        self
    }

    /// Has the database refuse writes, if this scope begins the transaction.
    pub const fn read_only(mut self) -> Self {
        self.options.read_only = true;
        self
    }

    /// Rolls back and fails with `TimedOut` if the scope takes longer. A scope that would run with
    /// no transaction fails with `Misuse` instead of ignoring it.
    pub const fn timeout(mut self, limit: Duration) -> Self {
        self.options.timeout = Some(limit);
        self
    }

    /// Commits only if the body calls [`set_complete`](crate::set_complete).
    pub const fn manual(mut self) -> Self {
        self.options.manual = true;
        self
    }

    /// Runs `body` in the scope. `Ok` votes to commit; `Err` and a panic vote to abort.
    ///
    /// If the compiler says "type annotations needed", end the body with `Ok::<_, YourError>(value)`.
    /// A `?` both inside the body and after the call leaves nothing to infer the error type from.
    // The compiler quotes the line of the `FromError` bound, so its comment is part of that message.
    #[inline]
    pub fn run<T, E, M>(self, body: impl FnOnce() -> Result<T, E>) -> Result<T, E>
    where
        E: FromError<M>, // Cannot be inferred? End the body with `Ok::<_, YourError>(value)`.
        C: CommitOn<E>,
    {
        self.attempt(body).result
    }

    /// Runs `body` in the scope, which opens at the first poll. Dropping the future votes to abort.
    ///
    /// If the compiler says "type annotations needed", end the body with `Ok::<_, YourError>(value)`.
    ///
    /// ```
    /// use txn_core::{Error, Scope, TxCell};
    ///
    /// # txn_core::adapter::block_on(async {
    /// let count = TxCell::new(0);
    /// Scope::default().run_async(async { count.set(1) }).await?;
    /// assert_eq!(count.get()?, 1);
    /// # Ok::<(), Error>(()) }).unwrap();
    /// ```
    #[inline]
    pub fn run_async<T, E, M, F>(self, body: F) -> ScopeFuture<F, C, M>
    where
        F: Future<Output = Result<T, E>>,
        E: FromError<M>, // Cannot be inferred? End the body with `Ok::<_, YourError>(value)`.
        C: CommitOn<E>,
    {
        ScopeFuture::new(self.options, self.commit_on, body)
    }

    #[inline]
    pub(crate) fn attempt<T, E, M>(self, body: impl FnOnce() -> Result<T, E>) -> Attempt<T, E>
    where
        E: FromError<M>,
        C: CommitOn<E>,
    {
        // Leaving empties it, so it needs no destructor.
        let mut full = std::mem::ManuallyDrop::new(None);
        match Call::enter(self.options, &mut full) {
            Ok(call) => {
                let result = body();
                call.leave(Exit::of(&result, &self.commit_on))
                    .apply(Some(result))
            }
            Err(refusal) => Verdict::new(Some(refusal)).apply(None),
        }
    }
}
