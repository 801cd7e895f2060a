//! The workers, which start when there are messages and end when there are none.

use std::sync::Arc;
use std::time::Instant;

use txn_core::{Error, ErrorKind};

use super::hand::{Running, Task};
use super::shared::{Phase, Shared, State};

/// Past these, a thread that is stuck in a handler is not replaced.
const MOST_STUCK: usize = 100;

impl Shared {
    pub(super) fn workers(&self, state: &State) -> usize {
        (self.settings.concurrency).saturating_sub(state.stuck.saturating_sub(MOST_STUCK))
    }

    fn start_next(&self) -> Option<(u64, Vec<Task>)> {
        let mut state = self.state.lock();
        let has_worker = state.hand.running.len() < self.workers(&state);
        (state.phase == Phase::Running && has_worker).then(|| state.hand.start_next())?
    }

    /// Starts a worker for each call that can begin.
    pub(super) fn staff(self: &Arc<Self>) {
        while let Some((ticket, tasks)) = self.start_next() {
            self.spawn_worker(ticket, tasks, None);
        }
    }

    /// Fails the calls that block their threads past their timeout, which has rolled them back.
    pub(super) fn give_up_overdue(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let is_overdue = |_: &_, it: &mut Running| it.since.elapsed() > self.settings.patience();
        let overdue = Vec::from_iter(state.hand.running.extract_if(.., is_overdue));
        state.stuck += overdue.len();
        let renewed = Vec::from_iter(
            overdue
                .into_iter()
                .map(|(_, it)| (state.hand.start(it.tasks.clone()), it.tasks)),
        );
        drop(state);
        for (ticket, tasks) in renewed {
            let reason = "the handler still blocks its thread after the relay's `timeout`";
            self.spawn_worker(ticket, tasks, Some(Error::new(ErrorKind::TimedOut, reason)));
        }
    }

    fn spawn_worker(self: &Arc<Self>, ticket: u64, tasks: Vec<Task>, failure: Option<Error>) {
        let worker = Worker {
            relay: Arc::clone(self),
            ticket,
        };
        self.spawn(self.settings.has_sync_handler, worker.work(tasks, failure));
    }
}

struct Worker {
    relay: Arc<Shared>,
    ticket: u64,
}

impl Worker {
    async fn work(mut self, mut tasks: Vec<Task>, mut failure: Option<Error>) {
        let relay = Arc::clone(&self.relay);
        loop {
            let started = Instant::now();
            let result = match failure.take() {
                Some(failure) => Err(failure),
                None => relay.attempt(self.ticket, &tasks).await,
            };
            if !relay.conclude(self.ticket, tasks, &result).await {
                return relay.state.lock().stuck -= 1;
            }
            relay.state.lock().hand.note_pace(started.elapsed());
            let Some(next) = relay.start_next() else {
                return;
            };
            (self.ticket, tasks) = next;
            // A batch may have been split, or have freed several keys.
            relay.staff();
            let state = relay.state.lock();
            let has_room = state.hand.free_work(relay.workers(&state)) > 0;
            drop(state);
            has_room.then(|| relay.bell.wake());
        }
    }
}

/// Also reached if no thread could be started for it, or its task is cancelled.
impl Drop for Worker {
    fn drop(&mut self) {
        let mut state = self.relay.state.lock();
        if let Some(call) = state.hand.running.remove(&self.ticket) {
            let followers = state.hand.take_followers(&call.tasks);
            state.hand.forget(&[call.tasks, followers].concat());
        }
        drop(state);
        self.relay.bell.wake();
    }
}
