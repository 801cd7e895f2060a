//! Deciding when to search.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::{Error, ErrorKind};
use txn_sql::library::within;

use super::hand::Room;
use super::search::Search;
use super::shared::{Phase, Shared, State, Trouble};
use crate::table::Release;

const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
/// It doubles while nothing can be claimed, up to the pause after an error.
const PAUSE_AFTER_CONTEST: Duration = Duration::from_millis(20);
/// Dead rows and blocked keys make laps slow. Each is followed by a rest, this many times as long as it
/// has read in vain, so that they take only a small part of the database's time.
const REST_FACTOR: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(10);

struct Dispatcher {
    relay: Arc<Shared>,
    search: Search,
    /// The bell's count when it was last heard.
    heard: u64,
    next_poll: Instant,
    owes_takeover: bool,
    rest_until: Instant,
    contest_pause: Duration,
}

impl Shared {
    pub(super) fn dispatch(self: Arc<Self>) -> impl Future<Output = ()> {
        let mut dispatcher = Dispatcher {
            heard: self.bell.rings(),
            relay: self,
            search: Search::default(),
            next_poll: Instant::now(),
            owes_takeover: true,
            rest_until: Instant::now(),
            contest_pause: PAUSE_AFTER_CONTEST,
        };
        async move { dispatcher.run().await }
    }
}

impl Dispatcher {
    async fn run(&mut self) {
        let relay = Arc::clone(&self.relay);
        relay.tidy().await;
        loop {
            self.wait().await;
            relay.give_up_overdue();
            relay.staff();
            let (phase, is_empty) = {
                let state = relay.state.lock();
                (state.phase, state.hand.is_empty())
            };
            let mut done = Ok(());
            // The keeper does this, unless the server refuses it a connection.
            if !is_empty {
                done = relay.renew_after(relay.settings.lease / 2).await;
            }
            match phase {
                Phase::Running => done = self.step().await.and(done),
                _ if is_empty => break,
                _ => self.give_back().await,
            }
            if let Err(error) = done {
                self.recover_from(error).await;
            }
        }
        relay.tidy().await;
    }

    /// When the next lap may start, if one is wanted.
    fn lap_at(&self, state: &State) -> Option<Instant> {
        (state.lap_at.filter(|_| !self.search.is_on_a_lap())).map(|it| it.max(self.rest_until))
    }

    async fn wait(&self) {
        let relay = &self.relay;
        let has_room = |state: &State| state.hand.free_work(relay.workers(state)) > 0;
        let next_lap = |state: &State| {
            self.lap_at(state)
                .filter(|_| has_room(state) && state.phase == Phase::Running)
        };
        let (phase, lap, tick) = {
            let state = relay.state.lock();
            let tick = (!state.hand.is_empty()).then(|| Instant::now() + relay.settings.lease / 10);
            (state.phase, next_lap(&state), tick)
        };
        let poll = (phase == Phase::Running).then_some(self.next_poll);
        let limit = [poll, lap, tick].into_iter().flatten().min();
        let is_due = || {
            let state = relay.state.lock();
            let has_work = self.heard != relay.bell.rings() || self.search.has_more(&state.hand);
            match state.phase {
                Phase::Running => has_room(&state) && has_work || next_lap(&state) != lap,
                _ => state.hand.has_queue() || state.hand.is_empty(),
            }
        };
        let left = limit.map_or(Duration::ZERO, |it| {
            it.saturating_duration_since(Instant::now())
        });
        within(left, relay.bell.until(is_due)).await;
    }

    async fn step(&mut self) -> Result<(), Error> {
        let (relay, now) = (Arc::clone(&self.relay), Instant::now());
        let (rings, is_poll) = (relay.bell.rings(), now >= self.next_poll);
        if is_poll {
            (self.next_poll, self.owes_takeover) = (now + relay.settings.poll_interval, true);
        }
        let (room, starts_lap) = {
            let mut state = relay.state.lock();
            let has_rung = std::mem::replace(&mut self.heard, rings) != rings;
            // A message that was sent to an idle relay does not wait for a lap.
            let is_awaited = has_rung && !is_poll && state.lap_at.is_none_or(|it| it > now);
            if has_rung || is_poll {
                self.search.has_news = true;
                state.lap_within(Duration::ZERO);
            }
            let room = state.hand.room(relay.workers(&state));
            let starts_lap = room.work > 0
                && !is_awaited
                && self.lap_at(&state).is_some_and(|it| it <= Instant::now());

            state.lap_at.take_if(|_| starts_lap);
            (room, starts_lap)
        };
        if room.work == 0 {
            return Ok(());
        }
        let was_on_a_lap = starts_lap || self.search.is_on_a_lap();
        if starts_lap {
            self.start_lap(&room).await?;
        }
        let (found, got) = relay.claim_next(&mut self.search, &room).await?;
        relay.staff();
        if got > 0 {
            self.contest_pause = PAUSE_AFTER_CONTEST;
        }
        if got < found {
            relay.state.lock().lap_within(self.contest_pause);
            self.contest_pause = PAUSE_AFTER_ERROR.min(self.contest_pause * 2);
        }
        if was_on_a_lap && !self.search.is_on_a_lap() {
            let rest = std::mem::take(&mut self.search.wasted) * REST_FACTOR;
            self.rest_until = Instant::now() + rest.min(LONGEST_REST);
        }
        Ok(())
    }

    async fn start_lap(&mut self, room: &Room) -> Result<(), Error> {
        let (relay, started) = (&self.relay, Instant::now());
        if self.owes_takeover {
            relay.take_over(room).await?;
            self.owes_takeover = false;
        }
        let due = relay.table.first_due().await?;
        self.search.wasted += started.elapsed();
        // The next lap finds out what else is due. One that is locked would be due for ever.
        let next = match due {
            Some(Duration::ZERO) if !relay.table.line_up(false).await? => Some(PAUSE_AFTER_ERROR),
            due => due,
        };
        next.into_iter()
            .for_each(|it| relay.state.lock().lap_within(it));
        self.search.start_lap();
        Ok(())
    }

    async fn give_back(&self) {
        let unused = self
            .relay
            .state
            .lock()
            .hand
            .take_queue_after(Duration::ZERO);
        self.relay.release(&unused, Release::Unused).await;
        self.relay.state.lock().hand.forget(&unused);
        self.relay.bell.ring();
    }

    async fn recover_from(&mut self, error: Error) {
        let relay = &self.relay;
        // A conflict is another Galera node's claim, or a busy SQLite file.
        let pause = match error.kind() == ErrorKind::Conflict || error.is_retryable() {
            true => Duration::from_millis(1),
            false => {
                relay.report(Trouble::Relay, "could not claim, and will try again", error);
                PAUSE_AFTER_ERROR.min(relay.settings.poll_interval)
            }
        };
        // The search may have passed what it failed to claim, and a claim may be in doubt.
        self.owes_takeover = true;
        relay.state.lock().lap_within(Duration::ZERO);
        relay.pause(pause, Phase::Draining).await;
    }
}

/// Marks the relay as stopped even if it gets no thread or its runtime ends, so that nothing waits.
impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.relay.enter(Phase::Stopped);
    }
}
