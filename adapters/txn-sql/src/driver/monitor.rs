//! Supervision of the statements that user code sends past us, on a connection it has borrowed.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use txn_core::adapter::explain_failure;
use txn_core::{Error, ErrorKind, Transaction};

use crate::support::{SqlError, error};

/// The transaction that is open on a monitor's connection.
pub(crate) trait Monitored: Send + Sync {
    /// Checks that the database still has it open.
    fn check(&self) -> Result<(), Error>;
    /// Checks that the calling code may send statements to it.
    fn check_caller(&self) -> Result<(), Error>;
    /// Dooms it.
    fn abort(&self, cause: &Error);
    /// Dooms it and refuses all further statements. Gives `cause` back.
    fn fail(&self, cause: Error) -> Error;
    fn note_rollback(&self);
}

/// Follows one loan statement by statement.
pub(crate) trait Supervise: Send + Sync {
    fn admit(&self, sql: &str) -> Result<(), Error>;
    fn started(&self, sql: &str);
    /// Gives whether the statement would have succeeded on a connection that autocommits.
    fn finished(&self, failure: Option<&SqlError>) -> bool;
    fn take_amendment(&self) -> Amendment;
    fn end(&self);
}

/// What becomes of the driver's error on its way to the user.
#[derive(Default)]
pub(crate) enum Amendment {
    #[default]
    Keep,
    Replace(Error),
    Advise(ErrorKind, &'static str),
}

/// Answers a connection's hooks. A driver makes one for each connection, and returns it from
/// [`Driver::monitor`](crate::Driver::monitor).
#[derive(Default)]
pub struct Monitor {
    transaction: Mutex<Option<Weak<dyn Monitored>>>,
    /// Why writes cannot work, while a suspended caller holds the write lock.
    write_ban: Mutex<Option<Error>>,
    interrupted: AtomicBool,
    in_statement: AtomicBool,
    own_sql: AtomicBool,
    committing: AtomicBool,
    lent: AtomicBool,
    loan_has_succeeded: AtomicBool,
    sees_statements: bool,
    /// Set while a connection that reports its statements is lent.
    supervisor: Mutex<Option<Arc<dyn Supervise>>>,
    /// The session's mark, which need be asked for only once.
    pub(crate) mark: OnceLock<u64>,
}

/// Lowers a flag when dropped.
pub(crate) struct Raised<'a>(&'a AtomicBool);

impl Drop for Raised<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}

impl Monitor {
    /// How often SQLite's progress handler should run: every few tens of microseconds.
    pub const STEPS_PER_LOOK: i32 = 2000;

    /// A monitor for a blocking driver that reports the start and the end of every statement on a
    /// lent connection. Such a loan costs no round trip, and its failures count at once.
    pub fn of_statements() -> Monitor {
        Monitor {
            sees_statements: true,
            ..Monitor::default()
        }
    }

    /// Checks `sql` where it can still be refused. Text that is known not to control the
    /// transaction may be left empty.
    pub fn admit(&self, sql: &str) -> Result<(), Error> {
        self.supervisor().map_or(Ok(()), |it| it.admit(sql))
    }

    /// Reports a statement that is about to be sent. One that [`admit`](Self::admit) would have
    /// refused dooms the transaction.
    pub fn statement_started(&self, sql: impl FnOnce() -> String) {
        self.in_statement.store(true, Ordering::SeqCst);
        self.users_supervisor().inspect(|it| it.started(&sql()));
    }

    /// Reports how the statement ended.
    pub fn statement_finished(&self, failure: Option<&SqlError>) {
        self.in_statement.store(false, Ordering::SeqCst);
        if self
            .users_supervisor()
            .is_some_and(|it| it.finished(failure))
        {
            self.loan_has_succeeded.store(true, Ordering::SeqCst);
        }
    }

    /// Whether a statement may start. Call it on the thread that sent the statement.
    pub fn allows_statement(&self) -> bool {
        self.allows(|| match self.transaction() {
            Some(transaction) => transaction.check_caller(),
            None if Transaction::current().is_none() => Ok(()),
            None => Err(error::taken_too_early()),
        })
    }

    /// [`allows_statement`](Self::allows_statement) for a statement that writes.
    pub fn allows_write(&self) -> bool {
        let ban = || {
            let Some(ban) = self.write_ban() else {
                return Ok(());
            };
            self.transaction()
                .inspect(|transaction| transaction.abort(&ban));
            Err(ban)
        };
        self.allows_statement() && self.allows(ban)
    }

