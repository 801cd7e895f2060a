//! The state of a transaction that something has enlisted in.
//!
//! No foreign code runs under [`Shared::state`]'s lock, not even a destructor.

mod gate;
mod level;

use std::collections::HashMap;
use std::future::{Future, poll_fn};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::task::{Poll, Waker};
use std::time::Instant;

use smallvec::SmallVec;

use self::gate::{Gate, Held};
pub(crate) use self::level::{Level, LevelId, ROOT};
use crate::ambient::Header;
use crate::enlist::{Enlisted, Slot};
use crate::hooks::Hook;
use crate::resource::Resource;
use crate::timeout::Deadline;
use crate::two_phase::promotion::Plan;
use crate::{Error, ErrorKind, TransactionId, lock, observer};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Active,
    /// Takes no more work, but can still be doomed.
    Preparing,
    /// Past the point where doom has an effect, unless a single-phase commit is declined.
    Committing,
    Committed,
    RolledBack,
    InDoubt,
}

pub(crate) struct Shared {
    pub header: Header,
    /// Mirrors `phase != Active`, so that joining takes no lock.
    sealed: AtomicBool,
    /// Held while a participant changes, so that no savepoint or prepare cuts the change in two.
    pub gate: Gate,
    /// Held from a timeout's expiry until the durable members have been interrupted.
    pub interrupting: Gate,
    /// Set if observers are told of it.
    pub observed_since: OnceLock<Instant>,
    state: Mutex<State>,
}

pub(crate) struct State {
    pub phase: Phase,
    pub root: Level,
    /// The open `nested` scopes, outermost first.
    pub nested: Vec<Level>,
    pub last_level: LevelId,
    /// In order of enlistment. A `nested` rollback leaves gaps, so that indices stay valid.
    pub members: SmallVec<[Option<Enlisted>; 2]>,
    pub keyed: Option<HashMap<Slot, usize>>,
    pub durable: Vec<(Resource, usize)>,
    /// Set if the first durable resource has a coordinator.
    pub plan: Option<Box<Plan>>,
    /// Members that have changed since their `before_commit`.
    pub changed: Vec<usize>,
    pub hooks: Vec<Option<Hook>>,
    pub deadlines: Vec<Deadline>,
    /// Why all further work is refused.
    pub halted: Option<Error>,
    /// Set when some of the work was committed behind the protocol's back.
    pub breach: Option<Error>,
    /// A resource that fails to enlist is passed over, and dooms nothing.
    pub is_trying_holders: bool,
    pub saw_conflict: bool,
    pub has_had_deadline: bool,
    /// A doom that observers have not heard of.
    pub news: Option<Error>,
    waiters: Vec<Waker>,
}

impl Shared {
    #[inline]
    pub fn new(header: Header) -> Shared {
        // `nested` scopes entered before now were numbered by depth, and hold nothing yet.
        let depth = LevelId::from(header.depth);
        let level = |id: LevelId| Level {
            parked: header
                .parked
                .get(id as usize)
                .map_or(0, |&count| count.into()),
            ..Level::new(id, 0, 0)
        };
        let nested = if depth == 0 {
            Vec::new()
        } else {
            (1..=depth).map(level).collect()
        };
        Shared {
            header,
            sealed: AtomicBool::new(false),
            gate: Gate::default(),
            interrupting: Gate::default(),
            observed_since: OnceLock::new(),
            state: Mutex::new(State {
                phase: Phase::Active,
                root: level(ROOT),
                nested,
                last_level: depth,
                members: SmallVec::new(),
                keyed: None,
                durable: Vec::new(),
                plan: None,
                changed: Vec::new(),
                hooks: Vec::new(),
                deadlines: Vec::new(),
                halted: None,
                breach: None,
                is_trying_holders: false,
                saw_conflict: false,
                has_had_deadline: false,
                news: None,
                waiters: Vec::new(),
            }),
        }
    }

    pub fn id(&self) -> TransactionId {
        TransactionId::local(self.header.serial)
    }

    #[inline]
    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The state, at a moment when no participant is in the middle of a change.
    #[inline]
    pub fn settled_state(&self) -> (MutexGuard<'_, State>, Option<Held<'_>>) {
        let state = self.state();
        if !state.has_changing_members() {
            return (state, None);
        }
        drop(state);
        let gate = self.gate.hold();
        (self.state(), gate)
    }

    #[inline]
    pub fn is_sealed(&self) -> bool {
        self.sealed.load(Ordering::Acquire)
    }

    pub fn advance(&self, state: &mut State, phase: Phase) {
        state.phase = phase;
        self.sealed.store(true, Ordering::Release);
    }

    /// Changes the state, and wakes whoever waits for a change.
    pub fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state();
        let result = change(&mut state);
        let (waiters, news) = (std::mem::take(&mut state.waiters), state.news.take());
        drop(state);
        news.inspect(|doom| observer::doomed(self, doom));
        waiters.into_iter().for_each(Waker::wake);
        result
    }

    /// Dooms a level, unless it has ended or an earlier cause stands.
    #[cold]
    pub fn doom(&self, level: LevelId, cause: impl FnOnce() -> Error) {
        let cause = cause();
        self.update(|state| state.doom(level, &cause));
    }

    /// Waits until `check` gives an answer.
    pub fn poll_until<R>(
        &self,
        waker: &Waker,
        check: impl FnOnce(&mut State) -> Option<R>,
    ) -> Poll<R> {
        let mut state = self.state();
        if let Some(answer) = check(&mut state) {
            return Poll::Ready(answer);
        }
        if !state.waiters.iter().any(|known| known.will_wake(waker)) {
            state.waiters.push(waker.clone());
        }
        Poll::Pending
    }

    /// Runs `work`, but gives it up as soon as `level` is doomed while it waits.
    #[inline]
    pub fn unless_doomed<F: Future + Unpin>(
        &self,
        level: LevelId,
        mut work: F,
    ) -> impl Future<Output = Result<F::Output, Error>> {
        poll_fn(move |cx| match Pin::new(&mut work).poll(cx) {
            Poll::Pending => (self.poll_until(cx.waker(), |state| state.doom_of(level))).map(Err),
            Poll::Ready(output) => Poll::Ready(Ok(output)),
        })
    }

    /// The error for work that arrives after the end.
    #[cold]
    pub fn ended(&self, state: &State) -> Error {
        state.halted.clone().unwrap_or_else(|| {
            let message = format!(
                "the transaction begun by {} has ended or is committing; finish the work before \
                 that scope returns, or give it a `Dependency::BlockCommit` handle",
                self.header.root
            );
            Error::new(ErrorKind::Ended, message)
        })
    }

    /// Checks that code at `level` may use a participant now.
    pub fn admit(&self, state: &State, level: LevelId) -> Result<(), Error> {
        if state.phase != Phase::Active || state.halted.is_some() {
            return Err(self.ended(state));
        }
        if let Some(expired) = state.deadlines_in_force().find_map(Deadline::expiry) {
            return Err(expired.clone());
        }
        if state.top().id == level {
            Ok(())
        } else if state.level(level).is_some() {
            Err(level::beside_nested())
        } else {
            Err(level::nested_ended())
        }
    }
}
