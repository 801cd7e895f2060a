//! Calls that take effect once for each key.

use std::future::{poll_fn, ready};
use std::pin::pin;
use std::time::{Duration, Instant};

use crate::retry::{Attempts, backoff};
use crate::scope::Scope;
use crate::scope::ambient;
use crate::scope::context::Role;
use crate::scope::verdict::Attempt;
use crate::scope::vote::set_complete;
use crate::state::Transaction;
use crate::support::{BoxFuture, Error, FromError, block_on, errors, sleep};

/// How long a root starts over while another call has its key.
const PATIENCE: Duration = Duration::from_secs(300);

/// The key of a call whose result is a `T`, and the place where both are kept. `txn-once` has one
/// for SQL databases.
#[diagnostic::on_unimplemented(
    message = "`once` cannot store a `{T}` under a `{Self}`",
    label = "needs a key from `txn_once::Keys::of`, and a result that is `Serialize` and `DeserializeOwned`"
)]
pub trait Once<T>: Send + Sync + 'static {
    /// Whether its futures block their thread, so that sync code can use it.
    fn is_blocking(&self) -> bool;

    /// Takes the key in the current transaction, after waiting for any other that has it. Gives the
    /// stored result if there is one. A root starts over after an error that is retryable.
    fn claim(&self, is_root: bool) -> BoxFuture<'_, Result<Option<T>, Error>>;

    /// Stores the result under the key that [`claim`](Self::claim) has taken.
    fn store<'a>(&'a self, result: &T) -> BoxFuture<'a, Result<(), Error>>;

    /// Awaited if the outcome of `transaction`, which has stored a result, is in doubt. It says
    /// whether that has committed, and `Some(false)` must mean that it never will.
    fn has_committed(&self, transaction: &Transaction) -> BoxFuture<'static, Option<bool>>;
}

/// A [`Scope`] whose body runs at most once to a commit, for its key. Made by [`Scope::once`].
#[must_use = "a scope does nothing until `run` or `run_async` is called"]
pub struct OnceScope<T> {
    scope: Scope,
    key: Box<dyn Once<T>>,
}

/// The same, with [`retry`](OnceScope::retry).
#[must_use = "a scope does nothing until `run` or `run_async` is called"]
pub struct RetryingOnceScope<T>(OnceAttempts<T>);

/// [`Attempts`] with a key.
pub struct OnceAttempts<T> {
    attempts: Attempts<()>,
    key: Box<dyn Once<T>>,
}

impl Scope {
    /// Stores `key` and the body's `Ok` value with its work. A later call with that key gets the value,
    /// and runs no body. Give it after the other options, and before `retry`.
    pub fn once<T>(self, key: impl Once<T>) -> OnceScope<T> {
        let key = Box::new(key);
        OnceScope { scope: self, key }
    }
}

impl<T: 'static> OnceScope<T> {
    /// Like [`Scope::retry`].
    pub fn retry(self, retries: u32) -> RetryingOnceScope<T> {
        RetryingOnceScope(OnceAttempts::new(self, retries))
    }

    /// Like [`Scope::run`].
    pub fn run<E: FromError<M>, M>(self, body: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        attempt(self.scope, &*self.key, body).result
    }

    /// Like [`Scope::run_async`].
    pub fn run_async<E: FromError<M>, M, F>(self, body: F) -> impl Future<Output = Result<T, E>>
    where
        F: Future<Output = Result<T, E>>,
    {
        let body = Box::pin(body);
        async move { attempt_async(self.scope, &*self.key, body).await.result }
    }
}

impl<T: 'static> RetryingOnceScope<T> {
    /// Like [`RetryingScope::run`](crate::RetryingScope::run).
    pub fn run<E: FromError<M>, M>(
        mut self,
        mut body: impl FnMut() -> Result<T, E>,
    ) -> Result<T, E> {
        loop {
            if let Some(result) = self.0.run(&mut body) {
                return result;
            }
        }
    }

    /// Like [`RetryingScope::run_async`](crate::RetryingScope::run_async).
    pub async fn run_async<E: FromError<M>, M, F>(
        mut self,
        mut body: impl FnMut() -> F,
    ) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
    {
        loop {
            if let Some(result) = self.0.run_async(async { body().await }).await {
                return result;
            }
        }
    }
}

impl<T: 'static> OnceAttempts<T> {
    /// Allows `retries` attempts after the first.
    pub fn new(OnceScope { scope, key }: OnceScope<T>, retries: u32) -> OnceAttempts<T> {
        let attempts = Attempts::new(scope, retries);
        OnceAttempts { attempts, key }
    }

    /// Like [`Attempts::run`].
    pub fn run<E: FromError<M>, M>(
        &mut self,
        body: impl FnOnce() -> Result<T, E>,
    ) -> Option<Result<T, E>> {
        let attempt = attempt(self.attempts.scope, &*self.key, body);
        self.attempts
            .conclude(attempt)
            .map_err(std::thread::sleep)
            .ok()
    }

    /// Like [`Attempts::run_async`].
    pub async fn run_async<E: FromError<M>, M, F>(&mut self, body: F) -> Option<Result<T, E>>
    where
        F: Future<Output = Result<T, E>>,
    {
        let attempt = attempt_async(self.attempts.scope, &*self.key, Box::pin(body)).await;
        let pause = match self.attempts.conclude(attempt) {
            Ok(result) => return Some(result),
            Err(pause) => pause,
        };
        sleep(pause).await;
        None
    }
}

