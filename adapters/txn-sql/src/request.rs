//! Who asks for a connection, and what for.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use txn_core::adapter::{self, KeptConnections, Loan};
use txn_core::testing::Sandbox;
use txn_core::{Site, Transaction, TransactionId};

use crate::dialect::Script;
use crate::job::Control;
use crate::runtime::{boxed, until};
use crate::session::{Holder, Session, Turn};
use crate::{Driver, error};

/// The ambient state of the code that asks for a connection, in a form that can move to a
/// background task.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) transaction: Option<Transaction>,
    pub(crate) scope: Option<Site>,
    pub(crate) suspended: Vec<TransactionId>,
    pub(crate) kept: Option<KeptConnections>,
    pub(crate) loan: Option<Loan>,
    pub(crate) sandbox: Option<Sandbox>,
}

impl Caller {
    /// The calling code.
    pub fn current() -> Caller {
        Caller {
            transaction: Transaction::current(),
            scope: adapter::current_scope(),
            suspended: adapter::suspended(),
            kept: KeptConnections::current(),
            loan: Loan::newest(),
            sandbox: Sandbox::current(),
        }
    }

    /// Whether it has no transaction, kept connection or sandbox.
    pub(crate) fn is_unscoped(&self) -> bool {
        self.transaction.is_none() && self.kept.is_none() && self.sandbox.is_none()
    }

    /// The calling code, for a future or stream that was made in the transaction `made_in`. If
    /// that has escaped every scope it still belongs there, and must not autocommit.
    pub fn polling(made_in: Option<Transaction>) -> Caller {
        let mut caller = Caller::current();
        if caller.scope.is_none() && caller.transaction.is_none() {
            caller.transaction = made_in;
        }
        caller
    }
}

/// What the connection is wanted for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Statement(Script),
    Loan,
}

/// One request for a connection.
pub(crate) struct Request {
    pub caller: Caller,
    pub purpose: Purpose,
    pub job: Option<Arc<dyn Control>>,
}

impl Request {
    /// For the commit protocol, which is never cancelled.
    pub fn internal(caller: Caller) -> Request {
        Request {
            caller,
            purpose: Purpose::Statement(Script::default()),
            job: None,
        }
    }

    pub fn holder(&self) -> Holder {
        self.job.clone().map_or(Holder::Internal, Holder::Job)
    }

    pub async fn turn<D: Driver>(&self, session: &Arc<Session<D>>) -> Result<Turn<D>, D::Error> {
        if let Ok(turn) = session.try_turn(self.holder()) {
            return Ok(turn);
        }
        let wait = || {
            until(
                self.abandoned(),
                session.turn(self.holder(), self.caller.loan),
            )
        };
        let turn = boxed(wait).await.unwrap_or_else(|| Err(error::ended()));
        turn.map_err(D::wrap)
    }

    pub async fn connect<D: Driver>(&self, turn: &mut Turn<D>) -> Result<(), D::Error> {
        let connected = until(self.abandoned(), turn.connect(&self.caller)).await;
        connected.unwrap_or_else(|| Err(D::wrap(error::ended())))
    }

    /// Ends a wait that can be given up at any point.
    async fn abandoned(&self) {
        poll_fn(|_| (self.job.as_ref()).map_or(Poll::Pending, |job| job.poll_abandoned())).await;
        // A pool that is cancelled while it tests a connection throws that connection away.
        adapter::sleep(Duration::from_millis(100)).await;
    }
}
