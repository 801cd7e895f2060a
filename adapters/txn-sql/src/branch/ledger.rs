//! What is known about a branch's transaction, and what each failure does to it.

use parking_lot::{Mutex, MutexGuard};
use txn_core::two_phase::BranchId;
use txn_core::{Error, ErrorKind, Transaction};

use super::limits::StatementLimit;
use super::savepoints::Savepoints;
use crate::dialect::{Effect, Fact, Script};
use crate::{Dialect, Row, SqlError, error};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Nothing has been sent.
    Idle,
    Open,
    Prepared,
    Ended,
}

pub(crate) struct Ledger(Mutex<Entries>);

pub(crate) struct Entries {
    /// The handle of the latest user, so that a doom names that scope.
    pub transaction: Transaction,
    pub phase: Phase,
    /// Why every further statement is refused.
    pub broken: Option<Error>,
    pub savepoints: Savepoints,
    pub suspect: Option<Suspect>,
    pub unread: Option<Unread>,
    /// Such work was sent with no warning, so that only the witness can tell what it did.
    pub is_unjudged: bool,
    pub has_witness: bool,
    /// It is a MySQL transaction that is not XA, which many statements would commit.
    pub lacks_xa: bool,
    /// A query of ours would not be the one to take PostgreSQL's snapshot.
    pub has_snapshot: bool,
    pub time_limit: StatementLimit,
    pub saw_error: bool,
    /// SQLite has rolled the transaction back by itself.
    pub rolled_back: bool,
    /// The driver has been told that a transaction is open.
    pub adopted: bool,
    /// The rollback is left to whoever holds the connection now.
    pub orphaned: bool,
    /// Some statement was not a query.
    pub sent_a_write: bool,
    pub receipt: Option<u64>,
    pub prepared: Option<BranchId>,
    pub waits_are_limited: bool,
    /// Statements that put the session back as it was.
    pub after_end: Vec<String>,
}

impl Entries {
    pub fn needs_verifying(&self) -> bool {
        self.suspect.is_some() || self.unread.is_some() || self.is_unjudged
    }

    /// Whether only the server can say what `script` does to this transaction.
    pub fn is_unsure_of(&self, script: Script) -> bool {
        script.is_unsure || self.lacks_xa && script.is_unsure_without_xa
    }

    /// Whether `script` would end this transaction, in a way that XA would have refused.
    pub fn is_ended_by(&self, script: Script) -> bool {
        self.lacks_xa && script.ends_without_xa
    }

    /// For a session that has none of our settings.
    pub fn forget_settings(&mut self) {
        self.waits_are_limited = false;
        self.time_limit = StatementLimit::default();
        self.after_end.clear();
    }

    /// Whether PostgreSQL may have lost the transaction. A borrower's driver can miss a failure,
    /// as Diesel does in the middle of a `COPY`.
    pub fn may_have_failed(&self) -> bool {
        self.saw_error || self.adopted
    }
}

/// SQL that may have ended the transaction, and what to compare with afterwards.
#[derive(Clone)]
pub(crate) struct Unread {
    pub transaction: Transaction,
    pub counts: Option<Vec<Row>>,
    /// Whether a savepoint was set before it.
    pub is_marked: bool,
}

/// Work whose outcome we did not see. The transaction is checked before it is used again.
pub(crate) struct Suspect {
    pub transaction: Transaction,
    /// Whether the marker savepoint was set before that work.
    pub marked: bool,
    /// The failure that put it in question, if that was seen.
    pub cause: Option<SqlError>,
}

impl Ledger {
    pub fn new(transaction: &Transaction) -> Ledger {
        Ledger(Mutex::new(Entries {
            transaction: transaction.clone(),
            phase: Phase::Idle,
            broken: None,
            savepoints: Savepoints::default(),
            suspect: None,
            unread: None,
            is_unjudged: false,
            has_witness: false,
            lacks_xa: false,
            has_snapshot: false,
            time_limit: StatementLimit::default(),
            saw_error: false,
            rolled_back: false,
            adopted: false,
            orphaned: false,
            sent_a_write: false,
            receipt: None,
            prepared: None,
            waits_are_limited: false,
            after_end: Vec::new(),
        }))
    }

    pub fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock()
    }

    /// Checks that the database still has the transaction open.
    pub fn check(&self) -> Result<(), Error> {
        let entries = self.entries();
        if let Some(broken) = &entries.broken {
            return Err(broken.clone());
        }
        if !entries.rolled_back {
            return Ok(());
        }
        drop(entries);
        Err(self.fail(Error::new(
            ErrorKind::Resource,
            "SQLite rolled the transaction back by itself after a statement failed, as it does \
             for `OR ROLLBACK`, `RAISE(ROLLBACK)`, an interrupt or a full disk",
        )))
    }

    /// Checks that the calling code may send statements to this branch.
    pub fn check_caller(&self) -> Result<(), Error> {
        self.check()?;
        let transaction = self.entries().transaction.clone();
        if !transaction.is_current() {
            return Err(error::misuse(
                "this connection belongs to a transaction that is suspended here; take the \
                 connection again inside the scope",
            ));
        }
        transaction.check()
    }

    /// Dooms the whole transaction.
    pub fn abort(&self, cause: &Error) {
        let transaction = self.entries().transaction.clone();
        transaction.abort(cause.clone());
    }

    /// Dooms the whole transaction and refuses all further statements. Gives `cause` back.
    pub fn fail(&self, cause: Error) -> Error {
        self.entries().broken.get_or_insert_with(|| cause.clone());
        self.abort(&cause);
        cause
    }

    pub fn note_rollback(&self) {
        self.entries().rolled_back = true;
    }

    pub fn suspect(&self, transaction: &Transaction, marked: bool) {
        let transaction = transaction.clone();
        let mut entries = self.entries();
        entries.saw_error = true;
        entries.suspect = Some(Suspect {
            transaction,
            marked,
            cause: None,
        });
    }

    /// For a failure that may have left the transaction intact. The server's first one is kept.
    pub fn suspect_because(&self, transaction: &Transaction, failure: &SqlError) {
        let earlier = self.entries().suspect.take().and_then(|it| it.cause);
        self.suspect(transaction, false);
        if let Some(suspect) = &mut self.entries().suspect {
            let earlier = earlier.filter(|it| it.code().is_some());
            suspect.cause = earlier.or_else(|| Some(failure.clone()));
        }
    }

    /// Applies the effect of a failed statement of the scope that `transaction` was taken in.
    pub fn record(&self, transaction: &Transaction, error: &SqlError, effect: Effect) {
        let rolled_back = {
            let mut entries = self.entries();
            entries.saw_error = true;
            entries.rolled_back
        };
        let error = error.clone();
        match effect {
            Effect::Conflict => drop(self.fail(error::conflict(error))),
            Effect::Connection => drop(self.fail(error::failed("the connection was lost", error))),
            _ if rolled_back || effect == Effect::Transaction => {
                self.fail(error::failed("the database ended the transaction", error));
            }
            Effect::LockTimeout => transaction.abort_scope(error::conflict(error)),
            Effect::Scope if Dialect::MySql.says(&error, Fact::RefusedEnding) => {
                let advice = error::ENDING_ADVICE;
                transaction.abort_scope(Error::with_cause(ErrorKind::Misuse, advice, error));
            }
            Effect::Scope => transaction.abort_scope(error),
            Effect::Unknown => self.suspect(transaction, false),
            Effect::None | Effect::Transaction => {}
        }
    }
}
