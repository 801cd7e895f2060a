//! Rolling a branch back, whoever has its connection at the time.

use std::sync::Arc;

use txn_core::Error;
use txn_core::adapter::report;
use txn_core::participant::Interrupt;

use crate::dialect::Fact;
use crate::driver::Driver;
use crate::slot::{Event, Health, Lease, OUTER_GUARD, Phase, Slot, State, Step, User};
use crate::support::{CLEANUP_LIMIT, error, within};
use crate::watchdog::Stop;

impl<D: Driver> Slot<D> {
    pub(super) fn interrupt(self: &Arc<Self>, what: Interrupt) {
        let _failed_the_test = self.tell_host(Event::Interrupted);
        if what == Interrupt::Transaction {
            let expired = self.transaction().and_then(|it| it.check()).err();
            (self.lock().broken).get_or_insert(expired.unwrap_or_else(error::ended));
            // SQLite's own wait for its lock is in the `BEGIN`.
            if !self.dialect().is_server() {
                self.stop(Stop::Statement);
            }
            return self.roll_back_in_background();
        }
        let state = self.lock();
        // Deferred writes may be those of a scope further out.
        let is_others = state.savepoints.innermost_is_unused() && state.has_only_deferred_users();
        let stops = matches!(state.user(), Some(User::Job(_) | User::Borrower(..))) && !is_others;
        drop(state);
        if stops {
            self.stop(Stop::Statement);
        }
    }

    pub(super) fn roll_back_in_background(self: &Arc<Self>) {
        let slot = Arc::clone(self);
        (self.runtime)
            .spawn(async move { slot.roll_back().await.unwrap_or_else(|it| report(&it)) });
    }

    /// [`roll_back`](Self::roll_back) for the root, which has to hear if the server was never asked
    /// about work that may have committed.
    pub(super) async fn roll_back_at_last(self: &Arc<Self>) -> Result<(), Error> {
        let result = self.roll_back().await;
        let is_in_question = self.lock().is_in_question();
        if is_in_question && self.dialect().is_server() {
            self.fail(match self.loan_is_in_reach() {
                Some(false) => error::unjudged_loan(),
                _ => error::unjudged(),
            });
        }
        result
    }

    /// Rolls back within the clean-up limit, or closes the connection. May be called repeatedly.
    pub(super) async fn roll_back(self: &Arc<Self>) -> Result<(), Error> {
        let is_lent = self.loan_is_in_reach() == Some(false);
        let (stop, is_held_up) = {
            let mut state = self.lock();
            if state.phase == Phase::Ended {
                return Ok(());
            }
            state.broken.get_or_insert_with(error::ended);
            // Only this session can say whether a script has committed.
            let needs_session = state.phase != Phase::Open || state.needs_checking();
            let stop = match state.user() {
                Some(User::Borrower(..)) if is_lent => Some(Stop::Session),
                Some(User::Job(_)) if !needs_session => Some(Stop::ForGood),
                Some(User::Job(_)) => Some(Stop::Statement),
                Some(User::Txn) if state.phase == Phase::Idle && !self.dialect().is_server() => {
                    Some(Stop::Statement)
                }
                _ => None,
            };
            let is_waiting = state.phase == Phase::Idle && state.user().is_some();
            (stop, is_lent || is_waiting)
        };
        stop.into_iter().for_each(|how| self.stop(how));
        if !is_held_up {
            return self.roll_back_now().await;
        }
        // Neither user code nor a wait for the pool should hold up the caller.
        let slot = Arc::clone(self);
        self.runtime.spawn(async move {
            let is_back = |it: &State| it.users.iter().all(|(ticket, _)| *ticket == OUTER_GUARD);
            match within(CLEANUP_LIMIT, slot.when(is_back)).await {
                Some(()) if slot.lock().users.is_empty() => {
                    slot.roll_back_now().await.unwrap_or_else(|it| report(&it));
                }
                _ => slot.give_up(),
            }
        });
        Ok(())
    }

    async fn roll_back_now(self: &Arc<Self>) -> Result<(), Error> {
        let work = async {
            let mut lease = self.own_turn().await?;
            let is_open = self.lock().phase == Phase::Open && lease.connection.is_some();
            let result = if is_open {
                lease.check_with_server(true).await;
                lease.check_witness(false).await;
                self.outlast_signals().await;
                lease.send_rollback().await
            } else {
                lease.send_resolution(false).await.map(drop)
            };
            lease.retire().await;
            result
        };
        let answer = within(CLEANUP_LIMIT, work).await;
        let result = answer.unwrap_or_else(|| Err(error::no_answer(&self.pool().resource)));
        result.inspect_err(|_| self.give_up())
    }

    /// Has the connection closed as soon as it is free, which rolls back.
    fn give_up(&self) {
        let jobs = self.update(|state| {
            (state.phase, state.is_done) = (Phase::Ended, true);
            state.users.retain(|it| it.0 != OUTER_GUARD);
            state.degrade(Health::Lost);
            Vec::from_iter(state.jobs().cloned())
        });
        jobs.iter().for_each(|it| it.kill(error::cut_short()));
    }
}

impl<D: Driver> Lease<D> {
    /// The session would give the same answer again, so it is closed.
    pub(super) fn note_kept_writes(&mut self) -> Error {
        self.close();
        self.slot.fail(error::kept_writes())
    }

    /// If no way to roll back works, closing the connection does.
    pub(super) async fn send_rollback(&mut self) -> Result<(), Error> {
        if let Some(host) = self.slot.route.host.clone() {
            let undone = host.step(self, Step::RollBack).await;
            return undone.map_err(|cause| error::failed("the sandbox could not roll back", cause));
        }
        let (dialect, mut failure) = (self.slot.dialect(), None);
        let ways = dialect.rules().rollbacks(self.slot.lock().xid.as_deref());
        for sql in ways {
            match self.run_ending(&sql).await {
                // The server rolls back the transaction of a lost connection by itself.
                Err(error) if self.connection.is_some() => {
                    if self.slot.says(&error, Fact::KeptWrites) {
                        self.note_kept_writes();
                        return Ok(());
                    }
                    failure = (!self.slot.says(&error, Fact::NothingToRollBack)).then_some(error);
                }
                _ => return Ok(()),
            }
        }
        failure.map_or(Ok(()), |error| {
            self.close();
            Err(error::failed("the connection was closed instead", error))
        })
    }
}
