//! Blocking work that sync and async callers can both wait for.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use crate::support::{Error, ErrorKind, block_on, contain, lock};

/// Work that is running on a thread of its own. Await it, or [`wait`](Self::wait) for it in sync
/// code. Dropping it does not stop the work.
#[must_use = "await it, or call `wait`"]
pub struct Task<T>(Arc<Mutex<Slot<T>>>);

/// The result, and who waits for it.
type Slot<T> = (Option<Result<T, Error>>, Option<Waker>);

impl<T: Send + 'static> Task<T> {
    pub(crate) fn spawn(work: impl FnOnce() -> Result<T, Error> + Send + 'static) -> Task<T> {
        let slot = Arc::new(Mutex::new((None, None)));
        let filled = Arc::clone(&slot);
        let thread = std::thread::Builder::new().name("txn-coordinator".into());
        let spawned = thread.spawn(move || {
            let result = contain(work).and_then(|result| result);
            let (_, waker) = std::mem::replace(&mut *lock(&filled), (Some(result), None));
            waker.into_iter().for_each(Waker::wake);
        });
        if let Err(cause) = spawned {
            let error = Error::with_cause(ErrorKind::Resource, "could not start a thread", cause);
            lock(&slot).0 = Some(Err(error));
        }
        Task(slot)
    }

    /// Blocks until the work is done. Not for async code, whose runtime the work may need.
    pub fn wait(self) -> Result<T, Error> {
        block_on(self)
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T, Error>> {
        let mut slot = lock(&self.0);
        slot.1 = Some(cx.waker().clone());
        slot.0.take().map_or(Poll::Pending, Poll::Ready)
    }
}

crate::__debug!(Task<T>);
