//! Letting a second durable resource into a transaction, and choosing where its decision goes.

use std::sync::Arc;
use std::time::Duration;

use super::branch_id::{self, BranchId};
use super::roster::{Roster, Seat};
use crate::participant::Resource;
use crate::state::State;
use crate::{Error, ErrorKind, Transaction, TransactionId};

/// A transaction's tie to the coordinator of its first durable resource.
#[derive(Clone)]
pub(crate) struct Plan {
    pub roster: Arc<Roster>,
    pub transaction: TransactionId,
    pub started: u64,
    /// The seat that holds the decision unless there is a better or a forced choice.
    anchor: Option<usize>,
    /// Ids that had to be fixed before the holder was known, by seat.
    early: Vec<(usize, BranchId)>,
}

impl State {
    /// Checks that `resource` can commit together with those that are enlisted.
    pub(crate) fn check_can_add(&mut self, resource: &Resource) -> Result<(), Error> {
        self.find_coordinator_for(resource);
        let Some((first, _)) = self.durable.first() else {
            return Ok(());
        };
        let refusal = |other: &Resource, why: &str| {
            let message =
                format!("{resource} cannot join a transaction that already uses {other}: {why}");
            Error::new(ErrorKind::CannotPromote, message)
        };
        let seat = |plan: &Plan, resource| plan.roster.position(resource);
        let Some((plan, own)) = self
            .plan
            .as_deref()
            .and_then(|plan| Some((plan, seat(plan, resource)?)))
        else {
            let remedy = match first.to_string() == resource.to_string() {
                true => {
                    "if these are two handles on one database, make one and clone it; otherwise \
                         start a `Coordinator` that names both and keep it alive"
                }
                false => {
                    "to commit both as one, start a `Coordinator` that names both and keep it \
                          alive; to commit them apart, use `requires_new`"
                }
            };
            return Err(refusal(first, remedy));
        };
        let prepares = |seat: usize| plan.roster.seats[seat].can_prepare();
        let mut enlisted = self.durable.iter().map(|(resource, _)| resource);
        match enlisted.find(|other| !prepares(own) && !seat(plan, other).is_some_and(prepares)) {
            Some(other) => Err(refusal(
                other,
                "neither can prepare, as SQLite and MySQL without XA cannot, and a transaction can \
                 hold only one such resource; use `requires_new` for one of them, or keep the data \
                 in one database",
            )),
            None => Ok(()),
        }
    }

    /// Coordinators in one process may share only some resources, so the first resource's newest
    /// need not name `resource`. Moves the plan to one that names them all.
    fn find_coordinator_for(&mut self, resource: &Resource) {
        let lacks_it = |plan: &&Plan| plan.roster.position(resource).is_none();
        let Some(plan) = self.plan.as_deref().filter(lacks_it) else {
            return;
        };
        let enlisted = self.enlisted_seats();
        let mut rosters = resource.rosters().into_iter();
        if let Some(moved) = rosters.find_map(|roster| plan.moved_to(roster, &enlisted)) {
            self.plan = Some(Box::new(moved));
        }
    }

    /// Called after `resource` has been added to the durable members.
    pub(crate) fn plan_for(&mut self, resource: &Resource, transaction: TransactionId) {
        if self.durable.len() == 1 {
            self.plan = resource.roster().map(|roster| {
                Box::new(Plan {
                    roster,
                    transaction,
                    started: branch_id::now(),
                    anchor: None,
                    early: Vec::new(),
                })
            });
        }
        let enlisted = self.enlisted_seats();
        if let Some(plan) = &mut self.plan {
            plan.add(&enlisted);
        }
    }

    /// The seats of the durable members, in order. Empty if there is no coordinator.
    pub(super) fn enlisted_seats(&self) -> Vec<usize> {
        let seat =
            |(resource, _): &(Resource, usize)| self.plan.as_ref()?.roster.position(resource);
        self.durable.iter().filter_map(seat).collect()
    }

    /// Whether it is promoted, and none of its resources can hold the decision for the others.
    pub(crate) fn lacks_holder(&self) -> bool {
        let Some(plan) = self.plan.as_ref().filter(|_| self.durable.len() > 1) else {
            return false;
        };
        let seats = self.enlisted_seats();
        !seats.iter().any(|&seat| plan.can_decide(seat, &seats))
    }
}

impl Plan {
    pub fn seat(&self, seat: usize) -> &Seat {
        &self.roster.seats[seat]
    }

