//! Opening, releasing and undoing a `nested` level. Nothing here waits, so it works in a destructor.

use super::hook::Hook;
use super::level::{Level, LevelId, ROOT};
use super::shared::{Enlisted, Shared, State};
use crate::participant::member::Member;
use crate::support::{Error, ErrorKind, Site, errors};

/// What a rolled-back level leaves to be told.
#[derive(Default)]
pub(crate) struct Undone {
    pub members: Vec<Member>,
    pub hooks: Vec<Hook>,
}

impl Enlisted {
    /// Whether a change at `level` could not be undone alone.
    pub fn lacks_savepoint(&self, level: LevelId) -> bool {
        self.born < level && self.savepoints.last() != Some(&level)
    }
}

impl Shared {
    /// Opens a level inside `parent`.
    pub fn open_level(&self, parent: LevelId) -> Result<LevelId, Error> {
        let _gate = self.gate.hold();
        let mut state = self.state();
        if let Some(doom) = state.levels.get(parent).and_then(|it| it.doom.clone()) {
            return Err(doom);
        }
        self.admit(&state, parent)?;
        let id = (state.levels.last_id.checked_add(1)).ok_or_else(errors::too_many_nested)?;
        let level = Level {
            id,
            first_member: state.members.len(),
            first_hook: state.hooks.len(),
            ..Level::default()
        };
        self.flags.nested.set(true);
        state.levels.last_id = id;
        state.levels.open.push(level);
        drop(state);
        // Nothing has run at this level, so an undo has nothing to tell anyone.
        (self.save_durable()).inspect_err(|_| drop(self.undo_level(id)))?;
        Ok(id)
    }

    /// Sees that each durable member has a savepoint for the innermost level: it may have lent out
    /// its connection, so its work can come with no notice. The caller holds the gate.
    fn save_durable(&self) -> Result<(), Error> {
        let state = self.state();
        let unsaved = state.durable.iter().filter_map(|durable| {
            let it = state.members.get(durable.index)?.as_ref()?;
            (it.lacks_savepoint(state.levels.top().id)).then(|| (durable.index, it.member.clone()))
        });
        let unsaved: smallvec::SmallVec<[_; 2]> = unsaved.collect();
        drop(state);
        for (index, member) in unsaved {
            match self.take_savepoint(index, &member) {
                Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Gives a member a savepoint for the innermost level. The caller holds the gate.
    pub(super) fn take_savepoint(&self, index: usize, member: &Member) -> Result<(), Error> {
        member.savepoint()?;
        self.state().note_savepoint(index);
        Ok(())
    }

    /// Merges the level into its parent. Gives `false` if a new dependent must be waited for first.
    pub fn release_level(&self, id: LevelId, site: Site) -> Result<bool, Error> {
        let _gate = self.gate.hold();
        let mut state = self.state();
        state.levels.check_finished(id, site)?;
        if state.levels.top().blocking > 0 {
            return Ok(false);
        }
        self.admit(&state, id)?;
        let saved = state.levels.open.pop().map(|level| level.saved);
        let parent = state.levels.top().id;
        let mut released = Vec::new();
        for index in saved.into_iter().flatten() {
            let Some(enlisted) = state.enlisted(index) else {
                continue;
            };
            enlisted.savepoints.pop();
            if parent == ROOT || enlisted.savepoints.last() == Some(&parent) {
                released.push(enlisted.member.clone());
            } else {
                // It did not change in the parent, so this savepoint is the parent's too.
                state.note_savepoint(index);
            }
        }
        drop(state);
        let deed = "could not release its savepoint";
        (released.iter().try_for_each(Member::release_savepoint))
            .map_err(|cause| Error::doomed(site, deed, Some(cause.into())))
            .inspect_err(|error| self.doom(ROOT, error.clone()))?;
        Ok(true)
    }

    /// Rolls back to the level's savepoints.
    pub fn undo_level(&self, id: LevelId) -> Undone {
        let _gate = self.gate.hold();
        let (mut undone, mut restored) = (Undone::default(), Vec::new());
        self.update(|state| {
            // Levels above this one belong to futures that outlived it, and go with it.
            while state.levels.get(id).is_some()
                && !self.is_sealed()
                && let Some(level) = state.levels.open.pop()
            {
                state.take_work_of(&level, &mut undone, &mut restored);
            }
        });
        let failed = |cause| {
            let message = "rolled back because a `nested` scope could not be undone alone";
            self.doom(ROOT, Error::with_cause(ErrorKind::Aborted, message, cause));
        };
        for member in restored {
            member.rollback_savepoint().unwrap_or_else(failed);
        }
        if !self.is_sealed() {
            // A member that enlisted in this level has just lost its only savepoint.
            self.save_durable().unwrap_or_else(failed);
        }
        undone
    }
}

impl State {
    fn note_savepoint(&mut self, index: usize) {
        let id = self.levels.top().id;
        (self.levels.get_mut(id).into_iter()).for_each(|it| it.saved.push(index));
        if let Some(enlisted) = self.enlisted(index) {
            enlisted.savepoints.push(id);
        }
    }

    fn take_work_of(&mut self, level: &Level, undone: &mut Undone, restored: &mut Vec<Member>) {
        for &index in level.saved.iter().rev() {
            if let Some(enlisted) = self.enlisted(index) {
                enlisted.savepoints.pop();
                restored.push(enlisted.member.clone());
            }
        }
        for place in self.members.iter_mut().skip(level.first_member).rev() {
            if let Some(enlisted) = place.take_if(|enlisted| enlisted.born >= level.id) {
                if let (Some(key), Some(keyed)) = (&enlisted.key, &mut self.keyed) {
                    keyed.remove(key);
                }
                undone.members.push(enlisted.member);
            }
        }
        let members = &self.members;
        (self.durable).retain(|it| matches!(members.get(it.index), Some(Some(_))));
        let hooks = self.hooks.iter_mut().skip(level.first_hook);
        let own = |place: &mut Option<Hook>| place.take_if(|hook| hook.level >= level.id);
        undone.hooks.extend(hooks.filter_map(own));
    }
}
