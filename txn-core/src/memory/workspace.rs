//! A transaction's one participant for all its cells and maps.

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use super::log::{AnyLog, Log, Touched};
use super::store::{self, Committing, Store};
use super::{Key, Value};
use crate::participant::{self, CommitError, Volatile, Vote};
use crate::state::Transaction;
use crate::support::{BoxError, Error, errors, lock};

type Entry<'a, K, V> = (&'a Arc<Store<K, V>>, &'a K);

/// Puts one entry back. It keeps the value that it takes out, to be dropped under no lock.
type Undo = Box<dyn FnMut(&mut Logs) + Send>;

pub(super) struct Workspace(Mutex<Logs>);

#[derive(Default)]
struct Logs {
    /// By the address of the store, which the log keeps alive.
    logs: HashMap<usize, Box<dyn AnyLog>>,
    /// All that was read so far held at this commit.
    snapshot: u64,
    is_prepared: bool,
    undo: Vec<Undo>,
    savepoints: Vec<usize>,
    /// Changes with each savepoint call, so that an entry is saved once between two of them.
    epoch: u64,
}

impl Workspace {
    /// Calls `work` on the workspace of `transaction`. A conflict dooms the transaction, so that
    /// `retry` works whatever the body does with the error.
    pub fn of<R>(
        transaction: &Transaction,
        work: impl FnOnce(&Workspace) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let make = || {
            let workspace = Workspace(Mutex::default());
            lock(&workspace.0).snapshot = store::now();
            workspace
        };
        let result = transaction.enlist_once(participant::Key::PER_TYPE, make, work)?;
        result.inspect_err(|error| {
            if error.is_retryable() {
                transaction.abort(error.clone());
            }
        })
    }

    pub fn get<K: Key, V: Value>(&self, entry: Entry<K, V>) -> Result<Option<Arc<V>>, Error> {
        Ok(lock(&self.0).touch(entry)?.value.clone())
    }

    /// Puts `value` in place, and gives back the old one.
    pub fn replace<K: Key, V: Value>(
        &self,
        entry: Entry<K, V>,
        value: Option<Arc<V>>,
    ) -> Result<Option<Arc<V>>, Error> {
        let mut logs = lock(&self.0);
        logs.touch_to_write(entry)?;
        let replaced = logs.change(entry, |it| std::mem::replace(&mut it.value, value));
        Ok(replaced.flatten())
    }

    /// Changes the value in place, if there is one. It is copied only while someone else has it.
    pub fn update<K: Key, V: Clone + Value, R>(
        &self,
        entry: Entry<K, V>,
        change: impl FnOnce(&mut V) -> R,
    ) -> Result<Option<std::thread::Result<R>>, Error> {
        let mut logs = lock(&self.0);
        if logs.touch(entry)?.value.is_none() {
            return Ok(None);
        }
        logs.touch_to_write(entry)?;
        let lend = |touched: &mut Touched<V>| {
            touched.is_updating = true;
            touched.value.take()
        };
        let mut value = logs.change(entry, lend).flatten();
        // The closure may use other cells.
        drop(logs);
        let change = || value.as_mut().map(|value| change(Arc::make_mut(value)));
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(change));
        lock(&self.0).change(entry, |touched| {
            // The closure may have rolled back the `nested` scope that this change belongs to.
            if std::mem::take(&mut touched.is_updating) {
                touched.value = value.take();
            }
        });
        Ok(result.transpose())
    }

    /// Calls `read` with the committed entries and the transaction's own view of some of them.
    pub fn read_whole<K: Key, V: Value, R>(
        &self,
        store: &Arc<Store<K, V>>,
        read: impl FnOnce(&HashMap<K, (u64, Arc<V>)>, &Log<K, V>) -> R,
    ) -> Result<R, Error> {
        let mut logs = lock(&self.0);
        loop {
            let state = store.committed();
            if state.changed_at <= logs.snapshot {
                let log = logs.log(store).ok_or_else(errors::memory_conflict)?;
                if log.is_updating() {
                    return Err(errors::already_updating());
                }
                log.reads_whole = true;
                return Ok(read(&state.entries, log));
            }
            drop(state);
            logs.advance_snapshot()?;
        }
    }
}

impl Logs {
    /// Always `Some`: one address never has logs of two types.
    fn log<K: Key, V: Value>(&mut self, store: &Arc<Store<K, V>>) -> Option<&mut Log<K, V>> {
        let log = (self.logs.entry(Arc::as_ptr(store).addr()))
            .or_insert_with(|| Box::new(Log::new(store)));
        (&mut **log as &mut dyn Any).downcast_mut()
    }

    fn change<K: Key, V: Value, R>(
        &mut self,
        entry: Entry<K, V>,
        change: impl FnOnce(&mut Touched<V>) -> R,
    ) -> Option<R> {
        self.log(entry.0)?.change(entry.1, change)
    }

