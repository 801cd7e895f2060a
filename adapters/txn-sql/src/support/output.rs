//! The statement's end of a job: where the results go that come before its last.

use std::future::poll_fn;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use super::error;
use super::job::{ABANDONED, CUT, DEFERRED, HURRIED, Job, NEEDED, WITHHELD, Work};

/// A server can send rows faster than they are read, so that the work never waits by itself.
const RESULTS_PER_POLL: u32 = 64;

/// Takes a statement's rows, or whatever else it has for its owner before it returns.
pub struct Output<T, E> {
    pub(crate) job: Arc<Job<Work<T, E>>>,
    pub(crate) byte_limit: usize,
    /// It is an autocommitted write.
    pub(crate) may_commit: bool,
    /// For how long rows that nobody needs are read, if not to their end.
    pub(crate) drain_limit: Option<Duration>,
    /// They are read to their end while this lives, since it still needs the connection.
    pub(crate) keeper: Option<Weak<dyn Send + Sync>>,
    pub(crate) may_defer: bool,
    /// Keeps the handle's hooks in force, while others could send theirs beside the statement.
    pub(crate) hook_claim: Option<Arc<()>>,
    pub(crate) queued: u32,
    pub(crate) abandoned_at: Option<Instant>,
}

impl<T, E> Output<T, E> {
    /// Hands over a result, and waits until the owner wants the next or the connection is needed.
    /// `size` is asked only for one that has to wait in memory. It fails past the handle's stream
    /// limit, and in a long read that nobody needs any more. Return that error at once.
    pub async fn send(&mut self, item: T, size: impl FnOnce(&T) -> usize) -> Result<(), E> {
        let waits = self.job.is(HURRIED | WITHHELD);
        let bytes = if waits { size(&item) } else { 0 };
        if self.job.push(item, bytes) > self.byte_limit || self.is_needless() {
            self.job.mark(CUT);
            self.job.clear();
            return Err((self.job.work.wrap)(match self.may_commit {
                true => error::lone_write_too_large(self.byte_limit),
                false => error::stream_too_large(self.byte_limit),
            }));
        }
        self.queued = self.queued.wrapping_add(1);
        let mut pauses = !waits || self.queued.is_multiple_of(RESULTS_PER_POLL);
        poll_fn(|cx| {
            if !std::mem::take(&mut pauses) {
                return Poll::Ready(Ok(()));
            }
            // Otherwise the owner's next call polls the work, or else the background does.
            if waits {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }

    fn is_needless(&mut self) -> bool {
        let is_kept = || self.keeper.as_ref().is_some_and(|it| it.strong_count() > 0);
        let is_unwanted = self.job.is(ABANDONED) && !self.job.is(NEEDED) && !is_kept();
        let limit = self.drain_limit.filter(|_| is_unwanted);
        limit.is_some_and(|it| self.abandoned_at.get_or_insert_with(Instant::now).elapsed() >= it)
    }

    /// Waits until the owner has gone or other work needs the connection. A statement that waits for
    /// its owner, as `COPY` does for data, must stop doing so soon afterwards.
    pub fn hurried(&self) -> impl Future<Output = ()> {
        self.job.becomes(HURRIED)
    }

    /// Lets the owner of an [overlapping statement](crate::Statement::overlapping) go on with
    /// `item`, unless it has to wait for the answer. Call it only once the whole statement is in line
    /// on the connection, because the commit may be sent right behind it. A failure must be the
    /// server's, so that it stops that commit.
    pub fn defer(&mut self, item: T) {
        if self.may_defer {
            // Whatever other hooks send comes after it.
            self.hook_claim = None;
            self.job.mark(DEFERRED);
            self.job.push(item, 0);
        }
    }
}

txn_core::__debug!(Output<T, E>);
