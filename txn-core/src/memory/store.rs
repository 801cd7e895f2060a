//! The committed state of one cell or map, and its use outside a transaction.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::Key;
use super::absences::Absences;
use super::journal::Journal;
use super::reservations::Reservations;
use crate::support::{Error, errors, lock};

/// Held while checking or publishing, which never runs a closure of the user's or waits for I/O.
static COMMITTING: Mutex<()> = Mutex::new(());
/// The number of the last commit that is published in full.
static CLOCK: AtomicU64 = AtomicU64::new(0);

/// How long an update outside a transaction lets another one finish before it risks a conflict.
const COURTESY: Duration = Duration::from_millis(50);

pub(super) fn now() -> u64 {
    CLOCK.load(Ordering::Acquire)
}

/// The right to check and publish.
pub(super) struct Committing {
    _lock: MutexGuard<'static, ()>,
}

impl Committing {
    pub fn start() -> Committing {
        let _lock = lock(&COMMITTING);
        Committing { _lock }
    }

    /// The clock moves afterwards, so a reader that meets half of this commit waits for the rest.
    pub fn publish(&self, write: impl FnOnce(u64)) {
        /// Moves it even if a key's `Hash` panics, or readers would wait for ever.
        struct Tick(u64);

        impl Drop for Tick {
            fn drop(&mut self) {
                CLOCK.store(self.0, Ordering::Release);
            }
        }

        let tick = Tick(now() + 1);
        write(tick.0);
    }
}

pub(super) struct Store<K, V> {
    state: Mutex<Committed<K, V>>,
    updating: Mutex<()>,
}

#[derive_where::derive_where(Default)]
pub(super) struct Committed<K, V> {
    pub entries: HashMap<K, (u64, Arc<V>)>,
    pub absences: Absences<K>,
    pub reserved: Reservations<K>,
    pub journal: Journal<K>,
    pub changed_at: u64,
    /// The last removal of any key.
    removed_at: u64,
}

/// One entry as it is committed.
pub(super) struct Reading<V> {
    /// `None` if the key is absent, unless it was removed while watched.
    pub version: Option<u64>,
    pub value: Option<Arc<V>>,
    /// A commit since which the entry has been like this.
    pub since: u64,
}

impl<K: Key, V> Committed<K, V> {
    pub fn version(&self, key: &K) -> Option<u64> {
        let present = self.entries.get(key).map(|&(version, _)| version);
        present.or_else(|| self.absences.version(key))
    }

    fn read(&self, key: &K) -> Reading<V> {
        let present = self.entries.get(key);
        Reading {
            version: self.version(key),
            value: present.map(|(_, value)| Arc::clone(value)),
            since: present.map_or(self.removed_at, |&(version, _)| version),
        }
    }

    /// Gives the old value, for the caller to drop when it holds no lock.
    pub fn write(&mut self, key: &K, value: Option<Arc<V>>, version: u64) -> Option<Arc<V>> {
        let old = match value {
            Some(value) => self.entries.insert(key.clone(), (version, value)),
            None => {
                let old = self.entries.remove(key);
                if !self.absences.note_removal(key, version) && old.is_none() {
                    return None;
                }
                self.removed_at = version;
                old
            }
        };
        self.changed_at = version;
        self.journal.note(key, version);
        old.map(|(_, value)| value)
    }
}

impl<K, V> Store<K, V> {
    pub fn committed(&self) -> MutexGuard<'_, Committed<K, V>> {
        lock(&self.state)
    }
}

impl<K: Key, V> Store<K, V> {
    pub fn new(entries: impl IntoIterator<Item = (K, V)>) -> Arc<Store<K, V>> {
        let committed = |(key, value)| (key, (0, Arc::new(value)));
        Arc::new(Store {
            state: Mutex::new(Committed {
                entries: entries.into_iter().map(committed).collect(),
                ..Committed::default()
            }),
            updating: Mutex::new(()),
        })
    }

    /// `None` if the entry may be newer than `snapshot`. An absent key is watched from now on.
    pub fn read_at(&self, key: &K, snapshot: u64) -> Option<Reading<V>> {
        let mut state = self.committed();
        let reading = Some(state.read(key)).filter(|it| it.since <= snapshot)?;
        if reading.value.is_none() {
            state.absences.watch(key);
        }
        Some(reading)
    }

    /// Returns only when the commit that it has read from is visible everywhere.
    pub fn read_outside(&self, key: &K) -> Reading<V> {
        let reading = self.committed().read(key);
        outlast_publication(reading.since);
        reading
    }

    /// Commits one change by itself, and says whether the key had a value. With `expected`, only
    /// if the entry still has that version.
    pub fn write_outside(
        &self,
        key: &K,
        value: Option<Arc<V>>,
        expected: Option<Option<u64>>,
    ) -> Result<bool, Error> {
        let mut old = None;
        let committing = Committing::start();
        let mut state = self.committed();
        if !state.reserved.allow_write(key) || expected.is_some_and(|it| it != state.version(key)) {
            return Err(errors::memory_conflict());
        }
        committing.publish(|version| old = state.write(key, value, version));
        Ok(old.is_some())
    }

    /// Lines up with other updates outside a transaction, which have no `retry` to fall back on.
    /// The wait is bounded, since the other's closure may be waiting for this thread.
    pub fn await_turn_to_update(&self) -> Option<Turn<'_>> {
        if HAS_TURN.get() {
            return None;
        }
        let mut started = None;
        let lock = loop {
            match self.updating.try_lock() {
                Ok(lock) => break lock,
                Err(std::sync::TryLockError::Poisoned(lock)) => break lock.into_inner(),
                Err(_) if started.get_or_insert_with(Instant::now).elapsed() > COURTESY => {
                    return None;
                }
                Err(_) => std::thread::yield_now(),
            }
        };
        HAS_TURN.set(true);
        Some(Turn { _lock: lock })
    }
}

thread_local! {
    /// An update inside another's closure does not wait: it could be waiting for its own thread.
    static HAS_TURN: Cell<bool> = const { Cell::new(false) };
}

pub(super) struct Turn<'a> {
    _lock: MutexGuard<'a, ()>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        HAS_TURN.set(false);
    }
}

pub(super) fn outlast_publication(version: u64) {
    if version > now() {
        drop(Committing::start());
    }
}
