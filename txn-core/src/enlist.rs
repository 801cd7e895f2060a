//! How participants join a transaction.

use std::any::{Any, TypeId};
use std::sync::Arc;

use smallvec::SmallVec;

use crate::member::Member;
use crate::observer::{self, Event};
use crate::participant::{AsyncDurable, AsyncVolatile, Durable, Resource, Volatile};
use crate::state::{LevelId, ROOT, Shared, State};
use crate::{Error, ErrorKind, Transaction, id, nested};

/// Tells participants of one type apart, for [`Transaction::enlist_once`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    /// For a participant type that has one instance in each transaction.
    pub const PER_TYPE: Key = Key(0);

    /// A key equal to no other. A component makes one and keeps it.
    pub fn unique() -> Key {
        Key(id::unique())
    }
}

pub(crate) type Slot = (TypeId, Key);

pub(crate) struct Enlisted {
    pub member: Member,
    pub slot: Option<Slot>,
    /// The level whose rollback removes it. One that has savepoints stays to the end.
    pub born: LevelId,
    /// The levels it holds a savepoint for, outermost first.
    pub savepoints: SmallVec<[LevelId; 2]>,
    /// Whether its `before_commit` is due.
    pub changed: bool,
}

impl Enlisted {
    /// Whether a change at `level` could not be undone alone.
    pub fn lacks_savepoint(&self, level: LevelId) -> bool {
        self.born < level && self.savepoints.last() != Some(&level)
    }
}

#[derive(Clone, Copy)]
enum Place<'a> {
    Keyed(Slot),
    Resource(&'a Resource),
}

impl Transaction {
    /// Enlists a participant that stands for one fixed change.
    pub fn enlist(&self, participant: impl Volatile) -> Result<(), Error> {
        self.enlist_fixed(Member::Volatile(Arc::new(participant)))
    }

    /// [`enlist`](Self::enlist) for an async participant.
    pub fn enlist_async(&self, participant: impl AsyncVolatile) -> Result<(), Error> {
        self.enlist_fixed(Member::AsyncVolatile(Arc::new(participant)))
    }

    /// Calls `change` on this transaction's participant for `key`, enlisting the result of `make`
    /// if there is none yet.
    ///
    /// Make every change inside `change`: that is how the participant gets its savepoints. Other
    /// threads of the transaction wait meanwhile, so keep it short.
    pub fn enlist_once<P: Volatile, R>(
        &self,
        key: Key,
        make: impl FnOnce() -> P,
        change: impl FnOnce(&P) -> R,
    ) -> Result<R, Error> {
        let place = Place::Keyed((TypeId::of::<P>(), key));
        self.using(place, || Ok(make()), |p| Member::Volatile(p), |p| change(p))
    }

    /// [`enlist_once`](Self::enlist_once) for an async participant.
    pub fn enlist_once_async<P: AsyncVolatile, R>(
        &self,
        key: Key,
        make: impl FnOnce() -> P,
        change: impl FnOnce(&P) -> R,
    ) -> Result<R, Error> {
        let place = Place::Keyed((TypeId::of::<P>(), key));
        let wrap = |p: Arc<P>| Member::AsyncVolatile(p);
        self.using(place, || Ok(make()), wrap, |p| change(p))
    }

    /// Calls `work` on this transaction's participant for `resource`, enlisting the result of
    /// `make` if there is none yet. Call it before each piece of work: it fails once the
    /// transaction takes no more. Neither closure should wait for I/O. A resource that cannot be
    /// enlisted dooms the transaction.
    pub fn enlist_durable<P: Durable, R>(
        &self,
        resource: &Resource,
        make: impl FnOnce() -> Result<P, Error>,
        work: impl FnOnce(&Arc<P>) -> R,
    ) -> Result<R, Error> {
        self.using(
            Place::Resource(resource),
            make,
            |p| Member::Durable(p),
            work,
        )
    }

    /// [`enlist_durable`](Self::enlist_durable) for an async participant.
    pub fn enlist_durable_async<P: AsyncDurable, R>(
        &self,
        resource: &Resource,
        make: impl FnOnce() -> Result<P, Error>,
        work: impl FnOnce(&Arc<P>) -> R,
    ) -> Result<R, Error> {
        let wrap = |p: Arc<P>| Member::AsyncDurable(p);
        self.using(Place::Resource(resource), make, wrap, work)
    }

    fn enlist_fixed(&self, member: Member) -> Result<(), Error> {
        self.shared.check_can_drive(&member)?;
        let level = self.working_level();
        let mut state = self.shared.state();
        self.shared.admit(&state, level)?;
        state.add(member, None, level);
        Ok(())
    }

    /// Dooms the transaction, or a body that ignores the error would commit without `resource`.
    #[cold]
    fn could_not_enlist(&self, resource: &Resource, level: LevelId, error: &Error) {
        let state = self.shared.state();
        // Work that comes too late or out of turn belongs to no scope that could commit.
        let is_left_out = self.shared.admit(&state, level).is_ok()
            && state.index_of(Place::Resource(resource)).is_none()
            && !state.is_trying_holders;
        drop(state);
        if is_left_out {
            self.abort(error.clone());
        }
    }

