//! The seam between a transaction and its coordinator's [`Plan`].

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::BranchId;
use super::plan::Plan;
use super::protocol::{self, no_holder};
use super::registry::Manager;
use crate::commit::refusal;
use crate::participant::{BoxFuture, Resource};
use crate::state::{DurableMember, FIND_COORDINATOR, Promotion, Shared, Transaction};
use crate::support::Error;

/// From now on, each transaction looks for a coordinator of its first durable resource.
pub(super) fn enable() {
    FIND_COORDINATOR.get_or_init(|| |first, it| Some(Arc::new(Plan::begin(first, it)?)));
}

impl Promotion for Plan {
    fn with(
        &self,
        enlisted: &[DurableMember],
        new: &Resource,
    ) -> Result<Arc<dyn Promotion>, Error> {
        Ok(Arc::new(self.adding(enlisted, new)?))
    }

    fn lacks_holder(&self, enlisted: &[DurableMember]) -> bool {
        let managers = self.managers_of(enlisted);
        !self.is_read_only && !managers.iter().any(|&it| self.can_decide(it, &managers))
    }

    fn enlist_holder(&self, shared: &Arc<Shared>) -> Result<(), Error> {
        let managers = self.managers_of(&shared.state().durable);
        let transaction = Transaction::at_root(shared);
        shared.state().is_trying_holders = true;
        let mut failure = no_holder();
        for spare in (self.spare_holders()).filter(|&it| self.can_decide(it, &managers)) {
            // An async database refuses a sync root, and then the next may do.
            match (self.manager(spare)).with_decisions("enlist", |it| Ok(it.enlist(&transaction)?))
            {
                Ok(()) if shared.state().lacking_holder().is_none() => {
                    shared.state().is_trying_holders = false;
                    return Ok(());
                }
                Ok(()) => {}
                Err(error) => failure = error,
            }
        }
        Err(refusal("its decision has no holder", failure.into()))
    }

    fn commit<'a>(&'a self, shared: &'a Shared) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(protocol::commit(shared, self))
    }
}

/// For durable participants that take part in [two-phase commit](crate::two_phase).
impl Transaction {
    /// How long a participant should wait for a lock, once the transaction is promoted. It is up
    /// to a quarter above the coordinator's setting, so that only one side of a deadlock gives up.
    pub fn lock_wait_limit(&self) -> Option<Duration> {
        let limit =
            self.with_plan(|plan, enlisted| enlisted.get(1).and(plan.registry.lock_wait_limit))?;
        Some(limit.saturating_add(limit / 1024 * u32::from(self.id().scatter())))
    }

    /// The id under which an enlisted `resource` will be asked to prepare, if it is registered as
    /// [naming its branches early](super::Registration::naming_branches_early). With `None` it will
    /// not be asked, and should begin an ordinary transaction.
    pub fn early_branch_id(&self, resource: &Resource) -> Option<BranchId> {
        self.with_plan(|plan, _| plan.early_id(plan.registry.position(resource)?))
    }

    /// Whether an enlisted `resource` that has written could be asked to prepare. It could not if
    /// there is no coordinator, or if it is sure to be the holder.
    pub fn may_prepare(&self, resource: &Resource) -> bool {
        let is_sure_to_hold = self.with_plan(|Plan { registry, .. }, enlisted| {
            let is_first = enlisted.first().is_some_and(|it| it.resource == *resource);
            let own = registry.position(resource).map(|at| &registry.managers[at]);
            let all_prepare =
                (registry.managers.iter()).all(|it| it.can_prepare() && !it.names_early());
            Some(is_first && own.is_some_and(Manager::can_hold) && all_prepare)
        });
        is_sure_to_hold == Some(false)
    }

    /// Whether a second resource could join it.
    pub fn is_coordinated(&self) -> bool {
        self.shared.flags.coordinated.get()
    }

    /// Takes no lock in a transaction that has no coordinator.
    fn with_plan<R>(&self, read: impl FnOnce(&Plan, &[DurableMember]) -> Option<R>) -> Option<R> {
        let state = self.is_coordinated().then(|| self.shared.state())?;
        let promotion: &dyn Any = state.promotion.as_deref()?;
        read(promotion.downcast_ref()?, &state.durable)
    }
}
