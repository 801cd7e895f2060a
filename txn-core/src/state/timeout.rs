//! A scope's time limit.

use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::Transaction;
use super::level::{LevelId, ROOT};
use super::shared::{Deadline, Phase, Shared, State};
use crate::participant::Interrupt;
use crate::support::{Alarm, Error, deadline_after, errors, id};

/// Keeps a scope's limit in force until it is dropped.
pub(crate) struct Timeout {
    shared: Arc<Shared>,
    key: u64,
    _alarm: Alarm,
}

impl Timeout {
    /// Limits the scope that the handle was taken in.
    pub fn start(scope: Transaction, limit: Duration) -> Box<Timeout> {
        let (shared, level, site) = (scope.shared, scope.level, scope.site);
        let (key, at) = (id::unique(), deadline_after(limit));
        let mut state = shared.state();
        shared.flags.timed.set(true);
        state.deadlines.push(Deadline {
            key,
            at,
            limit,
            level,
            site,
            expiry: None,
        });
        drop(state);
        let watched = Arc::downgrade(&shared);
        let ring = move || drop(watched.upgrade().inspect(|it| it.enforce_timeouts()));
        Box::new(Timeout {
            shared,
            key,
            _alarm: Alarm::at(at, ring),
        })
    }

    /// The error for this scope, if its time ran out while that could still stop a commit.
    pub fn expiry(&self) -> Option<Error> {
        self.shared.enforce_timeouts();
        self.recorded_expiry()
    }

    /// [`expiry`](Self::expiry), for after the end of the level: the clock no longer counts.
    pub fn recorded_expiry(&self) -> Option<Error> {
        self.recorded(&self.shared.state())
    }

    pub fn poll_expiry(&self, waker: &Waker) -> Poll<()> {
        (self.shared).poll_until(waker, |state| self.recorded(state).map(drop))
    }

    fn recorded(&self, state: &State) -> Option<Error> {
        let mut deadlines = state.deadlines.iter().rev();
        deadlines.find(|own| own.key == self.key)?.expiry.clone()
    }
}

impl Drop for Timeout {
    fn drop(&mut self) {
        let deadlines = &mut self.shared.state().deadlines;
        if let Some(index) = deadlines.iter().rposition(|own| own.key == self.key) {
            deadlines.remove(index);
        }
    }
}

impl Shared {
    /// When the earliest timeout of its running scopes expires.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        let state = self.flags.timed.get().then(|| self.state())?;
        state.deadlines_in_force().map(|it| it.at).min()
    }

    /// [`admit`](Self::admit) by the clock, which the timer thread may be behind.
    #[inline]
    pub fn check(&self, level: LevelId) -> Result<(), Error> {
        if self.is_plainly_open(level) {
            return Ok(());
        }
        let mut state = self.state();
        if (state.deadlines_in_force()).any(|it| it.expiry.is_none() && it.at <= Instant::now()) {
            drop(state);
            self.enforce_timeouts();
            state = self.state();
        }
        self.admit(&state, level)
    }

    /// Dooms what is overdue, and stops its work.
    pub fn enforce_timeouts(&self) {
        if !self.flags.timed.get() {
            return;
        }
        let _interrupting = self.interrupting.hold();
        let overdue = self.update(|state| Some((state.expire_overdue()?, state.durable_members())));
        if let Some((what, members)) = overdue {
            members.iter().for_each(|member| member.interrupt(what));
        }
    }

    /// Waits for an interrupt that is on its way, so that it cannot hit the resource's next user.
    #[inline]
    pub fn outlast_interrupts(&self) {
        if self.flags.timed.get() {
            drop(self.interrupting.hold());
        }
    }
}

impl State {
    /// Dooms the levels whose time has newly run out, and says how much that loses.
    #[inline]
    pub fn expire_overdue(&mut self) -> Option<Interrupt> {
        if self.deadlines.is_empty() || self.phase > Phase::Preparing {
            return None;
        }
        let now = Instant::now();
        let mut lost = None;
        for index in 0..self.deadlines.len() {
            let own = &mut self.deadlines[index];
            let (limit, level, site) = (own.limit, own.level, own.site);
            if own.at > now || own.expiry.is_some() || self.levels.get(level).is_none() {
                continue;
            }
            let error = errors::timed_out(site, limit);
            own.expiry = Some(error.clone());
            let doom = Error::doomed(site, "timed out", Some(error.clone().into()));
            self.doom(level, &doom);
            if level == ROOT {
                self.halted.get_or_insert(error);
                lost = Some(Interrupt::Transaction);
            }
            lost.get_or_insert(Interrupt::Statement);
        }
        lost
    }
}
