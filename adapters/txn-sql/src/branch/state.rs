//! What is known about a branch's transaction, and what each failure does to it.

use std::ops::Range;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};
use txn_core::two_phase::BranchId;
use txn_core::{Error, ErrorKind, Transaction};

use super::limits::Limits;
use super::savepoints::Savepoints;
use crate::connection::Purpose;
use crate::dialect::{Dialect, Effect, Row, Script};
use crate::driver::Monitored;
use crate::support::{SqlError, as_cause, error};

pub(crate) struct BranchState(Mutex<State>);

pub(crate) struct State {
    /// The handle of the latest user, so that a doom names that scope.
    pub transaction: Transaction,
    pub phase: Phase,
    condition: Condition,
    /// It is a MySQL transaction that is not XA, which many statements would commit.
    pub lacks_xa: bool,
    /// The rollback is left to whoever has the connection now.
    pub owes_rollback: bool,
    /// It was begun for one guard, whose holder is in no transaction.
    pub is_for_a_guard: bool,
    pub savepoints: Savepoints,
    pub limits: Limits,
    pub history: History,
    pub unchecked: Unchecked,
}

#[derive(PartialEq, Eq)]
pub(crate) enum Phase {
    /// Nothing has been sent.
    Idle,
    Open,
    Prepared(BranchId),
    Ended,
}

enum Condition {
    Sound,
    /// SQLite has rolled back by itself, and the failed statement may yet say why.
    RolledBack,
    /// Every further statement is refused with this.
    Broken(Error),
}

/// What the transaction has done so far.
#[derive(Default)]
pub(crate) struct History {
    /// It began at some moment in this range.
    pub begun: Option<Range<Instant>>,
    /// It began as a writer, and so has SQLite's write lock.
    pub may_write: bool,
    /// Some statement was not a query.
    pub has_written: bool,
    /// A query of ours would not be the one to take PostgreSQL's snapshot.
    pub has_snapshot: bool,
    pub saw_error: bool,
    /// Some SQL may have done more than its text shows, such as making a temporary table.
    pub has_run_scripts: bool,
    /// Why PostgreSQL refuses all statements, until it goes back to a savepoint.
    pub first_error: Option<SqlError>,
    /// The connection has been lent, so the driver has been told that a transaction is open.
    pub was_lent: bool,
    pub receipt: Option<u64>,
}

/// Work whose effect only the server knows. It is asked before the transaction is used again.
#[derive(Default)]
pub(crate) struct Unchecked {
    pub loan: Option<UnseenWork>,
    pub script: Option<UnsureScript>,
    pub witness: Witness,
}

/// Statements whose outcome we did not see.
pub(crate) struct UnseenWork {
    pub transaction: Transaction,
    /// Whether a savepoint was set before them.
    pub is_marked: bool,
    /// The failure that put the transaction in question, if that was seen.
    pub cause: Option<SqlError>,
}

/// SQL that may have ended the transaction, and what to compare with afterwards.
#[derive(Clone)]
pub(crate) struct UnsureScript {
    pub transaction: Transaction,
    /// Whether a savepoint was set before it.
    pub is_marked: bool,
    pub counts: Option<Vec<Row>>,
}

/// What `BEGIN` leaves behind where such SQL can come with no warning.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Witness {
    #[default]
    Absent,
    Present,
    /// Such SQL has come.
    Needed,
}

impl State {
    pub fn needs_checking(&self) -> bool {
        let it = &self.unchecked;
        it.loan.is_some() || it.script.is_some() || it.witness == Witness::Needed
    }

    /// Whether the server's transaction is known to be as the scopes have left it.
    pub fn is_settled(&self) -> bool {
        !self.needs_checking() && !self.savepoints.rollback_is_queued()
    }

    pub fn is_sound(&self) -> bool {
        matches!(self.condition, Condition::Sound)
    }

    /// Refuses all further statements. The first cause is kept.
    pub fn refuse(&mut self, cause: impl FnOnce() -> Error) {
        if !matches!(self.condition, Condition::Broken(_)) {
            self.condition = Condition::Broken(cause());
        }
    }

    /// Notes that work of the scope that `transaction` was taken in is about to be sent.
    pub fn note_use(&mut self, transaction: &Transaction, purpose: Purpose) {
        self.transaction = transaction.clone();
        if let Purpose::Statement(script) = purpose {
            self.history.has_written |= !script.is_query;
            self.history.has_snapshot |= !script.precedes_snapshot;
        }
    }

    /// Whether only the server can say what `script` does to this transaction.
    pub fn is_unsure_of(&self, script: Script) -> bool {
        script.is_unsure || self.lacks_xa && script.is_unsure_without_xa
    }

