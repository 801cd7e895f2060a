//! Who asks for a connection.

use std::sync::Arc;

use txn_core::adapter::{self, KeptConnections, Loan};
use txn_core::testing::Sandbox;
use txn_core::{Site, Transaction, TransactionId};

use super::affinity::Affinity;

/// The ambient state of the code that asks for a connection, in a form that can move to a
/// background task.
#[derive(Clone, Debug)]
pub struct Caller {
    pub(crate) transaction: Option<Transaction>,
    pub(crate) scope: Option<Site>,
    pub(crate) suspended: Vec<TransactionId>,
    pub(crate) kept: Option<KeptConnections>,
    pub(crate) affinity: Option<Affinity>,
    pub(crate) loan: Option<Loan>,
    pub(crate) sandbox: Option<Sandbox>,
    /// Keeps its handle's `on_begin` hooks in force.
    pub(crate) hook_claim: Option<Arc<()>>,
}

impl Caller {
    /// The calling code.
    pub fn current() -> Caller {
        Caller::polling(None)
    }

    /// The calling code, for a future or stream that was made in the transaction `made_in`. See
    /// [`Transaction::of_future`].
    pub fn polling(made_in: Option<Transaction>) -> Caller {
        Caller {
            transaction: Transaction::of_future(made_in),
            scope: adapter::current_scope(),
            suspended: adapter::suspended(),
            kept: KeptConnections::current(),
            affinity: None,
            loan: Loan::newest(),
            sandbox: Sandbox::current(),
            hook_claim: None,
        }
    }

    /// Has it use the connection that `affinity` keeps, unless it has one already through its
    /// transaction or `#[db_connection]`.
    #[must_use]
    pub fn with_affinity(self, affinity: Option<Affinity>) -> Caller {
        Caller { affinity, ..self }
    }

    /// Whether it has no transaction, kept connection or sandbox.
    pub(crate) fn is_unscoped(&self) -> bool {
        self.transaction.is_none() && self.kept.is_none() && self.sandbox.is_none()
    }
}