    /// The same plan under `roster`, if that has the `enlisted` resources under the same names.
    fn moved_to(&self, roster: Arc<Roster>, enlisted: &[usize]) -> Option<Plan> {
        let namesake = |seat: usize| {
            let name = &self.seat(seat).name;
            roster.seats.iter().position(|other| other.name == *name)
        };
        let is_same = |&seat: &usize| {
            namesake(seat).is_some_and(|it| roster.seats[it].resource == self.seat(seat).resource)
        };
        if roster.name != self.roster.name || !enlisted.iter().all(is_same) {
            return None;
        }
        let early = |(seat, id): &(usize, BranchId)| Some((namesake(*seat)?, id.clone()));
        Some(Plan {
            anchor: self.anchor.and_then(namesake),
            early: self.early.iter().filter_map(early).collect(),
            roster,
            ..*self
        })
    }

    /// Takes note of the last of the `enlisted` seats.
    fn add(&mut self, enlisted: &[usize]) {
        let Some(&own) = enlisted.last() else {
            return;
        };
        if self.seat(own).can_hold() && self.seat(own).can_prepare() {
            self.anchor.get_or_insert(own);
        }
        if !self.seat(own).names_early {
            return;
        }
        let cannot_prepare = |&seat: &usize| !self.seat(seat).can_prepare();
        let mut holders: Vec<_> = enlisted.iter().copied().filter(cannot_prepare).collect();
        if holders.is_empty() {
            // Any resource that cannot prepare may yet enlist, and would have to be the holder.
            holders.extend((0..self.roster.seats.len()).filter(cannot_prepare));
            self.anchor = self.anchor.or_else(|| self.spare_holders().next());
            holders.extend(
                self.anchor
                    .filter(|anchor| *anchor != own && !holders.contains(anchor)),
            );
        }
        if holders.is_empty() {
            holders.push(own);
        }
        let id = self.branch_id(own, &holders);
        self.early.retain(|&(seat, _)| seat != own);
        self.early.push((own, id));
    }

    fn early_id(&self, seat: usize) -> Option<&BranchId> {
        self.early
            .iter()
            .find_map(|(known, id)| (*known == seat).then_some(id))
    }

    fn branch_id(&self, seat: usize, holders: &[usize]) -> BranchId {
        let holders: Vec<_> = holders
            .iter()
            .map(|&holder| &*self.seat(holder).name)
            .collect();
        BranchId::new(
            &self.roster.name,
            self.transaction,
            self.started,
            &self.seat(seat).name,
            &holders,
        )
    }

    /// The id under which `seat` prepares.
    pub fn id_for(&self, seat: usize, holder: usize) -> BranchId {
        (self.early_id(seat).cloned()).unwrap_or_else(|| self.branch_id(seat, &[holder]))
    }

    /// Whether `holder` can decide for `writers`, so that recovery would find its decision.
    pub fn can_decide(&self, holder: usize, writers: &[usize]) -> bool {
        let name = &self.seat(holder).name;
        let follows = |&seat: &usize| {
            let knows_holder = |id: &BranchId| id.holders().any(|known| known == name);
            seat == holder
                || self.seat(seat).can_prepare() && self.early_id(seat).is_none_or(knows_holder)
        };
        self.seat(holder).can_hold() && writers.iter().all(follows)
    }

    /// The registered holders, in order.
    pub fn spare_holders(&self) -> impl Iterator<Item = usize> {
        (0..self.roster.seats.len()).filter(|&seat| self.seat(seat).can_hold())
    }
}

/// For durable participants that take part in [two-phase commit](crate::two_phase).
impl Transaction {
    /// How long a participant should wait for a lock, once the transaction is promoted. It is up
    /// to a quarter above the coordinator's setting, so that only one side of a deadlock gives up.
    pub fn lock_wait_limit(&self) -> Option<Duration> {
        let state = self.shared.state();
        let limit = state
            .plan
            .as_ref()
            .filter(|_| state.durable.len() > 1)?
            .roster
            .lock_wait_limit?;
        Some(limit.saturating_add(limit / 1024 * u32::from(self.id().scatter())))
    }

    /// The id under which an enlisted `resource` will be asked to prepare, if it is registered as
    /// [naming its branches early](super::Registration::naming_branches_early).
    pub fn early_branch_id(&self, resource: &Resource) -> Option<BranchId> {
        let state = self.shared.state();
        let plan = state.plan.as_ref()?;
        plan.early_id(plan.roster.position(resource)?).cloned()
    }

    /// Whether an enlisted `resource` that has written could be asked to prepare. It could not if
    /// there is no coordinator, or if it is sure to be the holder.
    pub fn may_prepare(&self, resource: &Resource) -> bool {
        let state = self.shared.state();
        state.plan.as_ref().is_some_and(|plan| {
            let is_first = state
                .durable
                .first()
                .is_some_and(|(first, _)| first == resource);
            let can_hold = plan
                .roster
                .position(resource)
                .is_some_and(|seat| plan.seat(seat).can_hold());
            !(is_first && can_hold && plan.roster.seats.iter().all(Seat::can_prepare))
        })
    }

    /// Whether a second resource could join it.
    pub fn is_coordinated(&self) -> bool {
        self.shared.state().plan.is_some()
    }
}
