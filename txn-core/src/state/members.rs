//! Finding and adding a transaction's participants.

use std::any::{Any, TypeId};
use std::sync::Arc;

use smallvec::SmallVec;

use super::level::{LevelId, ROOT};
use super::shared::{Enlisted, Shared, State};
use crate::participant::member::Member;
use crate::participant::{Key, Resource};
use crate::roster::plan::{DurableMember, Plan, uncoordinated};
use crate::support::{Error, errors};

/// Where a member that changes is found again.
#[derive(Clone, Copy)]
pub(crate) enum Lookup<'a> {
    Keyed((TypeId, Key)),
    Resource(&'a Resource),
}

impl Shared {
    /// Adds a member that stands for one fixed change.
    pub fn add_fixed(&self, member: Member, level: LevelId) -> Result<(), Error> {
        self.check_can_await(member.is_async(), "an async resource")?;
        let mut state = self.state();
        self.admit(&state, level)?;
        state.push(member, None, level);
        Ok(())
    }

    /// Finds a member and readies it for a change at `level`. Hold the gate until it has changed.
    pub fn find(
        &self,
        lookup: Lookup<'_>,
        level: LevelId,
    ) -> Result<Option<Arc<dyn Any + Send + Sync>>, Error> {
        // Sealing and opening a level both wait for the gate, which the caller holds.
        if let (Lookup::Resource(wanted), Some((first, member))) =
            (lookup, self.first_durable.get())
            && wanted == first
            && self.is_plainly_open(level)
            && let Some(member) = member.upgrade()
        {
            return Ok(Some(member));
        }
        let mut state = self.state();
        self.admit(&state, level)?;
        let Some(index) = state.index_of(lookup) else {
            if let Lookup::Resource(resource) = lookup {
                state.promotion_with(resource)?;
            }
            return Ok(None);
        };
        let Some(enlisted) = state.enlisted(index) else {
            return Ok(None);
        };
        let (member, lacks_savepoint) = (enlisted.member.clone(), enlisted.lacks_savepoint(level));
        if !member.is_durable() && !std::mem::replace(&mut enlisted.changed, true) {
            state.changed.push(index);
        }
        drop(state);
        if lacks_savepoint {
            self.take_savepoint(index, &member)?;
        }
        Ok(Some(member.into_any()))
    }

    /// Adds what `find` did not find. Gives whether it is the second durable member.
    pub fn add(&self, lookup: Lookup<'_>, member: Member, level: LevelId) -> Result<bool, Error> {
        self.check_can_await(member.is_async(), "an async resource")?;
        let mut state = self.state();
        self.admit(&state, level)?;
        let index = state.members.len();
        match lookup {
            Lookup::Keyed(key) => {
                state.keyed.get_or_insert_default().insert(key, index);
                state.push(member.clone(), Some(key), level);
            }
            Lookup::Resource(resource) => {
                // Checked again, because making the member may itself have enlisted one.
                let first = || Plan::begin(resource, self.id(), self.header.read_only);
                state.promotion = state.promotion_with(resource)?.or_else(first).map(Box::new);
                self.flags.coordinated.set(state.promotion.is_some());
                let weak = || Arc::downgrade(&member.clone().into_any());
                (self.first_durable).get_or_init(|| (resource.clone(), weak()));
                let resource = resource.clone();
                state.durable.push(DurableMember { resource, index });
                self.flags.promoted.set(state.durable.len() > 1);
                state.push(member.clone(), None, level);
            }
        }
        self.flags.changing.set(true);
        let promotes = member.is_durable() && state.durable.len() == 2;
        drop(state);
        // With a savepoint it can outlive a `nested` rollback, and so remember what it has read.
        if level != ROOT
            && self.take_savepoint(index, &member).is_ok()
            && let Some(enlisted) = self.state().enlisted(index)
        {
            enlisted.born = ROOT;
        }
        Ok(promotes)
    }

    /// Whether a commit at `level` would go without `resource`, which has failed to enlist. Work
    /// that comes too late or out of turn belongs to no scope that could commit.
    pub fn would_leave_out(&self, resource: &Resource, level: LevelId) -> bool {
        let state = self.state();
        self.admit(&state, level).is_ok()
            && state.index_of(Lookup::Resource(resource)).is_none()
            && !state.is_trying_holders
    }

    #[inline]
    pub fn check_can_await(&self, is_async: bool, what: &str) -> Result<(), Error> {
        let can_await = !is_async || self.header.is_async;
        (can_await.then_some(())).ok_or_else(|| errors::sync_root(what, self.header.root))
    }
}

impl State {
    /// The plan for committing `new` with the durable members, if there are any.
    fn promotion_with(&self, new: &Resource) -> Result<Option<Plan>, Error> {
        match (self.durable.first(), &self.promotion) {
            (None, _) => Ok(None),
            (Some(first), None) => Err(uncoordinated(new, &first.resource)),
            (Some(_), Some(promotion)) => promotion.adding(&self.durable, new).map(Some),
        }
    }

    /// The plan of a promoted transaction, if no member can hold its decision.
    pub fn lacking_holder(&self) -> Option<&Plan> {
        (self.promotion.as_deref())
            .filter(|it| self.durable.len() > 1 && it.lacks_holder(&self.durable))
    }

    fn index_of(&self, lookup: Lookup<'_>) -> Option<usize> {
        match lookup {
            Lookup::Keyed(key) => self.keyed.as_ref()?.get(&key).copied(),
            Lookup::Resource(it) => Some(self.durable.iter().find(|by| by.resource == *it)?.index),
        }
    }

    #[inline]
    fn push(&mut self, member: Member, key: Option<(TypeId, Key)>, level: LevelId) {
        let changed = !member.is_durable();
        if changed {
            self.changed.push(self.members.len());
        }
        self.members.push(Some(Enlisted {
            member,
            key,
            born: level,
            savepoints: SmallVec::new(),
            changed,
        }));
    }

    /// The indices of the members that have enlisted or changed since the last call.
    #[inline]
    pub fn take_changed(&mut self) -> SmallVec<[usize; 2]> {
        let changed = std::mem::take(&mut self.changed);
        for &index in &changed {
            if let Some(enlisted) = self.enlisted(index) {
                enlisted.changed = false;
            }
        }
        changed
    }

    /// Adds to `members` those that have enlisted since the last call. The state keeps the keyed
    /// and the durable ones too, for further changes and for a timeout to interrupt.
    #[inline]
    pub fn hand_over(&mut self, members: &mut SmallVec<[Option<Member>; 4]>) {
        for place in self.members.iter_mut().skip(members.len()) {
            members.push(match place {
                Some(it) if it.key.is_some() || it.member.is_durable() => Some(it.member.clone()),
                _ => place.take().map(|enlisted| enlisted.member),
            });
        }
    }

    /// For the caller to drop when it holds no lock.
    pub fn take_members(&mut self) -> SmallVec<[Member; 2]> {
        let enlisted = self.members.drain(..).flatten();
        enlisted.map(|it| it.member).collect()
    }
}
