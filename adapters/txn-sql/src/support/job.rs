//! Async work on a connection that does not depend on its owner's polling.
//!
//! Normally the owner polls the work directly. If the owner drops it, or someone else needs the
//! connection, a background task takes over and runs it to the end. So a half-read row stream or
//! a half-polled future never blocks the connection, no driver is cancelled in mid-protocol, and
//! no error goes unseen.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use futures_util::future::MaybeDone;
use futures_util::task::AtomicWaker;
use futures_util::{FutureExt, Stream};
use parking_lot::Mutex;
use txn_core::Error;
use txn_core::participant::BoxFuture;

use super::error;
use super::runtime::Runtime;

/// Only a background task polls it.
pub(crate) const HURRIED: u8 = 1;
/// Nobody wants its results.
pub(crate) const ABANDONED: u8 = 1 << 1;
/// It is on the wire, and its owner has gone on without the answer.
pub(crate) const DEFERRED: u8 = 1 << 2;
/// Its results wait until it has ended well.
pub(crate) const WITHHELD: u8 = 1 << 3;
/// It runs to its end even if it is abandoned.
pub(crate) const NEEDED: u8 = 1 << 4;
/// It was told to stop before its last row.
pub(crate) const CUT: u8 = 1 << 5;
/// It has had results ahead of its last.
const QUEUED: u8 = 1 << 6;
/// Its background task is gone, so whoever finds work left drops it.
const ORPHANED: u8 = 1 << 7;

pub(crate) struct Job<W: ?Sized = dyn Advance> {
    flags: AtomicU8,
    killed_for: OnceLock<Error>,
    owner: AtomicWaker,
    background: AtomicWaker,
    runtime: Runtime,
    pub work: W,
}

pub(crate) struct Work<T, E> {
    future: Mutex<MaybeDone<BoxFuture<'static, Result<T, E>>>>,
    /// Results that wait for the owner, each with the bytes that it is counted as, and their sum.
    queue: Mutex<(VecDeque<(T, usize)>, usize)>,
    pub wrap: fn(Error) -> E,
}

/// A job's work, whatever its results.
pub(crate) trait Advance: Send + Sync {
    fn advance(&self, cx: &mut Context<'_>) -> Poll<()>;
    /// Does nothing while it is being polled.
    fn try_drop(&self);
}

impl<W: ?Sized> Job<W> {
    /// Whether it has any of `flags`.
    pub fn is(&self, flags: u8) -> bool {
        self.flags.load(Ordering::Acquire) & flags != 0
    }

    /// Gives whether that is news.
    pub fn mark(&self, flag: u8) -> bool {
        self.flags.fetch_or(flag, Ordering::AcqRel) & flag == 0
    }

    /// Needs no waker, since those who set the flags that are waited for have the work polled.
    pub fn becomes(&self, flag: u8) -> impl Future<Output = ()> {
        poll_fn(move |_| match self.is(flag) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
    }
}

impl Job {
    /// Moves it to the background, where it no longer waits for its owner.
    pub fn hurry(self: &Arc<Self>) {
        /// Ends the job even if its runtime shuts down.
        struct Background(Arc<Job>);

        impl Drop for Background {
            fn drop(&mut self) {
                self.0.mark(ORPHANED);
                self.0.work.try_drop();
                self.0.owner.wake();
            }
        }

        if self.mark(HURRIED) {
            let background = Background(Arc::clone(self));
            self.runtime.spawn(poll_fn(move |cx| {
                let Background(job) = &background;
                job.background.register(cx.waker());
                job.killed_for
                    .get()
                    .map_or_else(|| job.work.advance(cx), |_| Poll::Ready(()))
            }));
        }
    }

    /// Drops it, which closes its connection. Its owner gets `reason`.
    pub fn kill(self: &Arc<Self>, reason: Error) {
        self.killed_for.get_or_init(|| reason);
        self.work.try_drop();
        self.hurry();
        self.background.wake();
    }
}

impl<T: Send, E: Send> Advance for Work<T, E> {
    fn advance(&self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut *self.future.lock() {
            MaybeDone::Gone => Poll::Ready(()),
            future => future.poll_unpin(cx),
        }
    }