    /// [`allows_statement`](Self::allows_statement) for `COMMIT` or `ROLLBACK`. Refusing one dooms
    /// the transaction.
    pub fn allows_transaction_control(&self) -> bool {
        self.allows(|| self.check_transaction_control())
    }

    /// For SQLite's commit hook: whether the commit may go ahead.
    pub fn allows_commit(&self) -> bool {
        if self.committing.load(Ordering::SeqCst) {
            return true;
        }
        let checked = self.check_transaction_control().inspect_err(explain);
        checked.is_ok() && self.allows_statement()
    }

    /// For SQLite's rollback hook.
    pub fn rolled_back(&self) {
        if let Some(transaction) = self.transaction() {
            transaction.note_rollback();
            // Otherwise the statement's own error is about to arrive, and makes a better cause.
            if self.lent.load(Ordering::SeqCst) && !self.sees_statements {
                let _ = transaction.check();
            }
        }
    }

    /// For SQLite's progress and busy handlers: whether to stop the statement.
    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    fn check_transaction_control(&self) -> Result<(), Error> {
        match self.transaction() {
            Some(transaction) => {
                transaction.check()?;
                Err(transaction.fail(error::own_transaction_control()))
            }
            None => Ok(()),
        }
    }

    fn allows(&self, check: impl FnOnce() -> Result<(), Error>) -> bool {
        // Other code may share such a driver's pool.
        let is_not_ours = self.sees_statements && self.supervisor().is_none();
        is_not_ours || self.own_sql.load(Ordering::SeqCst) || check().inspect_err(explain).is_ok()
    }

    pub(super) fn supervisor(&self) -> Option<Arc<dyn Supervise>> {
        self.supervisor.lock().clone()
    }

    /// The supervisor, unless the statement is one of ours.
    fn users_supervisor(&self) -> Option<Arc<dyn Supervise>> {
        self.supervisor()
            .filter(|_| !self.own_sql.load(Ordering::SeqCst))
    }

    pub(crate) fn sees_statements(&self) -> bool {
        self.sees_statements
    }

    pub(crate) fn start_loan(&self, supervisor: Arc<dyn Supervise>) {
        *self.supervisor.lock() = Some(supervisor);
    }

    pub(crate) fn end_loan(&self) {
        let supervisor = self.supervisor.lock().take();
        supervisor.inspect(|it| it.end());
    }

    fn transaction(&self) -> Option<Arc<dyn Monitored>> {
        self.transaction.lock().as_ref()?.upgrade()
    }

    pub(crate) fn watch(&self, transaction: Option<Weak<dyn Monitored>>) {
        *self.transaction.lock() = transaction;
    }

    /// Whether the connection is known to be running nothing.
    pub(crate) fn is_between_statements(&self) -> bool {
        self.sees_statements && !self.in_statement.load(Ordering::SeqCst)
    }

    pub(crate) fn ban_writes(&self, reason: Option<Error>) {
        *self.write_ban.lock() = reason;
    }

    pub(crate) fn write_ban(&self) -> Option<Error> {
        self.write_ban.lock().clone()
    }

    pub(crate) fn set_lent(&self, lent: bool) {
        self.lent.store(lent, Ordering::SeqCst);
        self.loan_has_succeeded.store(false, Ordering::SeqCst);
    }

    /// Whether a statement has succeeded since the connection was last lent.
    pub(crate) fn loan_has_succeeded(&self) -> bool {
        self.loan_has_succeeded.load(Ordering::SeqCst)
    }

    pub(crate) fn interrupt(&self) {
        self.interrupted.store(true, Ordering::Relaxed);
    }

    pub(crate) fn resume(&self) {
        self.interrupted.store(false, Ordering::Relaxed);
    }

    /// Makes the monitor inert, for a connection that goes back to its pool.
    pub(crate) fn reset(&self) {
        self.watch(None);
        self.ban_writes(None);
        self.resume();
    }

    pub(crate) fn own_sql(&self) -> Raised<'_> {
        raise(&self.own_sql)
    }

    pub(crate) fn own_commit(&self) -> Raised<'_> {
        raise(&self.committing)
    }
}

fn raise(flag: &AtomicBool) -> Raised<'_> {
    flag.store(true, Ordering::SeqCst);
    Raised(flag)
}

/// A hook can only say no, so the reason goes to the scope. The application's own error stands
/// where the refusal merely follows from a database failure that it has seen.
fn explain(error: &Error) {
    if error.kind() != ErrorKind::Resource {
        explain_failure(error.clone());
    }
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Monitor").finish_non_exhaustive()
    }
}
