//! Rolling a branch back, whoever has its connection at the time.

use std::sync::Arc;

use txn_core::Error;
use txn_core::adapter::report;
use txn_core::participant::Interrupt;

use super::Branch;
use super::host::{Ending, Event};
use super::state::Phase;
use crate::connection::{Turn, User};
use crate::dialect::Fact;
use crate::driver::{Driver, Monitored};
use crate::support::{CLEANUP_LIMIT, error, within};

impl<D: Driver> Branch<D> {
    pub(super) fn interrupt(self: &Arc<Self>, what: Interrupt) {
        self.tell_host(Event::Interrupted(self.id));
        if what != Interrupt::Transaction {
            // Deferred writes may be those of a scope further out.
            let has_sent = !self.state.lock().savepoints.innermost_is_unused();
            if has_sent || !self.session.state.lock().has_only_deferred_users() {
                self.session.stop_user_code();
            }
            return;
        }
        let expired = self.state.transaction().check().err();
        (self.state.lock()).refuse(|| expired.unwrap_or_else(error::ended));
        if !self.dialect().is_server() {
            self.stop_beginning();
        }
        self.roll_back_in_background();
    }

    pub(super) fn roll_back_in_background(self: &Arc<Self>) {
        let branch = Arc::clone(self);
        self.session.runtime.spawn(async move {
            branch.roll_back().await.unwrap_or_else(|it| report(&it));
        });
    }

    /// [`roll_back`](Self::roll_back) for the root, whose answer depends on it.
    pub(super) async fn roll_back_at_last(self: &Arc<Self>) -> Result<(), Error> {
        let result = self.roll_back().await;
        self.admit_doubt();
        result
    }

    /// Rolls back within the clean-up limit, or closes the connection. May be called repeatedly.
    pub(super) async fn roll_back(self: &Arc<Self>) -> Result<(), Error> {
        let is_lent = self.session.is_lent_out_of_reach();
        let is_idle = {
            let mut state = self.state.lock();
            state.refuse(error::ended);
            if state.phase == Phase::Ended {
                return Ok(());
            }
            // Neither user code nor a wait for the pool should hold up the caller.
            state.owes_rollback |= is_lent || state.phase == Phase::Idle;
            state.phase == Phase::Idle
        };
        match self.session.user() {
            // On a host, what runs may be another transaction's.
            Some(_) if is_idle && self.host.is_some() => {}
            Some(User::Borrower { .. }) if is_lent => {
                self.session.terminate(self.has_unasked_script())
            }
            Some(User::Job(_) | User::Txn) if is_idle || is_lent => self.stop_beginning(),
            user => {
                if matches!(user, Some(User::Job(_))) {
                    self.stop_statement();
                }
                return self.roll_back_now().await;
            }
        }
        Ok(())
    }

    /// Does the rollback that was left for the user of the connection.
    pub(super) fn turn_ended(self: &Arc<Self>) {
        if self.state.lock().owes_rollback && self.session.user().is_none() {
            let branch = Arc::clone(self);
            self.session.runtime.finish(async move {
                branch
                    .roll_back_now()
                    .await
                    .unwrap_or_else(|it| report(&it));
            });
        }
    }

    fn stop_statement(&self) {
        // A host outlives us, and only this session can say whether a script has committed.
        let needs_session = self.host.is_some() || {
            let state = self.state.lock();
            state.phase != Phase::Open || state.needs_checking()
        };
        match needs_session {
            true => self.session.stop_user_code(),
            false => self.session.stop_user_code_for_good(),
        }
    }

    fn stop_beginning(&self) {
        self.session.stop_user_code();
        if !self.dialect().is_server() {
            self.session.stop();
        }
    }

    async fn roll_back_now(self: &Arc<Self>) -> Result<(), Error> {
        let work = async {
            let mut turn = self.turn(User::Txn, None).await?;
            self.state.lock().owes_rollback = false;
            let result = if self.state.is_open() && turn.connection.is_some() {
                self.check_with_server(&mut turn, true).await;
                self.check_witness(&mut turn, false).await;
                self.session.outlast_signals().await;
                self.send_rollback(&mut turn).await
            } else {
                self.send_resolution(&mut turn, false).await.map(drop)
            };
            self.retire(turn).await;
            result
        };
        let answer = within(CLEANUP_LIMIT, work).await;
        if !matches!(answer, Some(Ok(()))) && self.state.lock().phase != Phase::Ended {
            self.state.lock().owes_rollback = true;
            self.session.kill_jobs();
        }
        answer.unwrap_or_else(|| Err(error::no_answer(&self.resource)))
    }

    /// The session would give the same answer again, so it is closed.
    pub(super) fn note_kept_writes(&self, turn: &mut Turn<D>) -> Error {
        turn.close();
        self.state.fail(error::kept_writes())
    }

    /// If no way to roll back works, closing the connection does.
    pub(super) async fn send_rollback(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        if let Some(host) = &self.host {
            let undone = host.end(turn, Ending::RollBack).await;
            return undone.map_err(|cause| error::failed("the sandbox could not roll back", cause));
        }
        let mut failure = None;
        for sql in self.dialect().rules().rollbacks(self.xid()) {
            match turn.run_ending(&sql).await {
                // The server rolls back the transaction of a lost connection by itself.
                Err(error) if turn.connection.is_some() => {
                    let says = |fact| self.dialect().says(&self.describe(&error), fact);
                    if says(Fact::KeptWrites) {
                        self.note_kept_writes(turn);
                        return Ok(());
                    }
                    failure = (!says(Fact::NothingToRollBack)).then_some(error);
                }
                _ => return Ok(()),
            }
        }
        failure.map_or(Ok(()), |error| {
            turn.close();
            Err(error::failed("the connection was closed instead", error))
        })
    }
}
