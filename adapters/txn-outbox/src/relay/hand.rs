//! The messages that a relay has claimed, and which of them may run. Nothing here does I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::Shared;
use txn_core::adapter::Laggards;
use txn_core::participant::BoxFuture;

use crate::table::Claim;

/// A relay claims about this much work ahead, so that quick handlers share the cost of a claim and
/// slow ones leave messages to other relays.
const WORK_AHEAD: Duration = Duration::from_millis(100);
const MOST_CALLS_AHEAD: usize = 256;
/// It claims no more once it holds this many messages, or bodies of this many bytes.
const MOST_MESSAGES: usize = 10_000;
const MOST_BYTES: usize = 64 << 20;
/// Work is measured in parts of a handler's call. A message in a batch of 100 takes a hundredth.
pub(super) const CALL: usize = 1 << 20;

/// The wait of the messages that were claimed together, until their senders' work and that of their
/// keys' earlier messages shows in the coordinator's other databases.
pub(super) type CatchUp = Shared<BoxFuture<'static, Laggards>>;

#[derive(Clone)]
pub(super) struct Task {
    pub claim: Arc<Claim>,
    pub catch_up: CatchUp,
    /// The largest batch that it may be in.
    pub batch: usize,
    pub queued: Instant,
}

pub(super) struct Running {
    pub tasks: Vec<Task>,
    pub since: Instant,
}

#[derive(Default)]
pub(super) struct Hand {
    /// Each key's messages are in order.
    queue: VecDeque<Task>,
    /// By ticket.
    pub running: BTreeMap<u64, Running>,
    last_ticket: u64,
    /// Those two, and the claims that are being ended, each with its work.
    held: BTreeMap<i64, (Arc<Claim>, usize)>,
    work: usize,
    bytes: usize,
    /// How many of them each key has.
    keys: BTreeMap<String, usize>,
    /// How long a call has taken of late.
    pace: Option<Duration>,
}

/// What a relay can take now.
pub(super) struct Room {
    pub work: usize,
    pub work_for_a_key: usize,
    pub bytes: usize,
    /// One at a time, so that only the guilty one keeps dying.
    pub takes_suspect: bool,
    pub held_keys: BTreeSet<String>,
    /// It is still working on these, even if it has lost them.
    pub held: BTreeSet<i64>,
}

impl Hand {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.running.is_empty()
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    pub fn holds_key(&self, lane: &str) -> bool {
        self.keys.contains_key(lane)
    }

    fn calls_ahead(&self, workers: usize) -> usize {
        let each = self.pace.map_or(0.0, |it| WORK_AHEAD.div_duration_f64(it));
        MOST_CALLS_AHEAD.min(workers.saturating_mul(each as usize))
    }

    /// It is 0 until a good part of those ahead have started, unless a worker has nothing to do.
    pub fn free_work(&self, workers: usize) -> usize {
        let ahead = self.calls_ahead(workers);
        let free = ((workers + ahead) * CALL).saturating_sub(self.work);
        let is_worth_it = free >= CALL * (ahead / 2).max(1) || self.running.len() < workers;
        let is_full = self.bytes >= MOST_BYTES || self.held.len() >= MOST_MESSAGES;
        if is_worth_it && !is_full { free } else { 0 }
    }

    pub fn room(&self, workers: usize) -> Room {
        Room {
            work: self.free_work(workers),
            // They run one after another, and the last should not wait for long.
            work_for_a_key: (1 + self.calls_ahead(workers.min(3))) * CALL,
            bytes: MOST_BYTES.saturating_sub(self.bytes),
            takes_suspect: !self.held.values().any(|it| it.0.is_suspect),
            held_keys: self.keys.keys().cloned().collect(),
            held: self.held.keys().copied().collect(),
        }
    }

    pub fn add(&mut self, task: Task) {
        let (claim, work) = (&task.claim, CALL.div_ceil(task.batch));
        (self.work, self.bytes) = (self.work + work, self.bytes + claim.body.len());
        (claim.key.iter()).for_each(|it| *self.keys.entry(it.clone()).or_default() += 1);
        self.held.insert(claim.row(), (Arc::clone(claim), work));
        self.queue.push_back(task);
    }

    /// Lets go of claims that have ended, or that nothing will end but a takeover.
    pub fn forget(&mut self, tasks: &[Task]) {
        for (claim, work) in tasks
            .iter()
            .filter_map(|it| self.held.remove(&it.claim.row()))
        {
            (self.work, self.bytes) = (self.work - work, self.bytes - claim.body.len());
            if let Some(key) = &claim.key
                && let Some(count @ 2..) = self.keys.remove(key)
            {
                self.keys.insert(key.clone(), count - 1);
            }
        }
    }

    /// Starts the oldest message whose key is free, with those that can join its batch.
    pub fn start_next(&mut self) -> Option<(u64, Vec<Task>)> {
        let running = self.running.values().flat_map(|it| &it.tasks);
        let mut busy = BTreeSet::from_iter(running.filter_map(|it| it.claim.key.as_deref()));
        let (mut chosen, mut first) = (Vec::new(), None::<&Task>);
        for (at, task) in self.queue.iter().enumerate() {
            let key = task.claim.key.as_deref();
            let fits =
                first.is_none_or(|it| it.claim.name == task.claim.name && it.batch <= task.batch);
            if !fits || key.is_some_and(|it| busy.contains(it)) {
                busy.extend(key);
                continue;
            }
            chosen.push(at);
            if chosen.len() == first.get_or_insert(task).batch {
                break;
            }
        }
        let mut tasks = Vec::from_iter(
            chosen
                .into_iter()
                .rev()
                .filter_map(|at| self.queue.remove(at)),
        );
        tasks.reverse();
        (!tasks.is_empty()).then(|| (self.start(tasks.clone()), tasks))
    }

    pub fn start(&mut self, tasks: Vec<Task>) -> u64 {
        self.last_ticket += 1;
        let since = Instant::now();
        self.running
            .insert(self.last_ticket, Running { tasks, since });
        self.last_ticket
    }

    pub fn note_pace(&mut self, time: Duration) {
        self.pace = Some(self.pace.map_or(time, |it| (it * 7 + time) / 8));
    }

    /// Has the messages of a batch that failed go again first, in batches of half the size.
    pub fn split(&mut self, tasks: Vec<Task>) {
        let (batch, queued) = (tasks.len().div_ceil(2), Instant::now());
        (tasks.into_iter().rev()).for_each(|it| {
            self.queue.push_front(Task {
                batch,
                queued,
                ..it
            })
        });
    }

    /// Takes the messages that wait behind `tasks` off the queue.
    pub fn take_followers(&mut self, tasks: &[Task]) -> Vec<Task> {
        let keys = BTreeSet::from_iter(tasks.iter().filter_map(|it| it.claim.key.as_ref()));
        let follows = |task: &Task| task.claim.key.as_ref().is_some_and(|it| keys.contains(it));
        let (followers, rest): (Vec<_>, Vec<_>) = self.queue.drain(..).partition(follows);
        self.queue = rest.into();
        followers
    }

    /// Takes the whole queue, if any of it has waited for `limit`. The pace was wrong, then.
    pub fn take_queue_after(&mut self, limit: Duration) -> Vec<Task> {
        if !self.queue.iter().any(|it| it.queued.elapsed() >= limit) {
            return Vec::new();
        }
        self.pace = None;
        self.queue.drain(..).collect()
    }
}

pub(super) fn rows_of(tasks: &[Task]) -> Vec<i64> {
    tasks.iter().map(|it| it.claim.row()).collect()
}
