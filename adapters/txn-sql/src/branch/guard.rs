//! What an adapter's guard can do with the lease that it holds.

use std::sync::Arc;

use txn_core::adapter::block_on;
use txn_core::{Error, ErrorKind, OpenTransaction, Status};

use crate::driver::Driver;
use crate::slot::{Event, Health, Lease, Slot};
use crate::support::{boxed, error};

impl<D: Driver> Lease<D> {
    /// The connection.
    pub fn connection(&self) -> &D::Connection {
        self.connection.as_ref().unwrap_or_else(|| unconnected())
    }

    /// The connection, to run statements on.
    pub fn connection_mut(&mut self) -> &mut D::Connection {
        self.connection.as_mut().unwrap_or_else(|| unconnected())
    }

    /// Whether it belongs to a transaction that the calling code is not in.
    pub fn is_out_of_place(&self) -> bool {
        self.slot.first.transaction.is_some() && !self.slot.lock().serves_caller()
    }

    /// Dooms the scope that the statements belong to, if they belong to one.
    pub fn abort_scope(&self, cause: Error) {
        self.slot.lock().loan.is_doomed_unseen = true;
        (self.slot.transaction().into_iter()).for_each(|it| it.abort_scope(cause.clone()));
    }

    /// Says that the monitor may have missed statements, and why. The transaction is lost, and the
    /// connection is closed when it comes back.
    pub fn lose_sight(&self, reason: &str) {
        let mut state = self.slot.lock();
        state.degrade(Health::Lost);
        state.loan.is_doomed_unseen = true;
        // The others would not have obeyed a `COMMIT`.
        let is_obeyed = self.slot.dialect().quirks().errors_abort || state.lacks_xa;
        drop(state);
        let kind = match is_obeyed {
            true => ErrorKind::InDoubt,
            false => ErrorKind::Misuse,
        };
        let message = format!("nothing says what the borrowed connection did, since {reason}");
        self.slot.fail(Error::new(kind, message));
    }

    /// For a blocking driver whose monitor sees statements: call it before `sql` is sent. It refuses
    /// what must not be, and readies the transaction for the rest. Text that is not known, but
    /// cannot control the transaction, may be left empty.
    pub fn admit(&mut self, sql: &str) -> Result<(), D::Error> {
        let (slot, script) = (Arc::clone(&self.slot), self.slot.dialect().read(sql));
        match slot.check_caller().map_err(D::wrap)? {
            None => (slot.tell_host(Event::Admitting(script))).map_err(D::wrap)?,
            // Doomed, or a body that ignores a refused `ROLLBACK` would commit.
            Some(_) if script.controls_whole => {
                return Err(D::wrap(slot.fail(error::own_transaction_control())));
            }
            Some(scope) => {
                if slot.lock().marker.iter().any(|it| it.has_savepoint) {
                    block_on(boxed(|| self.check_marker(None, false)));
                    slot.check().map_err(D::wrap)?;
                }
                let mut state = slot.lock();
                // It may be about to mend a failed transaction, or go back past a marker.
                let is_savepoint = script.controls_transaction && !state.is_ended_by(script);
                state.history.has_snapshot |= !is_savepoint && !script.precedes_snapshot;
                let is_armed =
                    state.is_safe_from(script) && slot.is_armed(&state, &scope, &slot.first);
                drop(state);
                if !is_savepoint && !is_armed {
                    let mut request = slot.first.clone();
                    request.script = script;
                    block_on(boxed(|| self.arm(&scope, &request)))?;
                }
            }
        }
        slot.lock().loan.admitted = (!sql.is_empty()).then_some(script);
        Ok(())
    }

    /// Has the transaction that was begun for this guard commit once the guard is dropped.
    pub(crate) fn commit_on_drop(&mut self, transaction: OpenTransaction) {
        self.slot.lock().is_for_a_guard = true;
        let own = OwnTransaction(Some(transaction), Arc::clone(&self.slot));
        self.afterwards = Some(Box::new(own));
    }
}

/// A lease is handed out connected, and one that user code can reach is never closed.
#[cold]
fn unconnected() -> ! {
    unreachable!("a lease holds a connection for as long as its holder can reach it")
}

struct OwnTransaction<D: Driver>(Option<OpenTransaction>, Arc<Slot<D>>);

impl<D: Driver> Drop for OwnTransaction<D> {
    fn drop(&mut self) {
        let Some(own) = self.0.take().filter(|_| !std::thread::panicking()) else {
            return;
        };
        let has_timed_out =
            (own.transaction().check()).is_err_and(|it| it.kind() == ErrorKind::TimedOut);
        let is_unseen =
            (self.1).read(|it| it.loan.is_doomed_unseen || has_timed_out && !it.history.saw_error);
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
