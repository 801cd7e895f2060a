//! Which resources may commit together, and where their decision can go.

use std::sync::Arc;

use super::BranchId;
use super::registry::{Manager, Registry};
use crate::participant::{Resource, branch_id};
use crate::state::{DurableMember, uncoordinated};
use crate::support::{Error, ErrorKind, TransactionId};

/// A transaction's tie to the coordinator of its first durable resource. Managers are
/// known by their positions in the registry.
#[derive(Clone)]
pub(crate) struct Plan {
    pub registry: Arc<Registry>,
    pub transaction: TransactionId,
    pub started: u64,
    /// The manager that holds the decision unless there is a better or a forced choice.
    anchor: Option<usize>,
    /// Ids that had to be fixed before the holder was known, by manager.
    early: Vec<(usize, BranchId)>,
}

impl Plan {
    /// The plan of a transaction that begins with `resource`, if that has a coordinator.
    pub fn begin(resource: &Resource, transaction: TransactionId) -> Option<Plan> {
        let mut plan = Plan {
            registry: Registry::find(resource, Some)?,
            transaction,
            started: branch_id::now(),
            anchor: None,
            early: Vec::new(),
        };
        plan.add(plan.registry.position(resource)?, &[]);
        Some(plan)
    }

    /// The plan once `new` has joined the `enlisted`, or why it cannot.
    pub fn adding(&self, enlisted: &[DurableMember], new: &Resource) -> Result<Plan, Error> {
        // Coordinators in one process may share only some resources, so the first resource's
        // newest need not name this one. Then the plan moves to one that names them all.
        let plan = match self.registry.position(new) {
            Some(_) => Some(self.clone()),
            None => Registry::find(new, |it| self.moved_to(it, &self.managers_of(enlisted))),
        };
        let Some((own, mut plan)) = plan.and_then(|it| Some((it.registry.position(new)?, it)))
        else {
            return Err(uncoordinated(
                new,
                enlisted.first().map_or(new, |it| &it.resource),
            ));
        };
        let others = plan.managers_of(enlisted);
        let cannot_prepare = |it: &&Manager| !it.can_prepare();
        if !plan.manager(own).can_prepare()
            && let Some(other) = others
                .iter()
                .map(|&it| plan.manager(it))
                .find(cannot_prepare)
        {
            let message = format!(
                "{new} cannot join a transaction that already uses {}: neither can prepare, as \
                 SQLite and MySQL without XA cannot, and a transaction can hold only one such \
                 resource; use `requires_new` for one of them, or keep the data in one database",
                other.resource
            );
            return Err(Error::new(ErrorKind::CannotPromote, message));
        }
        plan.add(own, &others);
        Ok(plan)
    }

    pub fn managers_of(&self, enlisted: &[DurableMember]) -> Vec<usize> {
        let position = |it: &DurableMember| self.registry.position(&it.resource);
        enlisted.iter().filter_map(position).collect()
    }

    pub fn manager(&self, manager: usize) -> &Manager {
        &self.registry.managers[manager]
    }

    /// The same plan under `registry`, if that has the `enlisted` resources under the same names.
    fn moved_to(&self, registry: Arc<Registry>, enlisted: &[usize]) -> Option<Plan> {
        let namesake =
            |at| (registry.managers.iter()).position(|it| it.name == self.manager(at).name);
        let is_same = |&at: &usize| {
            namesake(at)
                .is_some_and(|it| registry.managers[it].resource == self.manager(at).resource)
        };
        if registry.name != self.registry.name || !enlisted.iter().all(is_same) {
            return None;
        }
        let early = |(manager, id): &(usize, BranchId)| Some((namesake(*manager)?, id.clone()));
        Some(Plan {
            anchor: self.anchor.and_then(namesake),
            early: self.early.iter().filter_map(early).collect(),
            registry,
            ..*self
        })
    }

    /// Takes note that `own` has enlisted after the `others`.
    fn add(&mut self, own: usize, others: &[usize]) {
        if self.manager(own).can_hold() && self.manager(own).can_prepare() {
            self.anchor.get_or_insert(own);
        }
        if !self.manager(own).names_early {
            return;
        }
        let cannot_prepare = |&manager: &usize| !self.manager(manager).can_prepare();
        let enlisted = others.iter().copied().chain([own]);
        let mut holders: Vec<_> = enlisted.filter(cannot_prepare).collect();
        if holders.is_empty() {
            // Any resource that cannot prepare may yet enlist, and would have to be the holder.
            holders.extend((0..self.registry.managers.len()).filter(cannot_prepare));
            self.anchor = self.anchor.or_else(|| self.spare_holders().next());
            let anchor = (self.anchor).filter(|it| *it != own && !holders.contains(it));
            holders.extend(anchor);
        }
        if holders.is_empty() {
            holders.push(own);
        }
        let id = self.branch_id(own, &holders);
        self.early.retain(|&(manager, _)| manager != own);
        self.early.push((own, id));
    }

    pub fn early_id(&self, manager: usize) -> Option<&BranchId> {
        (self.early.iter()).find_map(|(known, id)| (*known == manager).then_some(id))
    }

    fn branch_id(&self, manager: usize, holders: &[usize]) -> BranchId {
        let name = |&it: &usize| &*self.manager(it).name;
        let holders: Vec<_> = holders.iter().map(name).collect();
        let (coordinator, own) = (&self.registry.name, name(&manager));
        BranchId::new(coordinator, self.transaction, self.started, own, &holders)
    }

    /// The id under which `manager` prepares.
    pub fn id_for(&self, manager: usize, holder: usize) -> BranchId {
        (self.early_id(manager).cloned()).unwrap_or_else(|| self.branch_id(manager, &[holder]))
    }

    /// Whether `holder` can decide for `writers`, so that recovery would find its decision.
    pub fn can_decide(&self, holder: usize, writers: &[usize]) -> bool {
        let name = &self.manager(holder).name;
        let follows = |&manager: &usize| {
            let knows_holder = |id: &BranchId| id.holders().any(|known| known == name);
            manager == holder
                || self.manager(manager).can_prepare()
                    && self.early_id(manager).is_none_or(knows_holder)
        };
        self.manager(holder).can_hold() && writers.iter().all(follows)
    }

    /// The registered holders, in order.
    pub fn spare_holders(&self) -> impl Iterator<Item = usize> {
        (0..self.registry.managers.len()).filter(|&manager| self.manager(manager).can_hold())
    }
}
