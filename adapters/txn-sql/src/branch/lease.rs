//! A connection that is ready for the user's statements.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use txn_core::adapter::{Alarm, Loan, block_on, explain_failure};
use txn_core::{Error, ErrorKind, OpenTransaction, Status, Transaction};

use super::Branch;
use super::failure::record_failure;
use super::host::Host;
use super::state::BranchState;
use super::supervisor::Supervisor;
use crate::connection::{Health, Purpose, Request, Turn};
use crate::dialect::{Effect, Fact};
use crate::driver::{Driver, Monitor, Monitored};
use crate::support::{Output, error};

/// The next waits for its answer, and so for all of theirs.
const MOST_DEFERRED: usize = 128;

/// The use of a connection, in the caller's transaction if there is one. Dropping it gives the
/// connection back.
pub struct Lease<D: Driver> {
    // The fields drop in this order: the connection is back before anyone cleans up.
    watch: Option<Alarm>,
    pub(crate) turn: Turn<D>,
    within: Option<Within<D>>,
    host: Option<Arc<dyn Host<D>>>,
    pub(crate) stream_limit: usize,
    writes_rows: bool,
    hook_claim: Option<Arc<()>>,
    own_transaction: Option<OwnTransaction>,
}

/// Commits when the guard that it was begun for is dropped.
struct OwnTransaction {
    open: Option<OpenTransaction>,
    state: Arc<BranchState>,
    /// The adapter has doomed it, with no failed statement for the guard's holder to see.
    is_doomed_unseen: AtomicBool,
}

struct Within<D: Driver> {
    branch: Arc<Branch<D>>,
    /// Taken in the scope that the statements belong to.
    transaction: Transaction,
}

impl<D: Driver> Lease<D> {
    /// For autocommitted work.
    pub(crate) fn outside(turn: Turn<D>, host: Option<Arc<dyn Host<D>>>) -> Lease<D> {
        Lease {
            watch: None,
            turn,
            within: None,
            host,
            stream_limit: 0,
            writes_rows: false,
            hook_claim: None,
            own_transaction: None,
        }
    }

    pub(super) fn within(
        turn: Turn<D>,
        branch: &Arc<Branch<D>>,
        transaction: &Transaction,
    ) -> Lease<D> {
        let mut lease = Lease::outside(turn, branch.host.clone());
        lease.within = Some(Within {
            branch: Arc::clone(branch),
            transaction: transaction.clone(),
        });
        lease
    }

    /// Called last before the user's SQL runs.
    pub(crate) fn start(&mut self, request: &Request) {
        let is_loan = matches!(request.purpose, Purpose::Loan);
        let enforces_limit = (self.within.as_ref()).is_some_and(|it| {
            it.transaction.is_coordinated() && !it.branch.state.lock().limits.waits_are_limited
        });
        self.watch = self
            .turn
            .session
            .watch_lock_waits(&request.caller, enforces_limit);
        self.turn.in_flight = !is_loan;
        self.writes_rows = matches!(request.purpose, Purpose::Statement(it) if it.writes_rows);
        // Other hooks would wait for any other statement.
        if is_loan || request.may_overlap {
            self.hook_claim.clone_from(&request.caller.hook_claim);
        }
        if let Some(monitor) = self.turn.connection.as_ref().and_then(D::monitor) {
            monitor.set_lent(is_loan);
        }
    }

    pub(crate) fn commit_on_drop(&mut self, transaction: OpenTransaction) {
        if let Some(within) = &self.within {
            within.branch.state.lock().is_for_a_guard = true;
            let state = Arc::clone(&within.branch.state);
            self.own_transaction = Some(OwnTransaction {
                open: Some(transaction),
                state,
                is_doomed_unseen: AtomicBool::new(false),
            });
        }
    }

    /// Marks it as lent to the calling code.
    pub(crate) fn hand_over(&self) {
        self.turn.lend(Some(Loan::start()));
        if let Some(monitor) = self.statement_monitor() {
            let within = self.within.as_ref();
            monitor.start_loan(Arc::new(Supervisor {
                session: Arc::clone(&self.turn.session),
                host: self.host.clone(),
                within: within.map(|it| (Arc::clone(&it.branch.state), it.transaction.clone())),
                seen: Default::default(),
            }));
        }
    }

