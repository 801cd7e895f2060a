//! Work that sync and async code can both wait for.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use txn_core::participant::BoxFuture;
use txn_core::{Error, Transaction};

use crate::support::{self, Runtime};

/// A call that has not run yet. Await it, or [`wait`](Self::wait) for it in sync code.
#[must_use = "await it, or call `wait`"]
pub struct Call<T> {
    work: BoxFuture<'static, Result<T, Error>>,
    runtime: Runtime,
}

impl<T: 'static> Call<T> {
    #[doc(hidden)]
    pub fn new(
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
        self.runtime
            .enter(|| txn_core::adapter::block_on(self.work))
    }
}

impl<T> Future for Call<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.work.as_mut().poll(cx)
    }
}

txn_core::__debug!(Call<T>);

/// Keeps `work` in the transaction that it is made in.
pub fn where_it_is_made<T>(
    work: impl Future<Output = Result<T, Error>>,
) -> impl Future<Output = Result<T, Error>> {
    let made_in = Transaction::current();
    async {
        Transaction::check_future(made_in)?;
        work.await
    }
}

/// Gives up on `work` when `stop` completes.
pub fn unless<W: Future>(stop: impl Future, work: W) -> impl Future<Output = Option<W::Output>> {
    support::until(stop.map(drop), work)
}

/// Gives up on `work` once `limit` has passed from now.
pub fn within<W: Future>(limit: Duration, work: W) -> impl Future<Output = Option<W::Output>> {
    support::within(limit, work)
}

/// Runs `work` on this thread, where nothing that the application does can hold up its I/O.
pub fn block_on_own_runtime<W: Future>(work: W) -> std::io::Result<W::Output> {
    #[cfg(feature = "tokio")]
    let output = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work);
    #[cfg(not(feature = "tokio"))]
    let output = txn_core::adapter::block_on(work);
    Ok(output)
}
