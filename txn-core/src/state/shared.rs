//! The state of a transaction that something has enlisted in.
//!
//! No foreign code runs under [`Shared::state`]'s lock, not even a destructor.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::future::poll_fn;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, Weak};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::gate::{Gate, GateGuard};
use super::header::Header;
use super::hook::Hook;
use super::level::{LevelId, Levels, ROOT};
use crate::participant::member::Member;
use crate::participant::{Key, Resource};
use crate::roster::plan::{DurableMember, Plan};
use crate::support::{BoxFuture, Error, Site, TransactionId, errors, lock};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub(crate) enum Phase {
    #[default]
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
    pub flags: Flags,
    /// Held while a participant changes, so that no savepoint or prepare cuts the change in two.
    pub gate: Gate,
    /// Held from a timeout's expiry until the durable members have been interrupted.
    pub(super) interrupting: Gate,
    /// The first durable member, which every statement looks for, outside the lock.
    pub(super) first_durable: AssertUnwindSafe<OnceLock<(Resource, Weak<dyn Any + Send + Sync>)>>,
    /// Counts its statements, roughly, to tell which came last.
    pub uses: AtomicU32,
    /// Set if observers are told of it.
    pub observation: OnceLock<Observation>,
    on_doom: fn(&Shared, &Error),
    state: Mutex<State>,
}

/// What the everyday path can know without the lock. Each is written under the lock.
#[derive(Default)]
pub(crate) struct Flags {
    /// Its phase is no longer `Active`.
    pub sealed: Flag,
    /// It has had a timeout.
    pub timed: Flag,
    /// It has had a `nested` scope.
    pub nested: Flag,
    /// It has had a member that changes after it has enlisted.
    pub changing: Flag,
    /// It has a [`Plan`].
    pub coordinated: Flag,
    /// It has several durable members.
    pub promoted: Flag,
    /// It has had a dependent handle.
    pub handed_out: Flag,
}

#[derive(Default)]
pub(crate) struct Flag(AtomicBool);

impl Flag {
    #[inline]
    pub fn get(&self) -> bool {
        self.0.load(Ordering::Acquire)
    }

    #[inline]
    pub fn set(&self, to: bool) {
        self.0.store(to, Ordering::Release);
    }
}

pub(crate) struct Observation {
    pub since: Instant,
    /// Taken at the end, which a handle may outlive.
    #[cfg(feature = "tracing")]
    pub span: Mutex<Option<tracing::Span>>,
}

#[derive(Default)]
pub(crate) struct State {
    pub phase: Phase,
    pub levels: Levels,
    /// In order of enlistment. A `nested` rollback leaves gaps, so that indices stay valid.
    pub(super) members: SmallVec<[Option<Enlisted>; 2]>,
    pub(super) keyed: Option<HashMap<(TypeId, Key), usize>>,
    pub durable: SmallVec<[DurableMember; 1]>,
    /// The volatile members whose `before_commit` is due.
    pub(super) changed: SmallVec<[usize; 2]>,
    /// Set if the first durable resource has a coordinator.
    pub promotion: Option<Box<Plan>>,
    pub hooks: Vec<Option<Hook>>,
    pub(super) deadlines: Vec<Deadline>,
    /// Why all further work is refused.
    pub halted: Option<Error>,
    /// Set when some of the work was committed behind the protocol's back.
    pub breach: Option<Error>,
    /// Can find out whether it has committed, if the commit's answer is lost.
    pub witness: Option<BoxFuture<'static, Option<bool>>>,
    /// A resource that fails to enlist is passed over, and dooms nothing.
    pub is_trying_holders: bool,
    pub saw_conflict: bool,
    pub is_reported_as_long: bool,
    /// A doom that `on_doom` has not heard of.
    news: Option<Error>,
    waiters: Vec<Waker>,
}

pub(super) struct Enlisted {
    pub member: Member,
    pub key: Option<(TypeId, Key)>,
    /// The level whose rollback removes it. One that has savepoints stays to the end.
    pub born: LevelId,
    /// The levels it holds a savepoint for, outermost first.
    pub savepoints: SmallVec<[LevelId; 2]>,
    /// Whether it is in [`State::changed`].
    pub changed: bool,
}

/// One running scope's time limit.
pub(super) struct Deadline {
    pub key: u64,
    pub at: Instant,
    pub limit: Duration,
    pub level: LevelId,
    pub site: Site,
    pub expiry: Option<Error>,
}

