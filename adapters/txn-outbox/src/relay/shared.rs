//! What the parts of one relay share.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use event_listener::Event;
use futures_util::FutureExt;
use parking_lot::Mutex;
use txn_core::Error;
use txn_core::adapter::{Laggards, catch_up, report, spawn_thread};
use txn_core::testing::Sandbox;
use txn_sql::library::{Runtime, within};

use super::hand::{CatchUp, Hand};
use super::settings::Settings;
use crate::bell::{self, Bell};
use crate::outbox::Outbox;
use crate::table::Table;

const REPORT_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Shared {
    pub id: i64,
    pub settings: Settings,
    pub table: Table,
    pub bell: Arc<Bell>,
    pub runtime: Runtime,
    pub sandbox: Option<Sandbox>,
    pub state: Mutex<State>,
    phase_changed: Event,
}

#[derive(Default)]
pub(super) struct State {
    pub phase: Phase,
    pub hand: Hand,
    /// How many calls have been given up, and still have their threads.
    pub stuck: usize,
    /// When something behind the search's cursor is next expected to be ready.
    pub lap_at: Option<Instant>,
    pub renewed: Option<Instant>,
    reported: [Option<Instant>; 3],
}

impl State {
    pub fn lap_within(&mut self, time: Duration) {
        self.lap_at = self
            .lap_at
            .into_iter()
            .chain(Instant::now().checked_add(time))
            .min();
    }

    pub fn was_renewed_within(&self, time: Duration) -> bool {
        self.renewed.is_some_and(|it| it.elapsed() < time)
    }
}

/// A relay only moves down this list.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Phase {
    #[default]
    Running,
    Draining,
    Dropped,
    Stopped,
}

#[derive(Clone, Copy)]
pub(super) enum Trouble {
    Relay,
    Handler,
    Stall,
}

impl Shared {
    pub fn new(outbox: &Outbox, table: Table, settings: Settings) -> Shared {
        Shared {
            id: (RandomState::new().hash_one(std::process::id()) >> 2) as i64 + 1,
            settings,
            bell: Arc::clone(&outbox.bell),
            runtime: outbox.runtime.unless_in_another(),
            sandbox: table.sql.database.sandbox(),
            table,
            state: Mutex::default(),
            phase_changed: Event::new(),
        }
    }

    pub fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        state.phase = state.phase.max(phase);
        drop(state);
        self.phase_changed.notify(usize::MAX);
        self.bell.wake();
    }

    pub async fn reaches(&self, phase: Phase) {
        bell::until(&self.phase_changed, || self.state.lock().phase >= phase).await;
    }

    /// Waits for `time`, and says whether the relay is still short of `phase`.
    pub async fn pause(&self, time: Duration, phase: Phase) -> bool {
        within(time, self.reaches(phase)).await.is_none()
    }

    /// Runs `work` in the background, in the sandbox of the test that started the relay, if any.
    pub fn spawn(&self, blocks: bool, work: impl Future<Output = ()> + Send + 'static) {
        let work = match &self.sandbox {
            Some(sandbox) => sandbox.enter_async(work).boxed(),
            None => work.boxed(),
        };
        let runtime = self.runtime.clone();
        match blocks || self.table.sql.database.is_blocking() {
            true => spawn_thread(Box::pin(async move {
                runtime.enter(|| txn_core::adapter::block_on(work))
            })),
            false => runtime.spawn(work),
        }
    }

    /// For messages that have just been claimed. A sandbox prepares nothing.
    pub fn catch_up(&self) -> CatchUp {
        let resource = (self.sandbox.is_none()).then(|| self.table.sql.database.resource().clone());
        let wait = async move {
            match resource {
                Some(resource) => catch_up(&resource).await,
                None => Laggards::default(),
            }
        };
        wait.boxed().shared()
    }

    /// Reports each sort of trouble at most once a minute, since an outage repeats it without end.
    pub fn report(&self, trouble: Trouble, what: &str, cause: Error) {
        let mut state = self.state.lock();
        // The application may be closing its pool.
        let is_leaving = state.phase >= Phase::Dropped;
        let last = &mut state.reported[trouble as usize];
        if is_leaving || last.is_some_and(|it| it.elapsed() < REPORT_INTERVAL) {
            return;
        }
        *last = Some(Instant::now());
        drop(state);
        let what = format!("the relay of outbox `{}` {what}", self.table.name);
        report(&Error::with_cause(cause.kind(), &what, cause));
    }
}
