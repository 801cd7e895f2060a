//! Running a root again after a conflict.

use std::hash::{BuildHasher, RandomState};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;

use crate::observer::{self, Event};
use crate::scope::Scope;
use crate::scope::future::ScopeFuture;
use crate::scope::verdict::Attempt;
use crate::scope::vote::CommitOn;
use crate::support::{FromError, Site, Sleep, sleep};

/// A [`Scope`] whose body may run more than once. Made by [`Scope::retry`].
///
/// ```
/// use txn_core::{Error, ErrorKind, Scope, Transaction};
///
/// let attempt = Scope::default().retry(3).run(|| {
///     let transaction = Transaction::require()?;
///     if transaction.attempt() == 1 {
///         transaction.abort(Error::new(ErrorKind::Conflict, "someone else was faster"));
///     }
///     Ok::<_, Error>(transaction.attempt())
/// })?;
/// assert_eq!(attempt, 2);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a scope does nothing until `run` or `run_async` is called"]
pub struct RetryingScope<C = ()>(Attempts<C>);

impl<C> Scope<C> {
    /// Runs the body up to `retries` more times after a conflict, if this scope begins the
    /// transaction. Give it after the other options.
    pub fn retry(self, retries: u32) -> RetryingScope<C> {
        RetryingScope(Attempts::new(self, retries))
    }
}

impl<C> RetryingScope<C> {
    /// Like [`Scope::run`], calling `body` once for each attempt.
    pub fn run<T, E, M>(mut self, mut body: impl FnMut() -> Result<T, E>) -> Result<T, E>
    where
        E: FromError<M>, // Cannot be inferred? End the body with `Ok::<_, YourError>(value)`.
        C: CommitOn<E> + Clone,
    {
        loop {
            if let Some(result) = self.0.run(&mut body) {
                return result;
            }
        }
    }

    /// Like [`Scope::run_async`], calling `body` inside the scope for each attempt's future.
    pub async fn run_async<T, E, M, F>(mut self, mut body: impl FnMut() -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: FromError<M>, // Cannot be inferred? End the body with `Ok::<_, YourError>(value)`.
        C: CommitOn<E> + Clone,
    {
        loop {
            if let Some(result) = self.0.run_async(async { body().await }).await {
                return result;
            }
        }
    }
}

/// The attempts of one call. Each `run` gives `None` when the caller should make another.
#[derive(Clone, Debug)]
pub struct Attempts<C> {
    pub(crate) scope: Scope<C>,
    retries: u32,
}

impl<C> Attempts<C> {
    /// Allows `retries` attempts after the first.
    pub fn new(scope: Scope<C>, retries: u32) -> Attempts<C> {
        Attempts { scope, retries }
    }

    /// Makes one attempt, and waits for the backoff if another is due.
    pub fn run<T, E, M>(&mut self, body: impl FnOnce() -> Result<T, E>) -> Option<Result<T, E>>
    where
        E: FromError<M>,
        C: CommitOn<E> + Clone,
    {
        let attempt = self.scope.clone().attempt(body);
        self.conclude(attempt).map_err(std::thread::sleep).ok()
    }

    /// Gives the call's result, or else the pause before its next attempt.
    pub(crate) fn conclude<T, E>(
        &mut self,
        attempt: Attempt<T, E>,
    ) -> Result<Result<T, E>, Duration> {
        let Some(made) = self.count_attempt().filter(|_| attempt.retryable) else {
            return Ok(attempt.result);
        };
        drop(attempt);
        Err(announce_retry(self.scope.options.site, made))
    }

    /// [`run`](Self::run) for a future.
    pub fn run_async<T, E, M, F>(&mut self, body: F) -> AttemptFuture<F, C, M>
    where
        F: Future<Output = Result<T, E>>,
        E: FromError<M>,
        C: CommitOn<E> + Clone,
    {
        AttemptFuture {
            scope: self.scope.clone().run_async(body),
            made: self.count_attempt(),
            site: self.scope.options.site,
            pause: None,
        }
    }

    /// The number of attempts so far, if another may follow.
    fn count_attempt(&mut self) -> Option<u32> {
        let made = self.scope.options.attempt;
        self.scope.options.attempt = made.saturating_add(1);
        (made <= self.retries).then_some(made)
    }
}

pin_project! {
    /// The future of [`Attempts::run_async`].
    #[must_use = "futures do nothing unless polled"]
    pub struct AttemptFuture<F, C, M> where F: Future {
        #[pin]
        scope: ScopeFuture<F, C, M>,
        made: Option<u32>,
        site: Site,
        pause: Option<Box<Sleep>>,
    }
}

impl<T, E, F, C, M> Future for AttemptFuture<F, C, M>
where
    F: Future<Output = Result<T, E>>,
    E: FromError<M>,
    C: CommitOn<E>,
{
    type Output = Option<Result<T, E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let pause = match this.pause {
            Some(pause) => pause,
            None => {
                let attempt = ready!(this.scope.poll_attempt(cx));
                let Some(made) = this.made.filter(|_| attempt.retryable) else {
                    return Poll::Ready(Some(attempt.result));
                };
                (this.pause).insert(Box::new(sleep(announce_retry(*this.site, made))))
            }
        };
        Pin::new(&mut **pause).poll(cx).map(|()| None)
    }
}

/// Gives the time to wait first.
fn announce_retry(root: Site, attempt: u32) -> Duration {
    observer::emit(|| Event::Retrying { root, attempt });
    backoff(attempt)
}

/// A random time below a bound that starts at 4 ms and doubles up to about half a second. The
/// randomness keeps the losers of one conflict from meeting again.
pub(crate) fn backoff(attempts_made: u32) -> Duration {
    let bound = 2_000_u64 << attempts_made.min(8);
    Duration::from_micros(RandomState::new().hash_one(attempts_made) % bound)
}
