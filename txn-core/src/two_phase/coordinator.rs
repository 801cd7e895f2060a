//! The handle that keeps promotion and recovery running.

use std::sync::Arc;

use super::recovery::{self, Aim, Pass};
use super::{Report, Task, background};
use crate::roster::registry::Registry;
use crate::support::{Error, TransactionId};

/// Lets transactions span the resources that it names, and finishes those that a crash cut short.
/// It keeps no state of its own, so run one in every instance of the application.
///
/// It works until its last clone is dropped.
///
/// ```
/// use txn_core::Coordinator;
/// # use txn_core::two_phase::*;
/// # use txn_core::{BoxError, Error, TransactionId, participant::Resource};
/// # struct Empty;
/// # impl DecisionStore for Empty {
/// #     fn check(&self) -> Result<(), BoxError> { Ok(()) }
/// #     fn enlist(&self) -> Result<(), Error> { Ok(()) }
/// #     fn is_committed(&self, _: &Decision) -> Result<Option<bool>, BoxError> { Ok(None) }
/// #     fn list(&self, _: &str, _: &str, _: usize) -> Result<Vec<StoredDecision>, BoxError> { Ok(vec![]) }
/// #     fn delete(&self, _: &[TransactionId]) -> Result<(), BoxError> { Ok(()) }
/// # }
/// # struct Db(Resource);
/// # impl Recoverable for Db {
/// #     fn registration(&self) -> Registration { Registration::new(&self.0).with_decisions(std::sync::Arc::new(Empty)) }
/// # }
/// # let (orders, billing) = (Db(Resource::new("orders")), Db(Resource::new("billing")));
///
/// // `orders` and `billing` are handles of any adapter.
/// let coordinator = Coordinator::builder("shop")
///     .resource("orders", &orders)
///     .resource("billing", &billing)
///     .start()
///     .wait()?; // or `.await?` in async code
///
/// assert!(coordinator.unresolved().wait()?.unresolved.is_empty());
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "dropping the coordinator stops it; keep it with `let _coordinator =`, not `let _ =`"]
pub struct Coordinator(Arc<Running>);

#[derive(Debug)]
struct Running(Arc<Registry>);

impl Coordinator {
    pub(super) fn launch(registry: Arc<Registry>) -> Result<Coordinator, Error> {
        registry.attach()?;
        let running = Running(Arc::clone(&registry));
        background::start(registry)?;
        Ok(Coordinator(Arc::new(running)))
    }

    /// Runs one recovery pass now.
    pub fn recover(&self) -> Task<Report> {
        let registry = Arc::clone(&self.0.0);
        Task::spawn(move || Ok(Pass::new(&registry, Aim::Finish, &[]).run()))
    }

    /// Lists what is unresolved, and resolves nothing. Transactions that are committing at this
    /// moment appear too.
    pub fn unresolved(&self) -> Task<Report> {
        let registry = Arc::clone(&self.0.0);
        Task::spawn(move || Ok(Pass::new(&registry, Aim::Ask, &[]).run()))
    }

    /// Deletes the decision of a [`Damaged`](super::Standing::Damaged) transaction, once its data
    /// has been repaired. Fails if there is no such decision, or a branch is still prepared.
    pub fn forget(&self, transaction: TransactionId) -> Task<()> {
        let registry = Arc::clone(&self.0.0);
        Task::spawn(move || recovery::forget(&registry, transaction, &[]))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.detach();
        self.0.schedule.stop();
    }
}
