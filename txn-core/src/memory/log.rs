//! What one transaction has read and written in one cell or map.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use super::store::Store;
use super::{Key, Value};

/// Up to this many entries are cheaper to recheck than a journal is to keep.
const FEW: usize = 16;

/// A [`Log`] of any key and value type.
pub(super) trait AnyLog: Any + Send {
    /// Whether what it read, all of which held at `snapshot`, still holds.
    fn is_current(&mut self, snapshot: u64) -> bool;
    /// Whether no prepared transaction stands in its way.
    fn is_unopposed(&self) -> bool;
    fn is_updating(&self) -> bool;
    fn has_writes(&self) -> bool;
    fn reserve(&mut self);
    /// Gives up whatever it has reserved.
    fn release(&mut self);
    /// Keeps the replaced values, so that they are dropped with the log and under no lock.
    fn publish(&mut self, version: u64);
}

pub(super) struct Log<K: Key, V> {
    store: Arc<Store<K, V>>,
    pub touched: HashMap<K, Touched<V>>,
    pub reads_whole: bool,
    /// Entries added less entries removed.
    pub growth: isize,
    updating: usize,
    reserves_whole: bool,
    follows_journal: bool,
}

#[derive_where::derive_where(Default)]
pub(super) struct Touched<V> {
    /// The committed version when it was first touched. A write counts as a read, so of two
    /// transactions that write one entry only the first commits.
    pub seen: Option<u64>,
    pub was_absent: bool,
    pub value: Option<Arc<V>>,
    pub is_written: bool,
    /// Its value is out with an `update` closure.
    pub is_updating: bool,
    pub is_reserved: bool,
    /// The savepoint epoch for which its earlier state is on the undo list.
    pub saved_in: u64,
}

impl<K: Key, V> Log<K, V> {
    pub fn new(store: &Arc<Store<K, V>>) -> Log<K, V> {
        Log {
            store: Arc::clone(store),
            touched: HashMap::new(),
            reads_whole: false,
            growth: 0,
            updating: 0,
            reserves_whole: false,
            follows_journal: false,
        }
    }

    /// Changes a touched entry, and keeps the totals in step.
    pub fn change<R>(&mut self, key: &K, change: impl FnOnce(&mut Touched<V>) -> R) -> Option<R> {
        let touched = self.touched.get_mut(key)?;
        self.growth -= isize::from(touched.value.is_some());
        self.updating -= usize::from(touched.is_updating);
        let result = change(touched);
        self.growth += isize::from(touched.value.is_some());
        self.updating += usize::from(touched.is_updating);
        Some(result)
    }
}

impl<K: Key, V: Value> AnyLog for Log<K, V> {
    fn is_current(&mut self, snapshot: u64) -> bool {
        let mut state = self.store.committed();
        if state.changed_at <= snapshot {
            return true;
        }
        if self.reads_whole {
            return false;
        }
        if self.touched.len() > FEW {
            if !std::mem::replace(&mut self.follows_journal, true) {
                state.journal.follow();
            }
            state.journal.keep_at_least(self.touched.len());
            if let Some(mut changed) = state.journal.since(snapshot) {
                let is_same = |key, it: &Touched<V>| state.version(key) == it.seen;
                return changed.all(|key| self.touched.get(key).is_none_or(|it| is_same(key, it)));
            }
        }
        (self.touched.iter()).all(|(key, it)| state.version(key) == it.seen)
    }

    fn is_unopposed(&self) -> bool {
        let reserved = &self.store.committed().reserved;
        (!self.reads_whole || reserved.allow_whole_read())
            && self.touched.iter().all(|(key, it)| match it.is_written {
                true => reserved.allow_write(key),
                false => reserved.allow_read(key),
            })
    }

    fn is_updating(&self) -> bool {
        self.updating > 0
    }

    fn has_writes(&self) -> bool {
        self.touched.values().any(|it| it.is_written)
    }

    fn reserve(&mut self) {
        let reserved = &mut self.store.committed().reserved;
        self.reserves_whole = self.reads_whole;
        reserved.whole_readers += usize::from(self.reserves_whole);
        for (key, touched) in &mut self.touched {
            reserved.take(key, touched.is_written);
            touched.is_reserved = true;
        }
    }

    fn release(&mut self) {
        let reserved = &mut self.store.committed().reserved;
        reserved.whole_readers -= usize::from(std::mem::take(&mut self.reserves_whole));
        for (key, touched) in &mut self.touched {
            if std::mem::take(&mut touched.is_reserved) {
                reserved.release(key);
            }
        }
    }

    fn publish(&mut self, version: u64) {
        let mut state = self.store.committed();
        for (key, touched) in self.touched.iter_mut().filter(|(_, it)| it.is_written) {
            touched.value = state.write(key, touched.value.take(), version);
        }
    }
}

impl<K: Key, V> Drop for Log<K, V> {
    fn drop(&mut self) {
        if self.follows_journal {
            self.store.committed().journal.unfollow();
        }
        for (key, _) in self.touched.iter().filter(|(_, it)| it.was_absent) {
            self.store.committed().absences.unwatch(key);
        }
    }
}
