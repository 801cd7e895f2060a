//! Which resources may commit together, and where their decision can go.
//!
//! A resource that needs its branch's id at the start, as XA does, begins an ordinary transaction
//! if it can hold the decision and no other has to. It then cannot prepare, and so must hold it.

use std::sync::Arc;

use super::registry::{Manager, Registry};
use crate::participant::Resource;
use crate::participant::branch_id::{self, BranchId};
use crate::support::{Error, ErrorKind, TransactionId, errors};

/// A durable resource in a transaction, and its place among the members.
pub(crate) struct DurableMember {
    pub resource: Resource,
    pub index: usize,
}

/// A transaction's tie to the coordinator of its first durable resource. Managers are
/// known by their positions in the registry.
#[derive(Clone)]
pub(crate) struct Plan {
    pub registry: Arc<Registry>,
    pub transaction: TransactionId,
    pub started: u64,
    /// It has nothing to decide, so any resources may meet in it.
    pub is_read_only: bool,
    /// The manager that has to hold the decision: it cannot prepare, or an early id names it.
    holder: Option<usize>,
}

impl Plan {
    /// The plan of a transaction that begins with `resource`, if that has a coordinator.
    pub fn begin(resource: &Resource, id: TransactionId, is_read_only: bool) -> Option<Plan> {
        let mut plan = Plan {
            registry: Registry::find(resource, Some)?,
            transaction: id,
            started: branch_id::now(),
            is_read_only,
            holder: None,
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
            let first = enlisted.first().map_or(new, |it| &it.resource);
            return Err(uncoordinated(new, first));
        };
        let others = plan.managers_of(enlisted);
        if !plan.is_read_only {
            plan.check_can_join(own, &others)?;
        }
        plan.add(own, &others);
        Ok(plan)
    }

    fn check_can_join(&self, own: usize, others: &[usize]) -> Result<(), Error> {
        let mut all = others.iter().chain([&own]).map(|&it| self.manager(it));
        if let Some(late) = all.find(|it| !it.is_set_up()) {
            self.registry.schedule.hurry();
            return Err(errors::not_set_up(&late.resource));
        }
        let is_taken = |holder: &usize| *holder != own && !self.manager(own).can_prepare();
        let Some(holder) = self.holder.filter(is_taken).map(|it| self.manager(it)) else {
            return Ok(());
        };
        let (new, other) = (&self.manager(own).resource, &holder.resource);
        Err(match holder.can_prepare() {
            true => errors::holder_came_first(new, other),
            false => errors::neither_prepares(new, other),
        })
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
        let namesake = |at| {
            let own = self.manager(at);
            (registry.position(&own.resource)).filter(|&it| registry.managers[it].name == own.name)
        };
        let has_all = (enlisted.iter().chain(&self.holder)).all(|&it| namesake(it).is_some());
        (registry.name == self.registry.name && has_all).then_some(())?;
        Some(Plan {
            holder: self.holder.and_then(namesake),
            registry,
            ..*self
        })
    }

    /// Takes note that `own` has enlisted after the `others`.
    fn add(&mut self, own: usize, others: &[usize]) {
        let manager = self.manager(own);
        if self.holder.is_some() || manager.can_prepare() && !manager.names_early() {
            return;
        }
        // One that cannot prepare could not enlist later, unless it is the holder.
        let spare = (self.spare_holders()).min_by_key(|&it| self.manager(it).can_prepare());
        let mut candidates = [own].into_iter().chain(others.iter().copied()).chain(spare);
        self.holder = candidates.find(|&it| self.manager(it).can_hold());
    }

    /// Whether `manager`'s branch gets its id at its start, and so always prepares what it writes.
    pub fn is_named_early(&self, manager: usize) -> bool {
        self.manager(manager).names_early() && self.holder.is_some_and(|it| it != manager)
    }

    pub fn early_id(&self, manager: usize) -> Option<BranchId> {
        let holder = self.holder.filter(|_| self.is_named_early(manager))?;
        Some(self.id_for(manager, holder))
    }

    /// The id under which `manager` prepares.
    pub fn id_for(&self, manager: usize, holder: usize) -> BranchId {
        let [own, holder] = [manager, holder].map(|it| &*self.manager(it).name);
        let coordinator = &self.registry.name;
        BranchId::new(coordinator, self.transaction, self.started, own, &[holder])
    }

    /// Whether `holder` can decide for `writers`, so that recovery would find its decision.
    pub fn can_decide(&self, holder: usize, writers: &[usize]) -> bool {
        let follows = |&it: &usize| match self.manager(it).names_early() {
            true => self.holder == Some(holder),
            false => self.manager(it).can_prepare(),
        };
        self.manager(holder).can_hold()
            && !self.is_named_early(holder)
            && writers.iter().filter(|&&it| it != holder).all(follows)
    }

    /// Whether none of the `enlisted` can hold the decision for the others.
    pub fn lacks_holder(&self, enlisted: &[DurableMember]) -> bool {
        let managers = self.managers_of(enlisted);
        !self.is_read_only && !managers.iter().any(|&it| self.can_decide(it, &managers))
    }

    /// The registered holders that can be used, in order.
    pub fn spare_holders(&self) -> impl Iterator<Item = usize> {
        let can_serve = |it: &Manager| it.can_hold() && it.is_set_up();
        (0..self.registry.managers.len()).filter(move |&it| can_serve(self.manager(it)))
    }
}

#[cold]
pub(crate) fn uncoordinated(new: &Resource, first: &Resource) -> Error {
    let remedy = if first.to_string() == new.to_string() {
        "if these are two handles on one database, make one and clone it; otherwise start a \
         `Coordinator` that names both and keep it alive"
    } else {
        "to commit both as one, start a `Coordinator` that names both and keep it alive; to commit \
         them apart, use `requires_new`"
    };
    let message = format!("{new} cannot join a transaction that already uses {first}: {remedy}");
    Error::new(ErrorKind::CannotPromote, message)
}