    fn try_drop(&self) {
        if let Some(future @ MaybeDone::Future(_)) = self.future.try_lock().as_deref_mut() {
            *future = MaybeDone::Gone;
        }
    }
}

impl<T, E> Job<Work<T, E>> {
    /// Hands over a result ahead of the last, and gives how many bytes are waiting now.
    pub fn push(&self, item: T, bytes: usize) -> usize {
        let (items, sum) = &mut *self.work.queue.lock();
        self.mark(QUEUED);
        if !self.is(ABANDONED) {
            items.push_back((item, bytes));
            *sum += bytes;
        }
        // An owner that polls the work itself finds the item without being woken.
        if self.is(HURRIED) {
            self.owner.wake();
        }
        *sum
    }

    pub fn clear(&self) {
        let _unread = std::mem::take(&mut *self.work.queue.lock());
    }

    fn pop(&self, is_running: bool) -> Option<T> {
        let is_ready = self.is(QUEUED) && !(is_running && self.is(WITHHELD));
        let (items, sum) = &mut *is_ready.then(|| self.work.queue.lock())?;
        items.pop_front().inspect(|it| *sum -= it.1).map(|it| it.0)
    }
}

/// The owner's end of a statement: what it [sends](crate::Output::send), and then what it returns.
/// One that is cut short, as when its runtime shuts down, ends with an error.
pub struct Running<T: Send + 'static, E: Send + 'static> {
    job: Arc<Job<Work<T, E>>>,
    is_over: bool,
}

impl<T: Send + 'static, E: Send + 'static> Running<T, E> {
    pub(crate) fn new<F: Future<Output = Result<T, E>> + Send + 'static>(
        runtime: Runtime,
        wrap: fn(Error) -> E,
        work: impl FnOnce(Arc<Job<Work<T, E>>>) -> F,
    ) -> Running<T, E> {
        let job = Arc::new(Job {
            flags: AtomicU8::new(0),
            killed_for: OnceLock::new(),
            owner: AtomicWaker::new(),
            background: AtomicWaker::new(),
            runtime,
            work: Work {
                future: Mutex::new(MaybeDone::Gone),
                queue: Mutex::default(),
                wrap,
            },
        });
        *job.work.future.lock() = MaybeDone::Future(Box::pin(work(Arc::clone(&job))));
        let is_over = false;
        Running { job, is_over }
    }

    /// The next result. After the last, an error.
    pub fn poll_result(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, E>> {
        let (job, mut future) = (&*self.job, self.job.work.future.lock());
        let is_running = |future: &_| matches!(future, &MaybeDone::Future(_));
        let mut item = job.pop(is_running(&future));
        if item.is_none() && is_running(&future) && !job.is(HURRIED) {
            let _may_be_done = future.poll_unpin(cx);
            item = job.pop(is_running(&future));
        }
        if let Some(item) = item {
            return Poll::Ready(Ok(item));
        } else if is_running(&future) {
            job.owner.register(cx.waker());
            if !job.is(ORPHANED) {
                return Poll::Pending;
            }
            *future = MaybeDone::Gone;
        }
        self.is_over = true;
        Poll::Ready(Pin::new(&mut *future).take_output().unwrap_or_else(|| {
            let reason = job.killed_for.get().cloned();
            Err((job.work.wrap)(reason.unwrap_or_else(error::cut_short)))
        }))
    }

    /// [`poll_result`](Self::poll_result) as a future.
    pub async fn result(&mut self) -> Result<T, E> {
        poll_fn(|cx| self.poll_result(cx)).await
    }

    /// Has the statement run to its end even if it is dropped, for an owner that may take one row
    /// as proof that it did.
    pub fn let_finish(&self) {
        self.job.mark(NEEDED);
    }
}

impl<T: Send + 'static, E: Send + 'static> Stream for Running<T, E> {
    type Item = Result<T, E>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T, E>>> {
        match self.is_over {
            true => Poll::Ready(None),
            false => self.get_mut().poll_result(cx).map(Some),
        }
    }
}

impl<T: Send + 'static, E: Send + 'static> Drop for Running<T, E> {
    fn drop(&mut self) {
        if self.is_over {
            return;
        }
        let job: Arc<Job> = self.job.clone();
        if !job.is(DEFERRED) {
            job.mark(ABANDONED);
            self.job.clear();
            job.background.wake();
        }
        job.hurry();
        if job.is(ORPHANED) {
            job.work.try_drop();
        }
    }
}

txn_core::__debug!(Running<T: Send + 'static, E: Send + 'static>);
