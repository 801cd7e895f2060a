//! Blocking work that sync and async callers can both wait for.

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use crate::support::{Error, ErrorKind, block_on, contain, lock};

/// Work that is running on a thread of its own. Await it, or [`wait`](Self::wait) for it in sync
/// code. Dropping it does not stop the work.
#[must_use = "await it, or call `wait`"]
pub struct Task<T>(Arc<Mutex<Slot<T>>>);

struct Slot<T> {
    result: Option<Result<T, Error>>,
    waker: Option<Waker>,
}

impl<T: Send + 'static> Task<T> {
    pub(crate) fn spawn(work: impl FnOnce() -> Result<T, Error> + Send + 'static) -> Task<T> {
        let slot = Arc::new(Mutex::new(Slot {
            result: None,
            waker: None,
        }));
        let filled = Arc::clone(&slot);
        let thread = std::thread::Builder::new().name("txn-coordinator".into());
        let spawned = thread.spawn(move || {
            let result = contain(work).and_then(|result| result);
            let mut slot = lock(&filled);
            slot.result = Some(result);
            let waker = slot.waker.take();
            drop(slot);
            waker.into_iter().for_each(Waker::wake);
        });
        if let Err(cause) = spawned {
            let error = Error::with_cause(ErrorKind::Resource, "could not start a thread", cause);
            lock(&slot).result = Some(Err(error));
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
        slot.waker = Some(cx.waker().clone());
        slot.result.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> std::fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}
