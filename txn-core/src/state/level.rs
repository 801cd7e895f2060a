//! The parts of a transaction that can fail alone: its root and each open `nested` scope.

use crate::support::{Error, ErrorKind, Site};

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
pub(crate) struct Levels {
    pub root: Level,
    /// The open `nested` scopes, outermost first.
    pub nested: Vec<Level>,
    pub last_id: LevelId,
}

impl Levels {
    /// Takes over a header's counts. Its levels were numbered by depth, and hold nothing yet.
    #[inline]
    pub fn new(depth: LevelId, parked: &[u8]) -> Levels {
        let level = |id: LevelId| Level {
            id,
            parked: parked.get(id as usize).map_or(0, |&count| count.into()),
            ..Level::default()
        };
        Levels {
            root: level(ROOT),
            nested: match depth {
                0 => Vec::new(),
                _ => (1..=depth).map(level).collect(),
            },
            last_id: depth,
        }
    }

    pub fn top(&self) -> &Level {
        self.nested.last().unwrap_or(&self.root)
    }

    pub fn top_mut(&mut self) -> &mut Level {
        self.nested.last_mut().unwrap_or(&mut self.root)
    }

    fn position(&self, id: LevelId) -> Option<usize> {
        self.nested.binary_search_by_key(&id, |level| level.id).ok()
    }

    pub fn get(&self, id: LevelId) -> Option<&Level> {
        match id {
            ROOT => Some(&self.root),
            _ => self.nested.get(self.position(id)?),
        }
    }

    pub fn get_mut(&mut self, id: LevelId) -> Option<&mut Level> {
        match id {
            ROOT => Some(&mut self.root),
            _ => self.position(id).and_then(|at| self.nested.get_mut(at)),
        }
    }

    /// Dooms a level and those inside it. An earlier cause stands.
    pub fn doom(&mut self, id: LevelId, cause: &Error) {
        let levels = std::iter::once(&mut self.root).chain(&mut self.nested);
        for level in levels.rev().take_while(|level| level.id >= id) {
            level.doom.get_or_insert_with(|| cause.clone());
        }
    }

    pub fn check_innermost(&self, id: LevelId) -> Result<(), Error> {
        match self.get(id) {
            _ if self.top().id == id => Ok(()),
            Some(_) => Err(beside_nested()),
            None => Err(nested_ended()),
        }
    }

    /// Why `id` cannot commit, if it cannot.
    pub fn doom_of(&self, id: LevelId) -> Option<Error> {
        match self.get(id) {
            Some(level) => level.doom.clone(),
            None => Some(nested_ended()),
        }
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

#[cold]
fn beside_nested() -> Error {
    Error::new(
        ErrorKind::Misuse,
        "this work runs beside an open `nested` scope of the same transaction, whose rollback \
         would undo it; run the two one after the other",
    )
}

#[cold]
fn nested_ended() -> Error {
    Error::new(
        ErrorKind::Ended,
        "the `nested` scope that this work belongs to has ended; finish the work before that \
         scope returns",
    )
}
