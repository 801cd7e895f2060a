//! Async work on a connection that does not depend on its owner's polling.
//!
//! Normally the owner polls the work directly. If the owner drops it, or someone else needs the
//! connection, a background task takes over and runs it to the end. So a half-read row stream or
//! a half-polled future never blocks the connection, no driver is cancelled in mid-protocol, and
//! no error goes unseen.

use std::collections::VecDeque;
use std::future::{Future, poll_fn};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use txn_core::participant::BoxFuture;

use super::runtime::Runtime;

/// A server can send rows faster than they are read, so that the work never waits by itself.
const RESULTS_PER_POLL: u32 = 64;
/// How long rows that nobody needs are read, which saves the connection if they end by then.
const DRAIN_LIMIT: Duration = Duration::from_millis(500);

/// A job as seen by those who wait for it.
pub(crate) trait Control: Send + Sync {
    /// Moves it to the background, where it no longer waits for its owner.
    fn hurry(self: Arc<Self>);
    /// Drops it, which closes its connection.
    fn kill(&self);
    /// Ready once the owner has gone.
    fn poll_abandoned(&self) -> Poll<()>;
    /// Whether it is on the wire, and its owner has gone on without the answer.
    fn is_deferred(&self) -> bool;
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
    /// All results wait until the work has ended well.
    withheld: bool,
    /// How many results have had to wait.
    queued: u32,
    /// The session of a read, and how many holds on it are the read's own. With no other, the read
    /// may be cut short.
    expendable: Option<(Weak<dyn Send + Sync>, usize)>,
    hurried: bool,
    abandoned: Option<Instant>,
    deferred: bool,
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
                withheld: false,
                queued: 0,
                expendable: None,
                hurried: false,
                abandoned: None,
                deferred: false,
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
        let idle = |state: &State<T>| (state.items.is_empty() || state.withheld) && !state.hurried;
        if idle(&job.state.lock()) {
            let mut work = job.work.lock();
            // Checked again under this lock, or the owner could displace the background's waker.
            if idle(&job.state.lock()) {
                let _ = job.advance(&mut work, cx);
            }
        }
        let mut state = job.state.lock();
        match (!state.withheld).then(|| state.items.pop_front()).flatten() {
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

    /// Has the statement run to its end even if it is dropped, for an owner that may take one row
    /// as proof that it did.
    pub fn let_finish(&self) {
        if let Progress::Started(job) = &self.0 {
            job.state.lock().expendable = None;
        }
    }
}

impl<T: Send + 'static> Drop for Running<T> {
    fn drop(&mut self) {
        let Progress::Started(job) = &self.0 else {
            return;
        };
        let mut state = job.state.lock();
        state.abandoned = (!state.finished && !state.deferred).then(Instant::now);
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
    /// statement should end with [`Lease::overflow`](crate::Lease::overflow). So should a long read
    /// that nobody needs any more.
    pub async fn send_sized(&self, item: T, size: impl FnOnce(&T) -> usize) -> bool {
        let mut must_yield = {
            let mut state = self.0.state.lock();
            let waits = state.hurried || state.withheld;
            let bytes = if waits { size(&item) } else { 0 };
            state.queued = state.queued.wrapping_add(waits.into());
            let must_yield = waits && state.queued.is_multiple_of(RESULTS_PER_POLL);
            if state.bytes.saturating_add(bytes) > state.byte_limit || state.is_needless() {
                let _unread = state.take_items();
                return false;
            }
            State::push(state, item, bytes);
            must_yield
        };
        poll_fn(|cx| {
            if std::mem::take(&mut must_yield) {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            // No waker is needed: the events that end this wait poll the work.
            let state = self.0.state.lock();
            match state.hurried || state.withheld || state.items.is_empty() {
                true => Poll::Ready(()),
                false => Poll::Pending,
            }
        })
        .await;
        true
    }

    /// Whether the owner has gone, so that results are thrown away.
    pub fn is_abandoned(&self) -> bool {
        self.0.state.lock().abandoned.is_some()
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

    /// Hands over a result ahead of the last, after which the owner may go without abandoning the work.
    pub(crate) fn defer(&self, item: T) {
        let mut state = self.0.state.lock();
        state.deferred = true;
        State::push(state, item, 0);
    }

    pub(crate) fn limit_bytes(&self, limit: usize) {
        self.0.state.lock().byte_limit = limit;
    }

    /// Keeps the last result from the owner until it is [taken](Self::take_held).
    pub(crate) fn hold_last(&self) -> Output<T> {
        self.0.state.lock().held = Some(None);
        Output(Arc::clone(&self.0))
    }

    pub(crate) fn mark_expendable(&self, session: Weak<dyn Send + Sync>, own_holds: usize) {
        self.0.state.lock().expendable = Some((session, own_holds));
    }

    /// Keeps all results from the owner until they are [released](Self::release).
    pub(crate) fn withhold(&self) -> Output<T> {
        self.0.state.lock().withheld = true;
        Output(Arc::clone(&self.0))
    }

    /// For the end of the work. If the last result is a failure, it is the only one.
    pub(crate) fn release(&self, is_failure: impl FnOnce(&T) -> bool) {
        let mut state = self.0.state.lock();
        state.withheld = false;
        if state.items.back().is_some_and(|it| is_failure(&it.0)) {
            let mut void = state.take_items();
            state.items.extend(void.pop_back());
        }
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
        if state.abandoned.is_some() {
            return drop(state);
        }
        state.items.push_back((item, bytes));
        state.bytes += bytes;
        // An owner that polls the work itself finds the item without being woken.
        let owner = state.owner.take().filter(|_| state.hurried);
        drop(state);
        owner.into_iter().for_each(Waker::wake);
    }

    fn is_needless(&self) -> bool {
        let abandoned = self.abandoned.zip(self.expendable.as_ref());
        abandoned.is_some_and(|(at, (session, own_holds))| {
            session.strong_count() <= *own_holds && at.elapsed() > DRAIN_LIMIT
        })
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

    fn is_deferred(&self) -> bool {
        self.state.lock().deferred
    }

    fn poll_abandoned(&self) -> Poll<()> {
        match self.state.lock().abandoned {
            Some(_) => Poll::Ready(()),
            None => Poll::Pending,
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
