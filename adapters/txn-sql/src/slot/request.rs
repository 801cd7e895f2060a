//! Who asks for a connection, and what for.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use txn_core::adapter::{self, KeptConnections, Loan};
use txn_core::testing::Sandbox;
use txn_core::{Site, Transaction, TransactionId};

use crate::dialect::Script;
use crate::support::Job;
use crate::support::job::ABANDONED;

/// It has the ambient state of the code that asks, in a form that can move to a background task.
#[derive(Clone, Default)]
pub(crate) struct Request {
    pub transaction: Option<Transaction>,
    pub scope: Option<Site>,
    pub suspended: Vec<TransactionId>,
    pub loan: Option<Loan>,
    pub sandbox: Option<Sandbox>,
    pub kept: Option<KeptConnections>,
    pub affinity: Option<Affinity>,
    /// Keeps its handle's `on_begin` hooks in force.
    pub hook_claim: Option<Arc<()>>,
    pub script: Script,
    pub job: Option<Arc<Job>>,
    /// It may be on the wire beside other statements.
    pub may_overlap: bool,
    /// It gets a transaction of its own.
    pub needs_transaction: bool,
}

/// Keeps the connection that a [statement](crate::Statement::with_affinity) last used, for the next
/// statement or transaction. The connection goes back to its pool with the last clone.
///
/// It is for a guard that holds no lease, whose user expects one session outside a transaction too.
#[derive(Clone, Debug, Default)]
pub struct Affinity(pub(crate) Arc<Mutex<Option<Arc<dyn Any + Send + Sync>>>>);

impl Request {
    /// From the calling code, for a future that was [`made_in`](Transaction::of_future) a transaction.
    pub fn new(made_in: Option<Transaction>) -> Request {
        Request {
            transaction: Transaction::of_future(made_in),
            scope: adapter::current_scope(),
            suspended: adapter::suspended(),
            loan: Loan::newest(),
            sandbox: Sandbox::current(),
            kept: KeptConnections::current(),
            ..Request::default()
        }
    }

    /// Without what a slot must not keep alive.
    pub fn origin(&self) -> Request {
        Request {
            transaction: self.transaction.clone(),
            scope: self.scope,
            suspended: self.suspended.clone(),
            loan: self.loan,
            sandbox: self.sandbox.clone(),
            ..Request::default()
        }
    }

    /// Whether it has no transaction, kept connection or sandbox.
    pub fn is_unscoped(&self) -> bool {
        self.transaction.is_none() && self.kept.is_none() && self.sandbox.is_none()
    }

    /// Ends a wait that can be given up at any point.
    pub async fn abandoned(&self) {
        match &self.job {
            Some(job) => job.becomes(ABANDONED).await,
            None => std::future::pending().await,
        }
        // A pool that is cancelled while it tests a connection throws that connection away.
        adapter::sleep(Duration::from_millis(100)).await;
    }
}