    fn using<P: Any + Send + Sync, R>(
        &self,
        place: Place<'_>,
        make: impl FnOnce() -> Result<P, Error>,
        wrap: impl FnOnce(Arc<P>) -> Member,
        work: impl FnOnce(&Arc<P>) -> R,
    ) -> Result<R, Error> {
        let level = self.working_level();
        let gate = self.shared.gate.hold();
        let find_or_insert = || match self.shared.find(place, level)? {
            Some(member) => member.downcast().ok_or_else(another_type),
            None => {
                let participant = Arc::new(make()?);
                let member = wrap(Arc::clone(&participant));
                self.shared.insert(place, member, level)?;
                Ok(participant)
            }
        };
        match find_or_insert() {
            Ok(participant) => Ok(work(&participant)),
            Err(error) => {
                drop(gate);
                if let Place::Resource(resource) = place {
                    self.could_not_enlist(resource, level, &error);
                }
                Err(error)
            }
        }
    }
}

impl Shared {
    /// Finds a member and readies it for a change at `level`. The caller holds the gate.
    fn find(&self, place: Place<'_>, level: LevelId) -> Result<Option<Member>, Error> {
        let mut state = self.state();
        self.admit(&state, level)?;
        let Some(index) = state.index_of(place) else {
            if let Place::Resource(resource) = place {
                state.check_can_add(resource)?;
            }
            return Ok(None);
        };
        state.mark_changed(index);
        let Some(enlisted) = state.enlisted(index) else {
            return Ok(None);
        };
        let member = enlisted.member.clone();
        let needs_savepoint = enlisted.lacks_savepoint(level);
        drop(state);
        if needs_savepoint {
            nested::take_savepoint(self, index, &member)?;
        }
        Ok(Some(member))
    }

    /// The caller holds the gate.
    fn insert(&self, place: Place<'_>, member: Member, level: LevelId) -> Result<(), Error> {
        self.check_can_drive(&member)?;
        let mut state = self.state();
        self.admit(&state, level)?;
        let slot = match place {
            Place::Keyed(slot) => Some(slot),
            Place::Resource(resource) => {
                // Checked again because `make` may itself have enlisted one.
                state.check_can_add(resource)?;
                None
            }
        };
        let index = state.add(member.clone(), slot, level);
        let mut promoted_by = None;
        match place {
            Place::Keyed(slot) => drop(state.keyed.get_or_insert_default().insert(slot, index)),
            Place::Resource(resource) => {
                state.durable.push((resource.clone(), index));
                state.plan_for(resource, self.id());
                promoted_by = (state.durable.len() == 2).then_some(resource);
            }
        }
        drop(state);
        if let Some(resource) = promoted_by {
            observer::emit(|| Event::Promoted {
                transaction: self.id(),
                resource,
            });
        }
        // With a savepoint it can outlive a `nested` rollback, and so remember what it has read.
        if level != ROOT
            && nested::take_savepoint(self, index, &member).is_ok()
            && let Some(enlisted) = self.state().enlisted(index)
        {
            enlisted.born = ROOT;
        }
        Ok(())
    }

    fn check_can_drive(&self, member: &Member) -> Result<(), Error> {
        if member.is_async() && !self.header.is_async {
            return Err(self.async_under_sync_root("an async resource"));
        }
        Ok(())
    }

    #[cold]
    pub(crate) fn async_under_sync_root(&self, what: &str) -> Error {
        let message = format!(
            "{what} cannot join the transaction of {}, which is sync and cannot await a commit; \
             begin the transaction in an `async fn` or with `Scope::run_async`",
            self.header.root
        );
        Error::new(ErrorKind::Misuse, message)
    }
}

impl State {
    pub(crate) fn enlisted(&mut self, index: usize) -> Option<&mut Enlisted> {
        self.members.get_mut(index)?.as_mut()
    }

    /// The durable members, with their indices.
    pub(crate) fn durable_members(&self) -> SmallVec<[(usize, Member); 2]> {
        let member = |&(_, index): &(Resource, usize)| {
            Some((index, self.members.get(index)?.as_ref()?.member.clone()))
        };
        self.durable.iter().filter_map(member).collect()
    }

    /// Whether any member is one that changes after it has enlisted.
    #[inline]
    pub(crate) fn has_changing_members(&self) -> bool {
        self.keyed.is_some() || !self.durable.is_empty()
    }

    fn index_of(&self, place: Place<'_>) -> Option<usize> {
        match place {
            Place::Keyed(slot) => self.keyed.as_ref()?.get(&slot).copied(),
            Place::Resource(resource) => (self.durable.iter())
                .find_map(|(known, index)| (known == resource).then_some(*index)),
        }
    }

    fn add(&mut self, member: Member, slot: Option<Slot>, level: LevelId) -> usize {
        let index = self.members.len();
        self.members.push(Some(Enlisted {
            member,
            slot,
            born: level,
            savepoints: SmallVec::new(),
            changed: true,
        }));
        index
    }

    fn mark_changed(&mut self, index: usize) {
        if let Some(enlisted) = self.enlisted(index)
            && !enlisted.changed
            && !enlisted.member.is_durable()
        {
            enlisted.changed = true;
            self.changed.push(index);
        }
    }
}

#[cold]
fn another_type() -> Error {
    Error::new(
        ErrorKind::Misuse,
        "this resource is already enlisted with a participant of another type; use one type for \
         each `Resource`",
    )
}