    /// Whether `script` would end this transaction, in a way that XA would have refused.
    pub fn is_ended_by(&self, script: Script) -> bool {
        self.lacks_xa && script.ends_without_xa
    }
}

impl BranchState {
    pub fn new(transaction: &Transaction, lacks_xa: bool) -> BranchState {
        BranchState(Mutex::new(State {
            transaction: transaction.clone(),
            phase: Phase::Idle,
            condition: Condition::Sound,
            lacks_xa,
            owes_rollback: false,
            is_for_a_guard: false,
            savepoints: Savepoints::default(),
            limits: Limits::default(),
            history: History::default(),
            unchecked: Unchecked::default(),
        }))
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn transaction(&self) -> Transaction {
        self.lock().transaction.clone()
    }

    /// Whether the calling code's statements belong in this transaction.
    pub fn serves_caller(&self) -> bool {
        let state = self.lock();
        match state.is_for_a_guard {
            true => Transaction::current().is_none(),
            false => state.transaction.is_current(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.lock().phase == Phase::Idle
    }

    pub fn is_open(&self) -> bool {
        self.lock().phase == Phase::Open
    }

    /// Has the server asked about work that may have failed. Its first error is kept as the cause.
    pub fn suspect(&self, transaction: &Transaction, is_marked: bool, cause: Option<&SqlError>) {
        let mut state = self.lock();
        let earlier = state.unchecked.loan.take().and_then(|it| it.cause);
        state.history.saw_error = true;
        state.unchecked.loan = Some(UnseenWork {
            transaction: transaction.clone(),
            is_marked,
            cause: cause
                .map(|new| (earlier.filter(|it| it.code().is_some())).unwrap_or(new.clone())),
        });
    }

    /// Applies the effect of a failed statement of the scope that `transaction` was taken in.
    pub fn record(&self, transaction: &Transaction, error: &SqlError, effect: Effect) {
        let (is_rolled_back, is_for_a_guard) = {
            let mut state = self.lock();
            state.history.saw_error = true;
            if matches!(effect, Effect::Scope | Effect::LockTimeout) {
                state
                    .history
                    .first_error
                    .get_or_insert_with(|| error.clone());
            }
            (
                matches!(state.condition, Condition::RolledBack),
                state.is_for_a_guard,
            )
        };
        let error = error.clone();
        match effect {
            Effect::Conflict => drop(self.fail(error::conflict(error))),
            Effect::Connection => drop(self.fail(error::failed("the connection was lost", error))),
            _ if is_rolled_back || effect == Effect::Transaction => {
                self.fail(error::failed("the database ended the transaction", error));
            }
            // No scope would tell the guard's holder that its later statements are in vain.
            Effect::LockTimeout | Effect::RefusedEnding if is_for_a_guard => {
                self.fail(error::failed(
                    "an earlier statement on this guard failed",
                    error,
                ));
            }
            Effect::LockTimeout => transaction.abort_scope(error::conflict(error)),
            Effect::RefusedEnding => {
                let advice = error::ENDING_ADVICE;
                transaction.abort_scope(Error::with_cause(
                    ErrorKind::Misuse,
                    advice,
                    as_cause(error),
                ));
            }
            Effect::Scope => transaction.abort_scope(as_cause(error)),
            Effect::Unknown => self.suspect(transaction, false, None),
            Effect::None | Effect::Transaction => {}
        }
    }

    /// [`record`](Self::record) for an error after which the transaction cannot go on.
    pub fn record_loss(&self, transaction: &Transaction, error: &SqlError, dialect: Dialect) {
        let effect = match dialect.effect(error) {
            effect @ (Effect::Conflict | Effect::Connection) => effect,
            _ => Effect::Transaction,
        };
        self.record(transaction, error, effect);
    }
}

impl Monitored for BranchState {
    fn check(&self) -> Result<(), Error> {
        match &self.lock().condition {
            Condition::Sound => return Ok(()),
            Condition::Broken(cause) => return Err(cause.clone()),
            Condition::RolledBack => {}
        }
        Err(self.fail(error::rolled_back_by_sqlite()))
    }

    fn check_caller(&self) -> Result<(), Error> {
        self.check()?;
        match self.serves_caller() {
            true => self.transaction().check(),
            false if self.lock().is_for_a_guard => Err(error::taken_too_early()),
            false => Err(error::suspended_here()),
        }
    }

    fn abort(&self, cause: &Error) {
        self.transaction().abort(cause.clone());
    }

    fn fail(&self, cause: Error) -> Error {
        // First, or a statement on another thread could end the transaction with only its refusal,
        // before `retry` has heard the cause.
        self.abort(&cause);
        self.lock().refuse(|| cause.clone());
        cause
    }

    fn note_rollback(&self) {
        let mut state = self.lock();
        if state.is_sound() {
            state.condition = Condition::RolledBack;
        }
    }
}
