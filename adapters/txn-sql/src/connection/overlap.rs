//! Statements that have the connection together, on a driver that pipelines.
//!
//! The first gets an ordinary turn, and leaves a second handle in the session for others to copy.
//! To everyone else they are one user, whose turn ends with the last of them.

use std::sync::Arc;

use super::session::{Session, SessionState, User};
use super::turn::Turn;
use crate::driver::Driver;
use crate::support::Control;

impl<D: Driver> Turn<D> {
    /// Lets other statements join this one, if the driver can.
    pub fn open_to_overlap(&mut self, job: &Arc<dyn Control>) {
        let Some(second_handle) = self.connection.as_ref().and_then(D::overlap) else {
            return;
        };
        let mut state = self.session.state.lock();
        state.connection = Some(second_handle);
        state.overlapping.push(Arc::clone(job));
        drop(state);
        self.overlapping_job = Some(Arc::clone(job));
        self.session.changed.notify(usize::MAX);
    }

    /// Whether other statements have the connection too, or may come to.
    pub fn overlaps(&self) -> bool {
        self.overlapping_job.is_some()
    }

    /// Gives whether other statements still have the connection. If not, this is its only handle.
    pub(super) fn leave_overlap(&mut self) -> bool {
        let Some(job) = self.overlapping_job.take() else {
            return false;
        };
        let mut state = self.session.state.lock();
        state.overlapping.retain(|it| !Arc::ptr_eq(it, &job));
        let Some(other) = state.overlapping.last() else {
            state.connection = None;
            return false;
        };
        state.user = Some(User::Job(Arc::clone(other)));
        self.connection = None;
        drop(state);
        self.session.changed.notify(usize::MAX);
        true
    }
}

impl<D: Driver> Session<D> {
    /// A turn beside the statements that have the connection, if they are open to that.
    pub(super) fn join_overlap(self: &Arc<Self>, job: &Arc<dyn Control>) -> Option<Turn<D>> {
        let mut state = self.state.lock();
        if state.overlapping.is_empty() || state.signals_on_their_way > 0 || state.is_lost() {
            return None;
        }
        // The caller may be the code that dropped it, and it may not have been sent yet.
        if (state.overlapping.iter()).any(|it| it.poll_abandoned().is_ready()) {
            return None;
        }
        let mut turn = self.turn_with(Some(D::overlap(state.connection.as_ref()?)?));
        state.overlapping.push(Arc::clone(job));
        drop(state);
        turn.overlapping_job = Some(Arc::clone(job));
        // Answers come in order, so one that nobody reads would hold up the rest. The job is being
        // polled, and cannot hand itself over.
        let job = Arc::clone(job);
        self.runtime.spawn(async move { job.hurry() });
        Some(turn)
    }

    pub fn overlapping_statements(&self) -> usize {
        self.state.lock().overlapping.len()
    }

    /// A handle for the last thing to be sent behind deferred writes, if there are only such.
    pub fn follow_deferred_writes(&self) -> Option<D::Connection> {
        let mut state = self.state.lock();
        (state.can_follow_deferred_writes()).then(|| state.connection.take())?
    }
}

impl<C> SessionState<C> {
    pub fn has_only_deferred_users(&self) -> bool {
        !self.overlapping.is_empty() && self.overlapping.iter().all(|it| it.is_deferred())
    }

    /// Whether the connection's users are all deferred writes, and more can be sent behind them.
    pub fn can_follow_deferred_writes(&self) -> bool {
        let is_open = self.connection.is_some() && self.signals_on_their_way == 0;
        is_open && !self.is_lost() && self.has_only_deferred_users()
    }

    /// Lets no more statements join those that have the connection.
    pub(super) fn close_overlap(&mut self) {
        if !self.overlapping.is_empty() {
            self.connection = None;
        }
    }
}
