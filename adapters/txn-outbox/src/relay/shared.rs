//! What the parts of one relay share.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{self, Either, FutureExt, select};
use parking_lot::Mutex;
use txn_core::adapter::{Laggards, catch_up, report, sleep};
use txn_core::participant::BoxFuture;
use txn_core::testing::Sandbox;
use txn_core::{Error, Scope};

use crate::bell::Bell;
use crate::call::Runtime;
use crate::outbox::Outbox;
use crate::table::{Claim, Table};

const REPORT_INTERVAL: Duration = Duration::from_secs(60);

/// Decodes a body and handles it. The error is the reason that is stored.
pub(super) type Handler = Box<dyn Fn(&str) -> BoxFuture<'static, Result<(), String>> + Send + Sync>;

/// The wait of the messages that were claimed together, until their senders' work and that of their
/// keys' earlier messages shows in the coordinator's other databases.
pub(super) type CatchUp = future::Shared<BoxFuture<'static, Laggards>>;

pub(super) struct Settings {
    pub handlers: BTreeMap<&'static str, Handler>,
    pub has_sync_handler: bool,
    pub scope: Scope,
    pub concurrency: usize,
    pub max_attempts: u32,
    pub first_pause: Duration,
    pub longest_pause: Duration,
    pub poll_interval: Duration,
    pub lease: Duration,
}

pub(super) struct Shared {
    pub id: i64,
    pub settings: Settings,
    pub table: Arc<Table>,
    pub bell: Arc<Bell>,
    pub runtime: Runtime,
    pub sandbox: Option<Sandbox>,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub phase: Phase,
    pub queue: VecDeque<(Claim, CatchUp)>,
    /// The messages that are queued or running, and whether each is a suspect.
    pub held: BTreeMap<i64, bool>,
    pub workers: usize,
    /// How long an attempt has taken of late.
    pub pace: Option<Duration>,
    /// New messages and those that are due again take turns, so that neither starves the other.
    pub new_first: bool,
    pub renewed: Option<Instant>,
    reported: [Option<Instant>; 2],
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
    OfRelay,
    OfHandler,
}

impl Shared {
    pub fn new(outbox: &Outbox, settings: Settings) -> Shared {
        Shared {
            id: (RandomState::new().hash_one(std::process::id()) >> 2) as i64 + 1,
            settings,
            table: Arc::clone(&outbox.table),
            bell: Arc::clone(&outbox.bell),
            runtime: outbox.runtime.unless_in_another(),
            sandbox: outbox.table.database.sandbox(),
            state: Mutex::default(),
        }
    }

    pub fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        state.phase = state.phase.max(phase);
        drop(state);
        self.bell.wake();
    }

    pub async fn until(&self, is_met: impl Fn(&State) -> bool) {
        self.bell.until(|| is_met(&self.state.lock())).await;
    }

    /// Waits for `time`, and says whether the relay is still short of `phase`.
    pub async fn pause(&self, time: Duration, phase: Phase) -> bool {
        within(time, self.until(|it| it.phase >= phase))
            .await
            .is_none()
    }

    /// Runs `work` in the background, in the sandbox of the test that started the relay, if any.
    pub fn spawn(&self, blocks: bool, work: impl Future<Output = ()> + Send + 'static) {
        let blocks = blocks || self.table.database.is_blocking();
        match &self.sandbox {
            Some(sandbox) => self.runtime.spawn(blocks, sandbox.enter_async(work)),
            None => self.runtime.spawn(blocks, work),
        }
    }

    /// For messages that have just been claimed. A sandbox prepares nothing.
    pub fn catch_up(&self) -> CatchUp {
        let resource = (self.sandbox.is_none()).then(|| self.table.database.resource().clone());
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

/// Gives up on `work` when `stop` completes.
pub(super) async fn unless<W: Future>(stop: impl Future, work: W) -> Option<W::Output> {
    match select(std::pin::pin!(work), std::pin::pin!(stop)).await {
        Either::Left((output, _)) => Some(output),
        Either::Right(_) => None,
    }
}

pub(super) async fn within<W: Future>(limit: Duration, work: W) -> Option<W::Output> {
    unless(sleep(limit), work).await
}
