//! Follows one loan statement by statement, for a driver that reports each of them.

use std::sync::Arc;

use parking_lot::Mutex;
use txn_core::adapter::explain_failure;
use txn_core::{Error, ErrorKind, Transaction};

use crate::branch::Ledger;
use crate::dialect::{Effect, Fact, Script};
use crate::ruling::Ruling;
use crate::sandbox::Stage;
use crate::session::Session;
use crate::{Dialect, Driver, SqlError, error};

/// A [`Supervisor`] as a monitor sees it, whatever the driver.
pub(crate) trait Supervise: Send + Sync {
    fn admit(&self, sql: &str) -> Result<(), Error>;
    fn started(&self, sql: &str);
    /// Gives whether the statement would have succeeded on a connection that autocommits.
    fn finished(&self, failure: Option<&SqlError>) -> bool;
    fn take_ruling(&self) -> Ruling;
    fn end(&self);
}

pub(crate) struct Supervisor<D: Driver> {
    pub session: Arc<Session<D>>,
    pub stage: Option<Arc<Stage<D>>>,
    pub within: Option<(Arc<Ledger>, Transaction)>,
    pub seen: Mutex<Seen>,
}

#[derive(Default)]
pub(crate) struct Seen {
    running: Script,
    ruling: Ruling,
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
            Some((ledger, _)) if ledger.entries().savepoints.rollback_is_queued() => {
                let message = "this connection was taken in a `nested` scope that has ended; drop \
                               the guard inside the scope";
                Err(ledger.fail(error::misuse(message)))
            }
            Some((ledger, _)) => ledger.check_caller(),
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
            Some((ledger, own)) if !own.is_current() => {
                ledger.fail(refusal.clone());
                current.inspect(|current| current.abort(refusal));
            }
            Some(_) if refusal.kind() == ErrorKind::TimedOut => self.session.stop(),
            Some((ledger, _)) => drop(ledger.fail(refusal)),
        }
    }

    /// The borrower never asked for the ruling, and so saw only that its statement was stopped.
    fn explain_ruling(&self) {
        if let Ruling::Replace(verdict) = self.take_ruling() {
            explain_failure(verdict);
        }
    }
}

impl<D: Driver> Supervise for Supervisor<D> {
    fn admit(&self, sql: &str) -> Result<(), Error> {
        self.check_caller()?;
        let script = self.dialect().read(sql);
        match (&self.within, &self.stage) {
            (Some((ledger, own)), _) if !script.controls_whole => {
                let is_ending = ledger.entries().is_ended_by(script);
                if is_ending {
                    Err(error::refuse_ending(own))
                } else {
                    Ok(())
                }
            }
            (None, Some(stage)) if !script.controls_whole => stage.check_not_ending(script),
            // Doomed, or a body that ignores a refused `ROLLBACK` would commit.
            (Some((ledger, _)), _) => Err(ledger.fail(error::own_transaction_control())),
            (None, Some(stage)) => Err(stage.fail_for_own_control()),
            (None, None) => Ok(()),
        }
    }

    fn started(&self, sql: &str) {
        self.explain_ruling();
        let dialect = self.dialect();
        let mut script = dialect.read(sql);
        let is_savepoint = script.controls_transaction && !script.controls_whole;
        let does_work = !is_savepoint || script.has_several;
        if let Some(stage) = self.stage.as_ref().filter(|_| does_work) {
            script.inspect(dialect, sql);
            stage.note_statement(script);
        }
        if let Some((ledger, _)) = &self.within {
            let mut entries = ledger.entries();
            entries.sent_a_write |= does_work && !script.is_query;
            entries.has_snapshot |= !script.precedes_snapshot;
            entries.is_unjudged |=
                entries.has_witness && entries.is_unsure_of(script) && entries.unread.is_none();
            let is_ending = script.controls_whole || entries.is_ended_by(script);
            // The others do not let it commit.
            let is_obeyed = dialect == Dialect::Postgres || entries.lacks_xa;
            drop(entries);
            if is_ending {
                ledger.fail(match is_obeyed {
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
        if self.within.is_none() || dialect == Dialect::MySql {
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
            if let Some((ledger, _)) = &self.within {
                if script.rolls_back_to {
                    let mut entries = ledger.entries();
                    entries.suspect = None;
                    entries.time_limit.forget();
                }
                // Dooms at once if the statement has rolled SQLite's transaction back.
                let _ = ledger.check();
            }
            return true;
        };
        drop(seen);
        if self.dialect().effect(failure) == Effect::Connection {
            self.session.state.lock().lost = true;
        }
        let within = (self.within.as_ref()).map(|(ledger, transaction)| (&**ledger, transaction));
        let stage = self.stage.as_deref();
        let ruling = Ruling::on(failure, recoverable, &self.session, stage, within);
        self.seen.lock().ruling = ruling;
        self.dialect().rules().errors_abort() && self.dialect().says(failure, Fact::Aftermath)
    }

    fn take_ruling(&self) -> Ruling {
        std::mem::take(&mut self.seen.lock().ruling)
    }

    fn end(&self) {
        self.explain_ruling();
        let seen = self.seen.lock();
        self.session.state.lock().unsupervised |= seen.has_begun || seen.is_obscure;
    }
}
