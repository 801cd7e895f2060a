//! What stays with one connection, and how its hooks reach the slot that has it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use txn_core::adapter::explain_failure;
use txn_core::participant::BoxFuture;
use txn_core::{Error, ErrorKind};

use crate::support::SqlError;

/// The slot that has a monitor's connection.
pub(crate) trait Supervisor: Send + Sync {
    fn allows(&self, action: Action) -> Result<(), Error>;
    fn rolled_back(&self);
    fn started(self: Arc<Self>, sql: &dyn Fn() -> String);
    fn finished(&self, failure: Option<&SqlError>);
    fn take_amendment(&self) -> Amendment;
}

/// What SQLite's hooks ask leave for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A statement that only reads.
    Read,
    /// Any other.
    Write,
    /// `BEGIN`, `COMMIT` or `ROLLBACK` as a statement. Refusing one dooms the transaction.
    Control,
    /// The commit itself, however it comes about.
    Commit,
}

/// What becomes of the driver's error on its way to the user.
#[derive(Default)]
pub(crate) enum Amendment {
    #[default]
    Keep,
    Replace(Error),
    Advise(ErrorKind, &'static str),
}

/// How much txn learns of what user code sends on a borrowed connection.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Sight {
    /// Nothing, so it is checked with a savepoint each time it is lent.
    #[default]
    Nothing,
    Hooks,
    Statements,
}

type CancelRequest = Box<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>;

/// A driver makes one for each connection, and returns it from
/// [`Driver::monitor`](crate::Driver::monitor). The default only remembers which MySQL session the
/// connection is, which saves asking at each `BEGIN`.
#[derive(Default)]
pub struct Monitor {
    pub(crate) sight: Sight,
    pub(crate) mark: OnceLock<u64>,
    pub(crate) cancel_request: Option<CancelRequest>,
    /// Set while txn has the connection. Other code may share the pool.
    supervisor: Mutex<Option<Weak<dyn Supervisor>>>,
    interrupted: AtomicBool,
}

impl Monitor {
    /// How often SQLite's progress handler should run: every few tens of microseconds.
    pub const STEPS_PER_LOOK: i32 = 2000;

    /// For an SQLite connection whose hooks call [`allows`](Self::allows),
    /// [`rolled_back`](Self::rolled_back) and [`is_interrupted`](Self::is_interrupted).
    pub fn of_hooks() -> Monitor {
        Monitor::with(Sight::Hooks, None)
    }

    /// For a blocking driver that reports the start and the end of every statement on a lent
    /// connection. Such a loan costs no round trip, and its failures count at once.
    pub fn of_statements() -> Monitor {
        Monitor::with(Sight::Statements, None)
    }

    /// For a connection that has PostgreSQL's cancel request, which needs no login, and so works on a
    /// server that has no connection to spare. `send` gives whether the request went out.
    ///
    /// Nothing says when such a request has landed. So it is sent only for a transaction that is being
    /// rolled back, and that connection is then closed with the transaction still open. Neither a later
    /// statement nor a pooler's next client can meet it.
    ///
    /// Give none for a connection that may lead to a pooler, unless the driver waits for the other side
    /// to close. tokio-postgres does not wait, and that can crash PgBouncer 1.18 and 1.19.0.
    pub fn cancelling(send: impl Fn() -> BoxFuture<'static, bool> + Send + Sync + 'static) -> Self {
        Monitor::with(Sight::Nothing, Some(Box::new(send)))
    }

    fn with(sight: Sight, cancel_request: Option<CancelRequest>) -> Monitor {
        Monitor {
            sight,
            cancel_request,
            ..Monitor::default()
        }
    }

    /// Reports a statement that is about to be sent. One that
    /// [`Lease::admit`](crate::Lease::admit) would have refused dooms the transaction.
    pub fn statement_started(&self, sql: impl Fn() -> String) {
        (self.supervisor().into_iter()).for_each(|it| it.started(&sql));
    }

    /// Reports how the statement ended.
    pub fn statement_finished(&self, failure: Option<&SqlError>) {
        self.supervisor().inspect(|it| it.finished(failure));
    }

    /// For SQLite's authorizer and commit hook. A hook can only say no, so the reason goes to the
    /// scope that runs on this thread.
    pub fn allows(&self, action: Action) -> bool {
        let Some(Err(refusal)) = self.supervisor().map(|it| it.allows(action)) else {
            return true;
        };
        // The application's own error stands where this follows from a failure that it has seen.
        if refusal.kind() != ErrorKind::Resource {
            explain_failure(refusal);
        }
        false
    }

    /// For SQLite's rollback hook.
    pub fn rolled_back(&self) {
        self.supervisor().inspect(|it| it.rolled_back());
    }

    /// For SQLite's progress and busy handlers: whether to stop the statement.
    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub(crate) fn set_interrupted(&self, is_interrupted: bool) {
        self.interrupted.store(is_interrupted, Ordering::Relaxed);
    }

    pub(crate) fn report_to(&self, supervisor: Option<Weak<dyn Supervisor>>) {
        if self.sight != Sight::Nothing {
            *self.supervisor.lock() = supervisor;
            self.set_interrupted(false);
        }
    }

    pub(super) fn supervisor(&self) -> Option<Arc<dyn Supervisor>> {
        self.supervisor.lock().as_ref()?.upgrade()
    }
}

txn_core::__debug!(Monitor);
