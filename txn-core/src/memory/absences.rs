//! The keys that open transactions have found absent in one map.
//!
//! A write to one must conflict with them even if it leaves the key absent: it may be invalidating
//! the entry that they are about to fill from a database.

use std::collections::HashMap;

use super::Key;

/// The capacity that an empty table may keep.
const SPARE: usize = 64;

#[derive_where::derive_where(Default)]
pub(super) struct Absences<K>(HashMap<K, Absence>);

#[derive(Default)]
struct Absence {
    watchers: usize,
    removed_at: Option<u64>,
}

impl<K: Key> Absences<K> {
    /// The last commit that removed `key` while it was watched.
    pub fn version(&self, key: &K) -> Option<u64> {
        self.0.get(key)?.removed_at
    }

    /// Gives whether anyone is watching.
    pub fn note_removal(&mut self, key: &K, version: u64) -> bool {
        let absence = self.0.get_mut(key);
        absence.map(|it| it.removed_at = Some(version)).is_some()
    }

    pub fn watch(&mut self, key: &K) {
        self.0.entry(key.clone()).or_default().watchers += 1;
    }

    pub fn unwatch(&mut self, key: &K) {
        match self.0.get_mut(key) {
            Some(absence) if absence.watchers > 1 => absence.watchers -= 1,
            _ => drop(self.0.remove(key)),
        }
        if self.0.is_empty() {
            self.0.shrink_to(SPARE);
        }
    }
}
