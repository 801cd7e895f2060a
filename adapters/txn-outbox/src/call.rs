//! Work that sync and async code can both wait for, and the runtime that it needs.

use std::pin::Pin;
use std::task::{Context, Poll};

use txn_core::adapter::{block_on, spawn_thread};
use txn_core::participant::BoxFuture;
use txn_core::{Error, Transaction};

/// A call that has not run yet. Await it, or [`wait`](Self::wait) for it in sync code.
#[must_use = "await it, or call `wait`"]
pub struct Call<T> {
    work: BoxFuture<'static, Result<T, Error>>,
    runtime: Runtime,
}

impl<T: 'static> Call<T> {
    pub(crate) fn new(
        runtime: &Runtime,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Call<T> {
        Call {
            work: Box::pin(where_it_is_made(work)),
            runtime: runtime.unless_in_another(),
        }
    }

    /// Blocks until it is done. Not for async code, whose runtime it may need.
    pub fn wait(self) -> Result<T, Error> {
        self.runtime.block_on(self.work)
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.work.as_mut().poll(cx)
    }
}

impl<T> std::fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}

/// Keeps `work` in the transaction that it is made in.
pub(crate) fn where_it_is_made<T>(
    work: impl Future<Output = Result<T, Error>>,
) -> impl Future<Output = Result<T, Error>> {
    let made_in = Transaction::current();
    async {
        Transaction::check_future(made_in)?;
        work.await
    }
}

/// The tokio runtime, if there is one.
#[derive(Clone, Default)]
pub(crate) struct Runtime(#[cfg(feature = "tokio")] Option<tokio::runtime::Handle>);

impl Runtime {
    /// The calling code's runtime, or else this one.
    pub fn unless_in_another(&self) -> Runtime {
        #[cfg(feature = "tokio")]
        if let Ok(current) = tokio::runtime::Handle::try_current() {
            return Runtime(Some(current));
        }
        self.clone()
    }

    fn block_on<F: Future>(&self, work: F) -> F::Output {
        #[cfg(feature = "tokio")]
        let _entered = self.0.as_ref().map(tokio::runtime::Handle::enter);
        block_on(work)
    }

    /// Runs `work` as a task, or on a thread of its own if it `blocks` or there is no runtime.
    pub fn spawn(&self, blocks: bool, work: impl Future<Output = ()> + Send + 'static) {
        match (blocks, self.clone()) {
            #[cfg(feature = "tokio")]
            (false, Runtime(Some(runtime))) => drop(runtime.spawn(work)),
            (_, runtime) => spawn_thread(Box::pin(async move { runtime.block_on(work) })),
        }
    }
}
