//! Follows one loan statement by statement, for a driver that reports each of them.

use std::sync::Arc;

use parking_lot::Mutex;
use txn_core::adapter::explain_failure;
use txn_core::{Error, ErrorKind, Transaction};

use super::failure::record_failure;
use super::host::{Event, Host};
use super::state::{BranchState, Witness};
use crate::connection::{Health, Session};
use crate::dialect::{Dialect, Effect, Fact, Script};
use crate::driver::{Amendment, Driver, Monitored, Supervise};
use crate::support::{SqlError, error};

pub(crate) struct Supervisor<D: Driver> {
    pub session: Arc<Session<D>>,
    pub host: Option<Arc<dyn Host<D>>>,
    pub within: Option<(Arc<BranchState>, Transaction)>,
    pub seen: Mutex<Seen>,
}

#[derive(Default)]
pub(crate) struct Seen {
    running: Script,
    amendment: Amendment,
    /// How many savepoints of its own the borrower has.
    savepoints: i32,
    /// The borrower has begun a transaction, and has not been seen to end it.
    has_begun: bool,
    /// Some statement may have left the session in a state that its text does not show.
    is_obscure: bool,
}

impl<D: Driver> Supervisor<D> {
    fn dialect(&self) -> Dialect {
        self.session.pool.dialect
    }

    fn check_caller(&self) -> Result<(), Error> {
        match &self.within {
            // Whatever it sent now would be undone with that scope.
            Some((state, _)) if state.lock().savepoints.rollback_is_queued() => {
                let message = "this connection was taken in a `nested` scope that has ended; drop \
                               the guard inside the scope";
                Err(state.fail(error::misuse(message)))
            }
            Some((state, _)) => state.check_caller(),
            None if Transaction::current().is_none() => Ok(()),
            None => Err(error::taken_too_early()),
        }
    }

    /// For a statement that should have been refused, and is on its way.
    fn condemn(&self, refusal: Error) {
        let current = Transaction::current();
        match &self.within {
            // SQLite's commit hook still stops a write.
            None if self.dialect().is_server() => {
                current.inspect(|current| current.abort(error::autocommitted()));
            }
            None => drop(current.inspect(|current| current.abort(refusal))),
            Some((state, _)) if !state.serves_caller() => {
                state.fail(refusal.clone());
                current.inspect(|current| current.abort(refusal));
            }
            Some(_) if refusal.kind() == ErrorKind::TimedOut => self.session.stop(),
            Some((state, _)) => drop(state.fail(refusal)),
        }
    }

    /// The borrower never asked for the amendment, and so saw only that its statement was stopped.
    fn explain_amendment(&self) {
        if let Amendment::Replace(reason) = self.take_amendment() {
            explain_failure(reason);
        }
    }
}

impl<D: Driver> Supervise for Supervisor<D> {
    fn admit(&self, sql: &str) -> Result<(), Error> {
        self.check_caller()?;
        let script = self.dialect().read(sql);
        match (&self.within, &self.host) {
            // Doomed, or a body that ignores a refused `ROLLBACK` would commit.
            (Some((state, _)), _) if script.controls_whole => {
                Err(state.fail(error::own_transaction_control()))
            }
            (Some((state, own)), _) if state.lock().is_ended_by(script) => {
                Err(error::refuse_ending(own))
            }
            (None, Some(host)) => host.admit(script),
            _ => Ok(()),
        }
    }

    fn started(&self, sql: &str) {
        self.explain_amendment();
        let dialect = self.dialect();
        let script = dialect.read(sql);
        let is_savepoint = script.controls_transaction && !script.controls_whole;
        let does_work = !is_savepoint || script.has_several;
        if let Some(host) = self.host.as_ref().filter(|_| does_work) {
            host.note(Event::Sent(sql));
        }
        if let Some((state, _)) = &self.within {
            let mut it = state.lock();
            it.history.has_written |= does_work && !script.is_query;
            it.history.has_snapshot |= !script.precedes_snapshot;
            it.history.has_run_scripts |= it.is_unsure_of(script);
            let is_unannounced = it.is_unsure_of(script) && it.unchecked.script.is_none();
            if is_unannounced && it.unchecked.witness == Witness::Present {
                it.unchecked.witness = Witness::Needed;
            }
            let is_ending = script.controls_whole || it.is_ended_by(script);
            // The others do not let it commit.
            let is_obeyed = dialect.rules().errors_abort() || it.lacks_xa;
            drop(it);
            if is_ending {
                state.fail(match is_obeyed {
                    true => error::breach(),
                    false => error::own_transaction_control(),
                });
            }
        }
        if let Err(refusal) = self.check_caller() {
            self.condemn(refusal);
        }
        let is_plain = script.only_begins || script.only_ends || is_savepoint;
        let mut seen = self.seen.lock();
        seen.running = script;
        seen.savepoints += script.savepoints.max(0);
        // In a transaction, only MySQL's `SET autocommit` could outlast the end.
        if self.within.is_none() || dialect.rules().has_xa() {
            seen.has_begun |= script.only_begins && self.within.is_none();
            seen.is_obscure |= script.has_several
                || script.is_unsure && !script.only_begins
                || script.controls_transaction && !is_plain;
        }
    }

    fn finished(&self, failure: Option<&SqlError>) -> bool {
        let mut seen = self.seen.lock();
        let (script, recoverable) = (std::mem::take(&mut seen.running), seen.savepoints > 0);
        let Some(failure) = failure else {
            seen.savepoints = (seen.savepoints + script.savepoints.min(0)).max(0);
            seen.has_begun &= !script.only_ends;
            drop(seen);
            if let Some((state, _)) = &self.within {
                if script.rolls_back_to {
                    let mut it = state.lock();
                    it.unchecked.loan = None;
                    it.limits.forget_time();
                }
                // Dooms at once if the statement has rolled SQLite's transaction back.
                let _ = state.check();
            }
            return true;
        };
        drop(seen);
        if self.dialect().effect(failure) == Effect::Connection {
            self.session.degrade(Health::Lost);
        }
        let within = (self.within.as_ref()).map(|(state, transaction)| (&**state, transaction));
        let host = self.host.as_deref();
        let amendment = record_failure(failure, recoverable, &self.session, host, within);
        self.seen.lock().amendment = amendment;
        self.dialect().rules().errors_abort() && self.dialect().says(failure, Fact::Aftermath)
    }

    fn take_amendment(&self) -> Amendment {
        std::mem::take(&mut self.seen.lock().amendment)
    }

    fn end(&self) {
        self.explain_amendment();
        let seen = self.seen.lock();
        if seen.has_begun || seen.is_obscure {
            self.session.degrade(Health::MaybeOpen);
        }
    }
}