fn attempt<T: 'static, E: FromError<M>, M>(
    scope: Scope,
    key: &dyn Once<T>,
    body: impl FnOnce() -> Result<T, E>,
) -> Attempt<T, E> {
    let (mut call, mut body) = (Call::new(scope), Some(body));
    loop {
        let attempt = call.scope().attempt(|| {
            if !key.is_blocking() {
                return Err(E::from_error(errors::once_would_block()));
            }
            if let Some(stored) = block_on(call.claim(key)).map_err(E::from_error)? {
                return Ok(stored);
            }
            let value = body
                .take()
                .ok_or_else(|| E::from_error(errors::no_transaction()))?()?;
            block_on(store(key, key.store(&value), call.is_root)).map_err(E::from_error)?;
            Ok(value)
        });
        match call.pause_before_restart(attempt.retryable, body.is_some()) {
            Some(pause) => std::thread::sleep(pause),
            None => return attempt,
        }
    }
}

async fn attempt_async<T: 'static, E: FromError<M>, M>(
    scope: Scope,
    key: &dyn Once<T>,
    body: impl Future<Output = Result<T, E>>,
) -> Attempt<T, E> {
    let (mut call, mut body) = (Call::new(scope), Some(body));
    loop {
        let attempt = {
            let mut running = pin!(call.scope().run_async(async {
                if let Some(stored) = call.claim(key).await.map_err(E::from_error)? {
                    return Ok(stored);
                }
                let body = body
                    .take()
                    .ok_or_else(|| E::from_error(errors::no_transaction()))?;
                let value = body.await?;
                let stored = key.store(&value);
                store(key, stored, call.is_root)
                    .await
                    .map_err(E::from_error)?;
                Ok(value)
            }));
            poll_fn(|cx| running.as_mut().poll_attempt(cx)).await
        };
        let Some(pause) = call.pause_before_restart(attempt.retryable, body.is_some()) else {
            return attempt;
        };
        drop(attempt);
        sleep(pause).await;
    }
}

async fn store<T: 'static>(
    key: &dyn Once<T>,
    stored: BoxFuture<'_, Result<(), Error>>,
    is_root: bool,
) -> Result<(), Error> {
    stored.await?;
    if is_root {
        let transaction = Transaction::require()?;
        let witness = key.has_committed(&transaction);
        transaction.shared.state().witness = Some(witness);
    }
    Ok(())
}

/// One attempt, which may take several transactions to get its key. Waiting for a duplicate can cost a
/// transaction its snapshot or a deadlock, and until the body has started that is no loss.
struct Call {
    scope: Scope,
    since: Instant,
    restarts: u32,
    is_root: bool,
    has_lost_a_race: bool,
}

impl Call {
    fn new(scope: Scope) -> Call {
        Call {
            scope,
            since: Instant::now(),
            restarts: 0,
            is_root: false,
            has_lost_a_race: false,
        }
    }

    /// Its timeout covers all of its transactions.
    fn scope(&self) -> Scope {
        match self.scope.options.limit(true).filter(|_| self.restarts > 0) {
            Some(limit) => self
                .scope
                .timeout(limit.saturating_sub(self.since.elapsed())),
            None => self.scope,
        }
    }

    async fn claim<T: 'static>(&mut self, key: &dyn Once<T>) -> Result<Option<T>, Error> {
        let transaction = Transaction::current().ok_or_else(errors::once_without_transaction)?;
        if transaction.is_read_only() {
            return Err(errors::once_without_writes());
        }
        self.is_root = ambient::with(|it| it.frame.get().role) == Role::Root;
        let claimed = key.claim(self.is_root).await;
        self.has_lost_a_race = claimed.as_ref().is_err_and(Error::is_retryable);
        if let Ok(Some(_)) = claimed {
            // No body will vote.
            set_complete();
            if self.is_root {
                // The call has taken effect, whatever becomes of this commit.
                transaction.shared.state().witness = Some(Box::pin(ready(Some(true))));
            }
        }
        claimed
    }

    fn pause_before_restart(&mut self, is_retryable: bool, is_unstarted: bool) -> Option<Duration> {
        let has_lost = std::mem::take(&mut self.has_lost_a_race) || is_retryable;
        self.restarts += 1;
        (has_lost && self.is_root && is_unstarted && self.since.elapsed() < PATIENCE)
            .then(|| backoff(self.restarts))
    }
}

crate::__debug!(OnceScope<T> { scope });

crate::__debug!(RetryingOnceScope<T>);