impl State {
    /// Dooms a level and those inside it. A closed level with work outstanding was rolled back,
    /// so a late failure in one has nothing left to doom.
    pub fn doom(&mut self, id: LevelId, cause: &Error) {
        if self.phase > Phase::Committing || self.levels.get(id).is_none() {
            return;
        }
        self.saw_conflict |= cause.is_retryable();
        if self.levels.doom_of(id).is_none() {
            self.news = Some(cause.clone());
        }
        self.levels.doom(id, cause);
    }

    /// The limit of a `nested` scope ends with its level, though its clean-up may still run.
    pub(super) fn deadlines_in_force(&self) -> impl Iterator<Item = &Deadline> {
        (self.deadlines.iter()).filter(|deadline| self.levels.get(deadline.level).is_some())
    }

    pub(super) fn enlisted(&mut self, index: usize) -> Option<&mut Enlisted> {
        self.members.get_mut(index)?.as_mut()
    }

    pub fn durable_members(&self) -> SmallVec<[Member; 2]> {
        let member =
            |it: &DurableMember| Some(self.members.get(it.index)?.as_ref()?.member.clone());
        self.durable.iter().filter_map(member).collect()
    }
}

impl Shared {
    /// `on_doom` is called outside the lock, whenever a level that could commit no longer can.
    #[inline]
    pub fn new(header: Header, on_doom: fn(&Shared, &Error)) -> Shared {
        Shared {
            header,
            flags: Flags {
                nested: Flag((header.depth > 0).into()),
                ..Flags::default()
            },
            gate: Gate::default(),
            interrupting: Gate::default(),
            uses: AtomicU32::new(0),
            first_durable: AssertUnwindSafe(OnceLock::new()),
            observation: OnceLock::new(),
            on_doom,
            state: Mutex::new(State {
                levels: Levels::new(header.depth.into(), &header.parked),
                ..State::default()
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
    pub fn settled_state(&self) -> (MutexGuard<'_, State>, Option<GateGuard<'_>>) {
        // Sealing waited for the gate, and no change starts afterwards.
        let is_settled = || !self.flags.changing.get() || self.is_sealed();
        if let Some(state) = is_settled().then(|| self.state()).filter(|_| is_settled()) {
            return (state, None);
        }
        let gate = self.gate.hold();
        (self.state(), gate)
    }

    #[inline]
    pub fn is_sealed(&self) -> bool {
        self.flags.sealed.get()
    }

    pub fn advance(&self, state: &mut State, phase: Phase) {
        state.phase = phase;
        self.flags.sealed.set(true);
    }

    /// Changes the state, and wakes whoever waits for a change.
    pub fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.state();
        let result = change(&mut state);
        let (waiters, news) = (std::mem::take(&mut state.waiters), state.news.take());
        drop(state);
        news.inspect(|doom| (self.on_doom)(self, doom));
        waiters.into_iter().for_each(Waker::wake);
        result
    }

    /// Dooms a level, unless it has ended or an earlier cause stands.
    #[cold]
    pub fn doom(&self, level: LevelId, cause: Error) {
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
            Poll::Pending => (self.poll_until(cx.waker(), |it| it.levels.doom_of(level))).map(Err),
            Poll::Ready(output) => Poll::Ready(Ok(output)),
        })
    }

    /// The error for work that arrives after the end.
    #[cold]
    pub fn ended(&self, state: &State) -> Error {
        (state.halted.clone()).unwrap_or_else(|| errors::ended(self.header.root))
    }

    /// Whether [`admit`](Self::admit) is sure to pass, and no savepoint is needed. Takes no lock.
    #[inline]
    pub(super) fn is_plainly_open(&self, level: LevelId) -> bool {
        let flags = &self.flags;
        level == ROOT && !(flags.sealed.get() || flags.timed.get() || flags.nested.get())
    }

    /// Checks that code at `level` may use a participant now.
    pub fn admit(&self, state: &State, level: LevelId) -> Result<(), Error> {
        if state.phase != Phase::Active || state.halted.is_some() {
            return Err(self.ended(state));
        }
        match state.deadlines_in_force().find_map(|it| it.expiry.clone()) {
            Some(expiry) => Err(expiry),
            None => state.levels.check_innermost(level),
        }
    }
}