    fn touch<K: Key, V: Value>(&mut self, entry: Entry<K, V>) -> Result<&mut Touched<V>, Error> {
        let (store, key) = entry;
        while (self.log(store)).is_some_and(|log| !log.touched.contains_key(key)) {
            let Some(reading) = store.read_at(key, self.snapshot) else {
                self.advance_snapshot()?;
                continue;
            };
            let touched = Touched {
                seen: reading.version,
                was_absent: reading.value.is_none(),
                value: reading.value,
                ..Touched::default()
            };
            (self.log(store)).map(|log| log.touched.insert(key.clone(), touched));
        }
        let touched = self.log(store).and_then(|log| log.touched.get_mut(key));
        (touched.filter(|it| !it.is_updating)).ok_or_else(errors::already_updating)
    }

    fn touch_to_write<K: Key, V: Value>(&mut self, entry: Entry<K, V>) -> Result<(), Error> {
        let (epoch, is_nested) = (self.epoch, !self.savepoints.is_empty());
        let touched = self.touch(entry)?;
        if is_nested && touched.saved_in != epoch {
            let (store, key) = (Arc::clone(entry.0), entry.1.clone());
            let (mut value, was_written) = (touched.value.clone(), touched.is_written);
            (touched.saved_in, touched.is_written) = (epoch, true);
            self.undo.push(Box::new(move |logs| {
                logs.change((&store, &key), |touched| {
                    std::mem::swap(&mut touched.value, &mut value);
                    (touched.is_written, touched.is_updating) = (was_written, false);
                });
            }));
        } else {
            touched.is_written = true;
        }
        Ok(())
    }

    /// Gives the right to publish, if nothing that was touched has changed.
    fn advance_snapshot(&mut self) -> Result<Committing, Error> {
        let committing = Committing::start();
        if !(self.logs.values_mut()).all(|log| log.is_current(self.snapshot)) {
            return Err(errors::memory_conflict());
        }
        self.snapshot = store::now();
        Ok(committing)
    }

    /// Gives the right to publish, if nothing that was touched has changed or is reserved.
    fn check(&mut self) -> Result<Committing, Error> {
        if self.logs.values().any(|log| log.is_updating()) {
            return Err(errors::commit_in_update());
        }
        let committing = self.advance_snapshot()?;
        let is_unopposed = self.logs.values().all(|log| log.is_unopposed());
        (is_unopposed.then_some(committing)).ok_or_else(errors::memory_conflict)
    }

    fn has_writes(&self) -> bool {
        self.logs.values().any(|log| log.has_writes())
    }

    fn publish(&mut self, committing: &Committing) {
        committing.publish(|version| self.logs.values_mut().for_each(|log| log.publish(version)));
    }

    fn release(&mut self) {
        if std::mem::take(&mut self.is_prepared) {
            self.logs.values_mut().for_each(|log| log.release());
        }
    }
}

impl Drop for Logs {
    /// An executor that shuts down can drop a commit before its outcome.
    fn drop(&mut self) {
        self.release();
    }
}

impl Volatile for Workspace {
    fn prepare(&self) -> Result<Vote, BoxError> {
        let mut logs = lock(&self.0);
        let _committing = logs.check()?;
        if !logs.has_writes() {
            return Ok(Vote::ReadOnly);
        }
        logs.is_prepared = true;
        logs.logs.values_mut().for_each(|log| log.reserve());
        Ok(Vote::Prepared)
    }

    fn commit(&self) {
        let mut logs = lock(&self.0);
        let committing = Committing::start();
        logs.publish(&committing);
        logs.release();
    }

    fn rollback(&self) {
        lock(&self.0).release();
    }

    fn commit_single_phase(&self) -> Option<Result<(), CommitError>> {
        let mut logs = lock(&self.0);
        // A reader with no other effect can be thought of as having run at its snapshot.
        if !logs.has_writes() {
            return Some(Ok(()));
        }
        let published = logs.check().map(|committing| logs.publish(&committing));
        Some(published.map_err(|refusal| CommitError::RolledBack(refusal.into())))
    }

    fn savepoint(&self) -> Result<(), BoxError> {
        let logs = &mut *lock(&self.0);
        logs.epoch += 1;
        logs.savepoints.push(logs.undo.len());
        Ok(())
    }

    fn release_savepoint(&self) -> Result<(), BoxError> {
        let _unneeded: Vec<Undo>;
        let mut logs = lock(&self.0);
        logs.savepoints.pop();
        if logs.savepoints.is_empty() {
            _unneeded = std::mem::take(&mut logs.undo);
        }
        Ok(())
    }

    /// What was read stays on record, since the caller may act on the error it led to.
    fn rollback_savepoint(&self) -> Result<(), BoxError> {
        let mut undone: Vec<Undo>;
        let mut logs = lock(&self.0);
        logs.epoch += 1;
        let start = logs.savepoints.pop().unwrap_or(0);
        undone = logs.undo.split_off(start);
        undone.iter_mut().rev().for_each(|undo| undo(&mut logs));
        Ok(())
    }
}
