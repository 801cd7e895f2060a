//! Deciding when to claim messages, and how many.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::observer::AttemptOutcome;
use txn_core::{Error, ErrorKind};

use super::shared::{Phase, Shared, State, Trouble, within};
use crate::table::{Haul, Lap, Release, Search};

/// A relay claims about this much work ahead, so that quick handlers share the cost of a claim and
/// slow ones leave messages to other relays.
const WORK_AHEAD: Duration = Duration::from_millis(100);
const MOST_AHEAD: usize = 128;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const PAUSE_AFTER_CONTEST: Duration = Duration::from_millis(20);
const TEST_BATCH: usize = 500;

/// Where the search stands.
struct Progress {
    lap: Option<Lap>,
    /// The bell's count when the last lap began, or `None` if another lap is due anyway.
    heard: Option<u64>,
    next_poll: Instant,
}

impl Shared {
    pub(super) fn dispatch(self: Arc<Self>) -> impl Future<Output = ()> {
        let running = Running(self);
        async move { running.0.dispatch_until_stopped().await }
    }

    async fn dispatch_until_stopped(self: &Arc<Self>) {
        let mut progress = Progress {
            lap: None,
            heard: None,
            next_poll: Instant::now(),
        };
        self.tidy().await;
        loop {
            let is_due = |state: &State| {
                let has_news = progress.lap.is_some() || progress.heard != Some(self.bell.rings());
                state.phase != Phase::Running || has_news && self.room(state) > 0
            };
            let time_left = (progress.next_poll).saturating_duration_since(Instant::now());
            within(time_left, self.until(is_due)).await;
            if self.state.lock().phase != Phase::Running {
                break;
            }
            if let Err(error) = self.step(&mut progress).await {
                progress.heard = None;
                // A conflict is another Galera node's claim, or a busy SQLite file.
                let pause = match error.kind() == ErrorKind::Conflict || error.is_retryable() {
                    true => Duration::from_millis(1),
                    false => {
                        self.report(
                            Trouble::OfRelay,
                            "could not claim, and will try again",
                            error,
                        );
                        PAUSE_AFTER_ERROR.min(self.settings.poll_interval)
                    }
                };
                self.pause(pause, Phase::Draining).await;
            }
        }
        self.give_back().await;
        self.until(|state| state.workers == 0).await;
        self.tidy().await;
    }

    async fn step(self: &Arc<Self>, progress: &mut Progress) -> Result<(), Error> {
        if Instant::now() >= progress.next_poll {
            progress.next_poll = Instant::now() + self.settings.poll_interval;
            progress.heard = None;
            // A worker may have failed to get its thread.
            self.enqueue(Vec::new());
            self.take_over().await?;
        }
        let room = self.room(&self.state.lock());
        if room == 0 {
            return Ok(());
        }
        let lap = progress.lap.take().unwrap_or_else(|| {
            progress.heard = Some(self.bell.rings());
            Lap::start()
        });
        let haul = self.claim(room, lap).await?;
        progress.lap = haul.rest;
        if haul.was_contested {
            progress.next_poll = (progress.next_poll).min(Instant::now() + PAUSE_AFTER_CONTEST);
        }
        if !haul.claims.is_empty() {
            // A lap takes only one page from each lane.
            progress.heard = None;
            self.enqueue(haul.claims);
        }
        Ok(())
    }

    /// How many messages to claim now. It is 0 until a good part of those ahead have started.
    fn room(&self, state: &State) -> usize {
        let concurrency = self.settings.concurrency;
        let each = state.pace.map_or(0.0, |it| WORK_AHEAD.div_duration_f64(it));
        let ahead = MOST_AHEAD.min(concurrency.saturating_mul(each as usize));
        match state.queue.len() > ahead / 2 {
            true => 0,
            false => (concurrency + ahead).saturating_sub(state.held.len()),
        }
    }

    async fn claim(&self, room: usize, lap: Lap) -> Result<Haul, Error> {
        let search = {
            let mut state = self.state.lock();
            state.new_first = !state.new_first;
            Search {
                new_first: state.new_first,
                relay: self.id,
                names: self.settings.handlers.keys().copied().collect(),
                room,
                // One at a time, so that only the guilty one keeps dying.
                takes_suspect: !state.held.values().any(|is_suspect| *is_suspect),
                held: state.held.keys().copied().collect(),
            }
        };
        self.table.claim(&search, lap, self.renew_if_stale()).await
    }

    /// Frees the claims of dead relays, and those of our own whose end we failed to record.
    async fn take_over(&self) -> Result<(), Error> {
        // Taken first: a message that is not held now cannot be until this returns.
        let held = self.state.lock().held.clone();
        for claim in self.table.doubtful_claims(self.id).await? {
            if claim.relay == self.id && held.contains_key(&claim.id) {
                continue;
            }
            let parks = claim.is_suspect() && claim.attempt >= self.settings.max_attempts;
            match self.table.release(&claim, Release::Lost { parks }).await? {
                true if parks => {
                    self.observe_parked(&claim, "its relay died at each of the last attempts")
                }
                true => self.observe(&claim, AttemptOutcome::Lost),
                false => {}
            }
        }
        Ok(())
    }

    /// What it fails to give back is taken over when the lease ends.
    async fn give_back(&self) {
        let unused = std::mem::take(&mut self.state.lock().queue);
        for (claim, _) in &unused {
            if let Err(cause) = self.table.release(claim, Release::Unused).await {
                return self.report(Trouble::OfRelay, "could not give messages back", cause);
            }
        }
        self.bell.ring();
    }

    async fn tidy(&self) {
        // A test has no dead relays, and would lock their rows until it ends.
        if self.sandbox.is_none()
            && let Err(cause) = self.table.forget_relays(self.id).await
        {
            self.report(Trouble::OfRelay, "could not delete old leases", cause);
        }
    }

    pub(super) async fn run_waiting(&self) -> Result<usize, Error> {
        self.table.make_all_due().await?;
        let (mut handled, mut failure) = (0, None);
        let (mut lap, mut is_fruitless) = (Lap::start(), true);
        loop {
            let Haul { claims, rest, .. } = self.claim(TEST_BATCH, lap).await?;
            is_fruitless &= claims.is_empty();
            let catch_up = self.catch_up();
            for claim in claims {
                let Err(cause) = self.attempt(&claim, catch_up.clone()).await else {
                    handled += 1;
                    continue;
                };
                self.state.lock().held.insert(claim.id, false);
                let what = format!("`{}` {} was not handled", claim.name, claim.id);
                failure.get_or_insert_with(|| Error::with_cause(cause.kind(), &what, cause));
            }
            lap = match rest {
                Some(rest) => rest,
                None if std::mem::replace(&mut is_fruitless, true) => break,
                None => Lap::start(),
            };
        }
        self.tidy().await;
        failure.map_or(Ok(handled), Err)
    }
}

/// Marks the relay as stopped even if it gets no thread or its runtime ends, so that nothing waits.
struct Running(Arc<Shared>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.enter(Phase::Stopped);
    }
}
