//! The keys that changed lately in one map, so that a large transaction rechecks only those.

use std::collections::VecDeque;

/// Empty while nobody follows it.
#[derive_where::derive_where(Default)]
pub(super) struct Journal<K> {
    changes: VecDeque<(u64, K)>,
    /// It lists every change after this commit.
    complete_after: u64,
    capacity: usize,
    followers: usize,
}

impl<K: Clone> Journal<K> {
    pub fn note(&mut self, key: &K, version: u64) {
        if self.followers == 0 {
            self.complete_after = version;
            return;
        }
        self.changes.push_back((version, key.clone()));
        if self.changes.len() > self.capacity
            && let Some((forgotten, _)) = self.changes.pop_front()
        {
            self.complete_after = forgotten;
        }
    }

    /// `None` if it does not reach back that far.
    pub fn since(&self, version: u64) -> Option<impl Iterator<Item = &K>> {
        let newer = (self.changes.iter().rev()).take_while(move |(at, _)| *at > version);
        (self.complete_after <= version).then(|| newer.map(|(_, key)| key))
    }

    pub fn follow(&mut self) {
        self.followers += 1;
    }

    pub fn keep_at_least(&mut self, changes: usize) {
        self.capacity = self.capacity.max(changes);
    }

    pub fn unfollow(&mut self) {
        self.followers -= 1;
        if self.followers == 0 {
            let last = self.changes.back().map(|&(version, _)| version);
            self.complete_after = last.unwrap_or(self.complete_after);
            (self.changes, self.capacity) = (VecDeque::new(), 0);
        }
    }
}
