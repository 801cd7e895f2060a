//! The workers, which start when there are messages and end when there are none.

use std::sync::Arc;
use std::time::Instant;

use super::shared::{CatchUp, Phase, Shared};
use crate::table::Claim;

impl Shared {
    pub(super) fn enqueue(self: &Arc<Self>, claims: Vec<Claim>) {
        let catch_up = self.catch_up();
        let mut state = self.state.lock();
        (state.held).extend(claims.iter().map(|it| (it.id, it.is_suspect())));
        (state.queue).extend(claims.into_iter().map(|it| (it, catch_up.clone())));
        let more = (self.settings.concurrency - state.workers).min(state.queue.len());
        state.workers += more;
        drop(state);
        for _ in 0..more {
            let worker = Worker {
                relay: Arc::clone(self),
                running: None,
                is_counted: true,
            };
            self.spawn(self.settings.has_sync_handler, worker.work());
        }
    }
}

struct Worker {
    relay: Arc<Shared>,
    running: Option<i64>,
    is_counted: bool,
}

impl Worker {
    async fn work(mut self) {
        while let Some((claim, catch_up)) = self.next() {
            let started = Instant::now();
            let is_handled = self.relay.attempt(&claim, catch_up).await.is_ok();
            let mut state = self.relay.state.lock();
            let time = started.elapsed();
            state.pace = Some(state.pace.map_or(time, |it| (it * 7 + time) / 8));
            state.held.remove(&claim.id);
            drop(state);
            self.running = None;
            match is_handled && claim.has_key() || claim.is_suspect() {
                true => self.relay.bell.ring(),
                false => self.relay.bell.wake(),
            }
        }
    }

    /// It stops being counted under the same lock, or a message queued meanwhile would get no worker.
    fn next(&mut self) -> Option<(Claim, CatchUp)> {
        let mut state = self.relay.state.lock();
        let is_running = state.phase == Phase::Running;
        let claim = is_running.then(|| state.queue.pop_front()).flatten();
        self.running = claim.as_ref().map(|it| it.0.id);
        self.is_counted = claim.is_some();
        state.workers -= usize::from(claim.is_none());
        claim
    }
}

/// Also reached if no thread could be started for it, or its task is cancelled.
impl Drop for Worker {
    fn drop(&mut self) {
        let mut state = self.relay.state.lock();
        state.workers -= usize::from(self.is_counted);
        self.running.inspect(|id| _ = state.held.remove(id));
        drop(state);
        self.relay.bell.wake();
    }
}
