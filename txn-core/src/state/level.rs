//! The parts of a transaction that can fail alone: its root and each open `nested` scope.

use smallvec::SmallVec;

use crate::support::{Error, Site, errors};

/// Grows with each `nested` scope, so an open level is an ancestor of every later one.
pub(crate) type LevelId = u32;
pub(crate) const ROOT: LevelId = 0;

#[derive(Default)]
pub(crate) struct Level {
    pub id: LevelId,
    pub doom: Option<Error>,
    /// Joined futures that have started and not finished.
    pub parked: u32,
    /// Dependents that the level waits for, and how many of those have not started.
    pub blocking: u32,
    pub unstarted: u32,
    /// Dependents that abort the level by being unfinished.
    pub aborting: u32,
    pub first_member: usize,
    pub first_hook: usize,
    /// Members that hold a savepoint for this level.
    pub saved: Vec<usize>,
}

/// A stack. Only code in the innermost level may use a participant, so a rollback undoes exactly
/// that level's work.
#[derive(Default)]
pub(crate) struct Levels {
    /// The root, and then the open `nested` scopes.
    pub open: SmallVec<[Level; 1]>,
    pub last_id: LevelId,
}

impl Levels {
    /// Takes over a header's counts. Its levels were numbered by depth, and hold nothing yet.
    #[inline]
    pub fn new(last_id: LevelId, parked: &[u8]) -> Levels {
        let level = |id: LevelId| Level {
            id,
            parked: parked.get(id as usize).map_or(0, |&count| count.into()),
            ..Level::default()
        };
        let mut open = SmallVec::from_buf([level(ROOT)]);
        (1..=last_id).for_each(|id| open.push(level(id)));
        Levels { open, last_id }
    }

    pub fn top(&self) -> &Level {
        &self.open[self.open.len() - 1]
    }

    pub fn get(&self, id: LevelId) -> Option<&Level> {
        Some(&self.open[self.open.binary_search_by_key(&id, |it| it.id).ok()?])
    }

    pub fn get_mut(&mut self, id: LevelId) -> Option<&mut Level> {
        let place = self.open.binary_search_by_key(&id, |it| it.id);
        self.open.get_mut(place.ok()?)
    }

    /// Dooms a level and those inside it. An earlier cause stands.
    pub fn doom(&mut self, id: LevelId, cause: &Error) {
        for level in self.open.iter_mut().rev().take_while(|it| it.id >= id) {
            level.doom.get_or_insert_with(|| cause.clone());
        }
    }

    pub fn check_innermost(&self, id: LevelId) -> Result<(), Error> {
        match self.get(id) {
            _ if self.top().id == id => Ok(()),
            Some(_) => Err(errors::beside_nested()),
            None => Err(errors::nested_ended()),
        }
    }

    /// Why `id` cannot commit, if it cannot.
    pub fn doom_of(&self, id: LevelId) -> Option<Error> {
        (self.get(id)).map_or_else(|| Some(errors::nested_ended()), |it| it.doom.clone())
    }

    /// Checks that the level of the scope at `site` is neither doomed nor still in use.
    pub fn check_finished(&self, id: LevelId, site: Site) -> Result<(), Error> {
        if let Some(doom) = self.doom_of(id) {
            return Err(doom);
        }
        let top = self.top();
        let deed = if top.aborting > 0 {
            "returned before a `Dependency::AbortIfUnfinished` handle had finished; join the \
             thread or task first, or use `Dependency::BlockCommit`"
        } else if top.id != id || top.parked > 0 {
            "returned while a transactional future that it started was unfinished; await that \
             future, and end any savepoint that was left open, before returning"
        } else {
            return Ok(());
        };
        Err(Error::doomed(site, deed, None))
    }
}