    /// Lets the owner of an [overlapping statement](crate::Database::overlapping_statement) go on with
    /// `item`, unless it has to wait for the answer. Call it only once the whole statement is in line
    /// on the connection, because the commit may be sent right behind it. A failure must be the
    /// server's, so that it stops that commit.
    pub fn defer<T: Send + 'static>(&mut self, output: &Output<T>, item: T) {
        // A dependent's runtime may stop before the answer comes.
        let may_defer = self.turn.overlaps()
            && (self.within.as_ref()).is_some_and(|it| !it.transaction.has_dependents());
        if may_defer && self.turn.session.overlapping_statements() <= MOST_DEFERRED {
            // Whatever other hooks send comes after it.
            self.hook_claim = None;
            output.defer(item);
        }
    }

    /// The branch and scope of a statement that may have others beside it.
    pub(crate) fn overlaps_in(&self) -> Option<(Arc<Branch<D>>, Transaction)> {
        let within = self.within.as_ref().filter(|_| self.turn.overlaps())?;
        Some((Arc::clone(&within.branch), within.transaction.clone()))
    }

    fn note_unseen_doom(&self) {
        if let Some(own) = &self.own_transaction {
            own.is_doomed_unseen.store(true, Ordering::Relaxed);
        }
    }

    fn statement_monitor(&self) -> Option<Arc<Monitor>> {
        let monitor = self.turn.connection.as_ref().and_then(D::monitor);
        monitor.filter(|monitor| monitor.sees_statements())
    }

    /// Whether it belongs to a transaction that the calling code is not in.
    pub fn is_out_of_place(&self) -> bool {
        (self.within.as_ref()).is_some_and(|it| !it.branch.state.serves_caller())
    }

    /// Dooms the scope that the statements belong to, if they belong to one.
    pub fn abort_scope(&self, cause: Error) {
        self.note_unseen_doom();
        if let Some(within) = &self.within {
            within.transaction.abort_scope(cause);
        }
    }

    /// For a blocking driver whose monitor sees statements: call it before `sql` is sent, so that
    /// what a stored procedure or a script hides can be checked afterwards.
    pub fn announce(&mut self, sql: &str) -> Result<(), D::Error> {
        let Some(within) = &self.within else {
            return Ok(());
        };
        let script = self.turn.session.pool.dialect.read(sql);
        let announced = (within.branch).announce(&mut self.turn, &within.transaction, script);
        block_on(announced).map_err(|error| match Error::find(&error) {
            Some(_) => error,
            None => self.failed(error),
        })
    }

    /// Says that the monitor may have missed statements, and why. The transaction is lost, and the
    /// connection is closed when it comes back.
    pub fn lose_sight(&self, reason: &str) {
        let session = &self.turn.session;
        session.degrade(Health::Lost);
        self.note_unseen_doom();
        if let Some(within) = &self.within {
            // The others would not have obeyed a `COMMIT`.
            let kind = match session.pool.dialect.rules().errors_abort()
                || within.branch.state.lock().lacks_xa
            {
                true => ErrorKind::InDoubt,
                false => ErrorKind::Misuse,
            };
            let message = format!("nothing says what the borrowed connection did, since {reason}");
            within.branch.state.fail(Error::new(kind, message));
        }
    }

    /// The connection.
    pub fn connection(&self) -> &D::Connection {
        self.turn
            .connection
            .as_ref()
            .unwrap_or_else(|| unconnected())
    }

    /// The connection, to run the statement on.
    pub fn connection_mut(&mut self) -> &mut D::Connection {
        self.turn
            .connection
            .as_mut()
            .unwrap_or_else(|| unconnected())
    }

    /// Says that the statement was given up before its end, so that it may yet fail.
    pub fn give_up(mut self) {
        self.turn.in_flight = false;
        if let Some(Within {
            branch,
            transaction,
        }) = &self.within
        {
            branch.state.suspect(transaction, false, None);
        }
    }

    /// Ends a statement whose [results](crate::Output::send_sized) went past the stream limit, and
    /// its transaction with it. Gives the error for the user.
    pub fn overflow(mut self) -> D::Error {
        let error = error::stream_too_large(self.stream_limit);
        // A server has the rest on its way, and only closing the connection stops that.
        self.turn.in_flight = self.turn.session.pool.dialect.is_server();
        D::wrap(match &self.within {
            Some(within) => within.branch.state.fail(error),
            None if self.writes_rows => error::lone_write_too_large(self.stream_limit),
            None => error,
        })
    }

    /// Records how the statement ended, and gives the result for the user. A statement's lease
    /// that is dropped without this closes its connection.
    pub fn finish<T>(mut self, result: Result<T, D::Error>) -> Result<T, D::Error> {
        self.turn.in_flight = false;
        result.map_err(|error| self.failed(error))
    }

    pub(crate) fn failed(&mut self, error: D::Error) -> D::Error {
        let session = Arc::clone(&self.turn.session);
        let described = session.pool.driver.describe(&error);
        if session.pool.dialect.effect(&described) == Effect::Connection {
            self.turn.close();
        }
        let within = (self.within.as_ref()).map(|it| (&*it.branch.state, &it.transaction));
        if let Some((state, transaction)) = within.filter(|_| self.turn.overlaps())
            && session.pool.dialect.says(&described, Fact::Aftermath)
        {
            // The statement that really failed is to be the cause.
            state.suspect(transaction, false, Some(&described));
            return error;
        }
        record_failure(&described, false, &session, self.host.as_deref(), within).apply::<D>(error)
    }
}

/// A lease is handed out connected, and only the calls that consume it close the connection.
#[cold]
fn unconnected() -> ! {
    unreachable!("a lease holds a connection for as long as its holder can reach it")
}

impl<D: Driver> Drop for Lease<D> {
    fn drop(&mut self) {
        self.statement_monitor()
            .inspect(|monitor| monitor.end_loan());
        // User code on a borrowed connection saw only that its statement was cancelled.
        if self.watch.is_some() && !self.turn.overlaps() {
            let reason = self.turn.session.state.lock().cancel_reason.take();
            reason.into_iter().for_each(explain_failure);
        }
    }
}

impl Drop for OwnTransaction {
    fn drop(&mut self) {
        let Some(own) = self.open.take().filter(|_| !std::thread::panicking()) else {
            return;
        };
        let has_timed_out =
            (own.transaction().check()).is_err_and(|it| it.kind() == ErrorKind::TimedOut);
        let is_unseen = *self.is_doomed_unseen.get_mut()
            || has_timed_out && !self.state.lock().history.saw_error;
        let is_told = own.transaction().status() == Status::Doomed && !is_unseen;
        if !is_told && let Err(error) = own.commit() {
            // The holder believes that its statements have committed, and nothing else can tell it.
            panic!(
                "the work on a connection guard could not be committed ({error}); use the handle in \
                 a `#[transactional]` function to get this as an error"
            );
        }
    }
}

impl<D: Driver> Drop for Within<D> {
    fn drop(&mut self) {
        self.branch.turn_ended();
    }
}

impl<D: Driver> std::fmt::Debug for Lease<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Lease").finish_non_exhaustive()
    }
}
