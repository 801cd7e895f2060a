//! Async work on a connection that does not depend on its owner's polling.
//!
//! Normally the owner polls the work directly. If the owner drops it, or someone else needs the
//! connection, a background task takes over and runs it to the end. So a half-read row stream or
//! a half-polled future never blocks the connection, no driver is cancelled in mid-protocol, and
//! no error goes unseen.

use std::collections::VecDeque;
use std::future::{Future, poll_fn};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::{Mutex, MutexGuard};
use txn_core::participant::BoxFuture;

use super::runtime::Runtime;

/// A job as seen by those who wait for it.
pub(crate) trait Control: Send + Sync {
    /// Moves it to the background, where it no longer waits for its owner.
    fn hurry(self: Arc<Self>);
    /// Drops it, which closes its connection.
    fn kill(&self);
    /// Ready once the owner has gone.
    fn poll_abandoned(&self) -> Poll<()>;
}

struct Job<T> {
    work: Mutex<Option<BoxFuture<'static, ()>>>,
    state: Mutex<State<T>>,
    runtime: Runtime,
}

struct State<T> {
    /// With the bytes that each is counted as.
    items: VecDeque<(T, usize)>,
    bytes: usize,
    byte_limit: usize,
    /// The last result waits here while its statement is checked.
    held: Option<Option<T>>,
    hurried: bool,
    abandoned: bool,
    finished: bool,
    owner: Option<Waker>,
    background: Option<Waker>,
}

/// The owner's end of a statement: its results, one by one.
pub struct Running<T: Send + 'static>(Progress<T>);

enum Progress<T: Send + 'static> {
    /// Work that only the owner may poll. The mutex makes it `Sync`.
    Before(Mutex<BoxFuture<'static, Running<T>>>),
    Started(Arc<Job<T>>),
}

/// The statement's end: where its results go.
pub struct Output<T>(Arc<Job<T>>);

impl<T: Send + 'static> Running<T> {
    pub(crate) fn new<F>(runtime: Runtime, work: impl FnOnce(Output<T>) -> F) -> Running<T>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let job = Arc::new(Job {
            work: Mutex::new(None),
            state: Mutex::new(State {
                items: VecDeque::new(),
                bytes: 0,
                byte_limit: usize::MAX,
                held: None,
                hurried: false,
                abandoned: false,
                finished: false,
                owner: None,
                background: None,
            }),
            runtime,
        });
        *job.work.lock() = Some(Box::pin(work(Output(Arc::clone(&job)))));
        Running(Progress::Started(job))
    }

    pub(crate) fn after(start: BoxFuture<'static, Running<T>>) -> Running<T> {
        Running(Progress::Before(Mutex::new(start)))
    }

    /// The next result, or `None` once the work is over. The work is also over, with no last
    /// result, if its runtime shuts down.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let job = loop {
            match &mut self.0 {
                Progress::Before(start) => *self = ready!(start.get_mut().as_mut().poll(cx)),
                Progress::Started(job) => break &**job,
            }
        };
        let idle = |state: &State<T>| state.items.is_empty() && !state.hurried;
        if idle(&job.state.lock()) {
            let mut work = job.work.lock();
            // Checked again under this lock, or the owner could displace the background's waker.
            if idle(&job.state.lock()) {
                let _ = job.advance(&mut work, cx);
            }
        }
        let mut state = job.state.lock();
        match state.items.pop_front() {
            None if !state.finished => {
                state.owner = Some(cx.waker().clone());
                Poll::Pending
            }
            None => Poll::Ready(None),
            Some((item, bytes)) => {
                state.bytes -= bytes;
                Poll::Ready(Some(item))
            }
        }
    }

    /// [`poll_next`](Self::poll_next) as a future.
    pub async fn next(&mut self) -> Option<T> {
        poll_fn(|cx| self.poll_next(cx)).await
    }
}

impl<T: Send + 'static> Drop for Running<T> {
    fn drop(&mut self) {
        let Progress::Started(job) = &self.0 else {
            return;
        };
        let mut state = job.state.lock();
        state.abandoned = true;
        let unread = state.take_items();
        let (finished, background) = (state.finished, state.background.take());
        drop(state);
        drop(unread);
        if !finished {
            background.into_iter().for_each(Waker::wake);
            Arc::clone(job).hurry();
        }
    }
}

