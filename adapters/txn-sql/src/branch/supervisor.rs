//! Answering a lent connection's hooks, and following its statements where the driver reports them.

use std::sync::Arc;

use txn_core::adapter::explain_failure;
use txn_core::{Error, ErrorKind, Transaction};

use crate::dialect::{Effect, Fact};
use crate::driver::{Action, Amendment, Driver, Sight, Supervisor};
use crate::slot::{Event, Health, Phase, Slot, Witness};
use crate::support::{SqlError, error};
use crate::watchdog::Stop;

impl<D: Driver> Slot<D> {
    /// Checks that the calling code may send statements here, and gives their scope.
    pub(super) fn check_caller(&self) -> Result<Option<Transaction>, Error> {
        let state = self.lock();
        let (scope, serves_caller) = (state.transaction.clone(), state.serves_caller());
        let is_autocommitted = scope.is_none() || state.is_for_a_guard;
        // Whatever it sent now would be undone with that scope.
        let is_late = state.savepoints.rollback_is_queued && state.sight() == Sight::Statements;
        let is_sound = state.is_sound();
        drop(state);
        if is_late {
            return Err(self.fail(error::outlived_nested()));
        } else if !is_sound {
            self.check()?;
        }
        match serves_caller {
            true => scope.map(|it| it.check().map(|()| it)).transpose(),
            false if is_autocommitted => Err(error::taken_too_early()),
            false => Err(error::suspended_here()),
        }
    }

    /// For a statement that should have been refused, and is on its way.
    fn condemn(self: &Arc<Self>, refusal: Error) {
        let (current, serves_caller) = (Transaction::current(), self.lock().serves_caller());
        match &self.first.transaction {
            // SQLite's commit hook still stops a write.
            None if self.dialect().is_server() => {
                drop(current.inspect(|it| it.abort(error::autocommitted())))
            }
            _ if !serves_caller => drop(current.inspect(|it| it.abort(refusal.clone()))),
            _ if refusal.kind() == ErrorKind::TimedOut => return self.stop(Stop::Statement),
            _ => {}
        }
        self.fail(refusal);
    }
}

impl<D: Driver> Supervisor for Slot<D> {
    fn allows(&self, action: Action) -> Result<(), Error> {
        let state = self.lock();
        let is_ending = state.own_sql.as_ref().map(|it| it.is_ending);
        let ban = state.write_ban.clone().filter(|_| action == Action::Write);
        let has_begun = state.phase != Phase::Idle;
        drop(state);
        match (action, is_ending) {
            // Our other SQL may be in line behind a statement that a guard has left.
            (_, Some(is_ending)) if is_ending || action != Action::Commit || !has_begun => Ok(()),
            (Action::Control | Action::Commit, _) if has_begun => {
                self.check()?;
                Err(self.fail(error::own_transaction_control()))
            }
            (Action::Control, _) => Ok(()),
            _ => {
                let scope = self.check_caller()?;
                (ban.iter().zip(scope)).for_each(|(ban, it)| it.abort(ban.clone()));
                ban.map_or(Ok(()), Err)
            }
        }
    }

    fn rolled_back(&self) {
        let mut state = self.lock();
        state.is_rolled_back |= state.phase == Phase::Open;
        // Otherwise the statement's own error is about to arrive, and makes a better cause.
        if state.loan.is_latest && state.sight() == Sight::Hooks {
            drop(state);
            let _doomed_if_news = self.check();
        }
    }

    fn started(self: Arc<Self>, sql: &dyn Fn() -> String) {
        let (dialect, mut state) = (self.dialect(), self.lock());
        if state.own_sql.is_some() {
            return;
        }
        let admitted = state.loan.admitted.take();
        let script = admitted.unwrap_or_else(|| dialect.read(&sql()));
        let is_savepoint = script.controls_transaction && !script.controls_whole;
        let does_work = !is_savepoint || script.has_several;
        let (is_unsure, is_within) = (state.is_unsure_of(script), state.transaction.is_some());
        state.history.has_written |= does_work && !script.is_query;
        state.history.has_snapshot |= !script.precedes_snapshot;
        state.history.has_run_scripts |= is_unsure;
        if is_unsure && state.marker.is_none() && state.witness == Witness::Present {
            state.witness = Witness::Needed;
        }
        let is_ending = script.controls_whole || state.is_ended_by(script);
        // The others do not let it commit.
        let is_obeyed = dialect.quirks().errors_abort || state.lacks_xa;

        let seen = &mut state.loan;
        seen.running = Some(script);
        seen.savepoints += script.savepoints.max(0);
        // In a transaction, only MySQL's `SET autocommit` could outlast the end.
        if !is_within || dialect.quirks().has_xa {
            let is_plain = script.only_begins || script.only_ends || is_savepoint;
            seen.has_begun |= script.only_begins && !is_within;
            seen.is_obscure |= script.has_several
                || script.is_unsure && !script.only_begins
                || script.controls_transaction && !is_plain;
        }
        let unasked_for = std::mem::take(&mut seen.amendment);
        drop(state);

        // The borrower saw only that its last statement was stopped.
        if let Amendment::Replace(reason) = unasked_for {
            explain_failure(reason);
        }
        if does_work {
            let _failed_the_test = self.tell_host(Event::Sent(sql));
        }
        if is_ending {
            self.fail(match is_obeyed {
                true => error::breach(),
                false => error::own_transaction_control(),
            });
        }
        if admitted.is_none()
            && let Err(refusal) = self.check_caller()
        {
            self.condemn(refusal);
        }
    }

    fn finished(&self, failure: Option<&SqlError>) {
        let (dialect, mut state) = (self.dialect(), self.lock());
        if state.own_sql.is_some() {
            return;
        }
        let script = state.loan.running.take().unwrap_or_default();
        let Some(failure) = failure else {
            state.loan.savepoints = (state.loan.savepoints + script.savepoints.min(0)).max(0);
            state.loan.has_begun &= !script.only_ends;
            state.loan.has_succeeded = true;
            if script.rolls_back_to {
                state.suspect = None;
                state.limits.forget_time();
            }
            if state.is_rolled_back {
                drop(state);
                let _doomed_at_once = self.check();
            }
            return;
        };
        if dialect.effect(failure) == Effect::Connection {
            state.degrade(Health::Lost);
        }
        state.loan.has_succeeded |=
            dialect.quirks().errors_abort && dialect.says(failure, Fact::Aftermath);
        let (scope, recoverable) = (state.transaction.clone(), state.loan.savepoints > 0);
        drop(state);
        let amendment = self.record_failure(scope.as_ref(), failure, recoverable);
        self.lock().loan.amendment = amendment;
    }

    fn take_amendment(&self) -> Amendment {
        let seen = &mut self.lock().loan;
        // The driver can refuse a statement without reporting its start.
        seen.admitted = None;
        std::mem::take(&mut seen.amendment)
    }
}
