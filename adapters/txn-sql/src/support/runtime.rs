//! Where background work runs, and waiting with a limit.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;
use txn_core::adapter::{self, Sleep};
use txn_core::participant::BoxFuture;

/// How long clean-up may wait for the database before the connection is closed instead.
pub(crate) const CLEANUP_LIMIT: Duration = Duration::from_secs(5);

/// The runtime that a connection belongs to. Clean-up may start from a timer or a destructor,
/// where no runtime is current.
#[derive(Clone, Debug)]
pub struct Runtime {
    blocking: bool,
    #[cfg(feature = "tokio")]
    tokio: Option<tokio::runtime::Handle>,
}

impl Runtime {
    /// That of the calling code, unless the work is `blocking`.
    pub fn current(blocking: bool) -> Runtime {
        Runtime {
            blocking,
            #[cfg(feature = "tokio")]
            tokio: (!blocking)
                .then(tokio::runtime::Handle::try_current)
                .and_then(Result::ok),
        }
    }

    /// The current runtime, or this one if sync code is calling from outside any.
    pub fn unless_in_another(&self) -> Runtime {
        let current = Runtime::current(self.blocking);
        #[cfg(feature = "tokio")]
        if current.tokio.is_none() {
            return self.clone();
        }
        current
    }

    /// Makes it the current one during `call`.
    pub fn enter<R>(&self, call: impl FnOnce() -> R) -> R {
        #[cfg(feature = "tokio")]
        let _entered = self.tokio.as_ref().map(tokio::runtime::Handle::enter);
        call()
    }

    /// Runs `work` as a task, or on a thread if it blocks or there is no runtime.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work: BoxFuture<'static, ()> = Box::pin(work);
        match self.blocking {
            true => adapter::spawn_thread(work),
            false => self.enter(|| adapter::spawn(work)),
        }
    }

    /// Runs `work` from a destructor: at once if the driver blocks, otherwise in the background.
    pub(crate) fn finish(&self, work: impl Future<Output = ()> + Send + 'static) {
        match self.blocking {
            true => adapter::block_on(work),
            false => self.spawn(work),
        }
    }
}

/// Runs a blocking driver's `work` on a helper thread. If the result is dropped, it goes on.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> T {
    blocking::unblock(|| adapter::block_on(work)).await
}

/// Boxes a rare or large wait, so that its caller's future and stack frame do not carry its size.
/// Futures are copied whole, several times for each statement.
#[inline(never)]
pub(crate) fn boxed<'a, F: Future + Send + 'a>(
    wait: impl FnOnce() -> F,
) -> BoxFuture<'a, F::Output> {
    Box::pin(wait())
}

pin_project! {
    /// Not an `async fn`, which would hold the work twice.
    pub(crate) struct Until<S, W> {
        #[pin]
        work: W,
        #[pin]
        stop: S,
    }
}

impl<S: Future<Output = ()>, W: Future> Future for Until<S, W> {
    type Output = Option<W::Output>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.work.poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => this.stop.poll(cx).map(|()| None),
        }
    }
}

/// Gives up on `work` when `stop` completes.
pub(crate) fn until<S: Future<Output = ()>, W: Future>(stop: S, work: W) -> Until<S, W> {
    Until { work, stop }
}

/// Gives up on `work` once `limit` has passed from now.
pub(crate) fn within<W: Future>(limit: Duration, work: W) -> Until<Sleep, W> {
    until(adapter::sleep(limit), work)
}
