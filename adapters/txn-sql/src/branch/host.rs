//! The one seam for a test sandbox, in which transactions are savepoints of a longer one.

use std::sync::Arc;

use txn_core::participant::BoxFuture;
use txn_core::{BoxError, Error, Isolation, TransactionId};

use super::state::BranchState;
use crate::connection::{Caller, Purpose, Session, Turn, User};
use crate::dialect::Script;
use crate::driver::Driver;
use crate::support::SqlError;

/// An outer transaction that begins and ends branches in place of the database.
pub(crate) trait Host<D: Driver>: Send + Sync {
    /// All guests share it.
    fn session(&self) -> &Arc<Session<D>>;

    /// Waits until `id` (or, with `None`, autocommitted work) may use the connection.
    fn turn<'a>(
        &'a self,
        id: Option<TransactionId>,
        caller: &'a Caller,
        user: User,
    ) -> BoxFuture<'a, Result<Turn<D>, Error>>;

    /// Readies the connection for work of `guest`, or for autocommitted work.
    fn enter<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn<D>,
        guest: Option<Guest>,
        purpose: Purpose,
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// Takes a step for the guest whose turn it is. After an error it can still be rolled back.
    fn end<'a>(
        &'a self,
        turn: &'a mut Turn<D>,
        step: Ending,
    ) -> BoxFuture<'a, Result<(), BoxError>>;

    /// Checks an autocommitted statement on a lent connection.
    fn admit(&self, script: Script) -> Result<(), Error>;

    fn note(&self, event: Event<'_>);
}

/// A branch, as its host needs to know it.
#[derive(Clone)]
pub(crate) struct Guest {
    pub id: TransactionId,
    pub state: Arc<BranchState>,
    pub isolation: Isolation,
    pub read_only: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    /// Fails where a commit would.
    Vote,
    Commit,
    RollBack,
}

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    /// This statement is on its way on a lent connection.
    Sent(&'a str),
    Failed(&'a SqlError),
    Interrupted(TransactionId),
    /// This guest's innermost `nested` scope is about to be rolled back.
    UndoesNested(&'a BranchState),
    Left(TransactionId),
}
