//! What a durable participant can learn of its transaction's [`Plan`].

use std::time::Duration;

use super::Transaction;
use crate::participant::Resource;
use crate::participant::branch_id::BranchId;
use crate::roster::plan::{DurableMember, Plan};
use crate::roster::registry::Manager;

/// For durable participants that take part in [two-phase commit](crate::two_phase).
impl Transaction {
    /// How long a participant should wait for a lock, once the transaction is promoted. It is up
    /// to a quarter above the coordinator's setting, so that only one side of a deadlock gives up.
    pub fn lock_wait_limit(&self) -> Option<Duration> {
        self.is_promoted().then_some(())?;
        let limit = self.with_plan(|plan, _| plan.registry.lock_wait_limit)?;
        Some(limit.saturating_add(limit / 1024 * u32::from(self.id().scatter())))
    }

    /// The id under which an enlisted `resource` will be asked to prepare, if it is registered as
    /// [naming its branches early](crate::two_phase::Registration::naming_branches_early). With `None` it will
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

    /// Whether one has.
    pub fn is_promoted(&self) -> bool {
        self.shared.flags.promoted.get()
    }

    /// Takes no lock in a transaction that has no coordinator.
    fn with_plan<R>(&self, read: impl FnOnce(&Plan, &[DurableMember]) -> Option<R>) -> Option<R> {
        let state = self.is_coordinated().then(|| self.shared.state())?;
        read(state.promotion.as_ref()?, &state.durable)
    }
}