impl<T: Send + 'static> Output<T> {
    /// Hands over a result without waiting. The last result goes this way.
    pub fn put(&self, item: T) {
        let mut state = self.0.state.lock();
        match &mut state.held {
            Some(held) => *held = Some(item),
            None => State::push(state, item, 0),
        }
    }

    /// Hands over a result, and waits until the owner wants the next or the connection is needed.
    pub async fn send(&self, item: T) {
        self.send_sized(item, |_| 0).await;
    }

    /// [`send`](Self::send) within the handle's stream limit. `size` is asked only for a result that
    /// has to wait in memory. Past the limit those are dropped, this gives `false`, and the
    /// statement should end with [`Lease::overflow`](crate::Lease::overflow).
    pub async fn send_sized(&self, item: T, size: impl FnOnce(&T) -> usize) -> bool {
        {
            let mut state = self.0.state.lock();
            let bytes = if state.hurried { size(&item) } else { 0 };
            if state.bytes.saturating_add(bytes) > state.byte_limit {
                let _unread = state.take_items();
                return false;
            }
            State::push(state, item, bytes);
        }
        // No waker is needed: both of those events poll the work.
        poll_fn(|_| {
            let state = self.0.state.lock();
            match state.hurried || state.items.is_empty() {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
        true
    }

    /// Whether the owner has gone, so that results are thrown away.
    pub fn is_abandoned(&self) -> bool {
        self.0.state.lock().abandoned
    }

    /// Waits until the owner has gone or other work needs the connection. A statement that waits for
    /// its owner, as `COPY` does for data, must stop doing so soon afterwards.
    pub async fn hurried(&self) {
        // No waker is needed: that event polls the work.
        poll_fn(|_| match self.0.state.lock().hurried {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    pub(crate) fn limit_bytes(&self, limit: usize) {
        self.0.state.lock().byte_limit = limit;
    }

    /// Keeps the last result from the owner until it is [taken](Self::take_held).
    pub(crate) fn hold_last(&self) -> Output<T> {
        self.0.state.lock().held = Some(None);
        Output(Arc::clone(&self.0))
    }

    pub(crate) fn take_held(&self) -> Option<T> {
        self.0.state.lock().held.take().flatten()
    }

    pub(crate) fn control(&self) -> Arc<dyn Control> {
        Arc::clone(&self.0) as Arc<dyn Control>
    }
}

impl<T> State<T> {
    fn push(mut state: MutexGuard<'_, State<T>>, item: T, bytes: usize) {
        if state.abandoned {
            return drop(state);
        }
        state.items.push_back((item, bytes));
        state.bytes += bytes;
        // An owner that polls the work itself finds the item without being woken.
        let owner = state.owner.take().filter(|_| state.hurried);
        drop(state);
        owner.into_iter().for_each(Waker::wake);
    }

    fn take_items(&mut self) -> VecDeque<(T, usize)> {
        self.bytes = 0;
        std::mem::take(&mut self.items)
    }
}

impl<T> Job<T> {
    fn advance(&self, work: &mut Option<BoxFuture<'static, ()>>, cx: &mut Context<'_>) -> Poll<()> {
        if work
            .as_mut()
            .is_some_and(|work| work.as_mut().poll(cx).is_pending())
        {
            return Poll::Pending;
        }
        self.end(work);
        Poll::Ready(())
    }

    fn end(&self, work: &mut Option<BoxFuture<'static, ()>>) {
        *work = None;
        let mut state = self.state.lock();
        state.finished = true;
        let wakers = [
            state.owner.take().filter(|_| state.hurried),
            state.background.take(),
        ];
        drop(state);
        wakers.into_iter().flatten().for_each(Waker::wake);
    }
}

/// Ends the job even if the background task is dropped unfinished.
struct Background<T>(Arc<Job<T>>);

impl<T> Drop for Background<T> {
    fn drop(&mut self) {
        self.0.end(&mut self.0.work.lock());
    }
}

impl<T: Send + 'static> Control for Job<T> {
    fn hurry(self: Arc<Self>) {
        if std::mem::replace(&mut self.state.lock().hurried, true) {
            return;
        }
        let runtime = self.runtime.clone();
        let background = Background(self);
        runtime.spawn(poll_fn(move |cx| {
            let job = &background.0;
            job.state.lock().background = Some(cx.waker().clone());
            job.advance(&mut job.work.lock(), cx)
        }));
    }

    fn kill(&self) {
        self.state.lock().hurried = true;
        self.end(&mut self.work.lock());
    }

    fn poll_abandoned(&self) -> Poll<()> {
        match self.state.lock().abandoned {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }
}

impl<T: Send + 'static> std::fmt::Debug for Running<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Running").finish_non_exhaustive()
    }
}

impl<T> std::fmt::Debug for Output<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Output").finish_non_exhaustive()
    }
}
