//! A transactional map.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use super::log::Log;
use super::store::{Store, outlast_publication};
use super::workspace::Workspace;
use crate::state::Transaction;
use crate::support::{Error, errors};

/// A hash map that commits and rolls back with the ambient transaction, as [`TxCell`](crate::TxCell)
/// does. A transaction pays for the keys it touches, and conflicts only over those.
///
/// Clones are handles to the same map.
///
/// ```
/// use txn_core::{Error, Scope, TxMap};
///
/// let stock: TxMap<String, u32> = TxMap::from_iter([("bolt".to_owned(), 9)]);
/// Scope::default().run(|| {
///     stock.update("bolt", |count| *count -= 2)?;
///     stock.insert("nut".to_owned(), 5)
/// })?;
/// assert_eq!((stock.get("bolt")?, stock.len()?), (Some(7), 2));
/// # Ok::<(), Error>(())
/// ```
#[derive_where::derive_where(Clone)]
pub struct TxMap<K, V>(Arc<Store<K, V>>);

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V: Send + Sync + 'static> TxMap<K, V> {
    /// An empty map.
    pub fn new() -> TxMap<K, V> {
        TxMap(Store::new([]))
    }

    /// A copy of the value for `key`.
    pub fn get<Q: ToOwned<Owned = K> + ?Sized>(&self, key: &Q) -> Result<Option<V>, Error>
    where
        V: Clone,
    {
        self.with(key, V::clone)
    }

    /// Reads the value for `key` in place, if there is one.
    pub fn with<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Result<Option<R>, Error>
    where
        Q: ToOwned<Owned = K> + ?Sized,
    {
        let key = key.to_owned();
        let value = match Transaction::current() {
            Some(transaction) => Workspace::of(&transaction, |it| it.get((&self.0, &key)))?,
            None => self.0.read_outside(&key).value,
        };
        Ok(value.as_deref().map(read))
    }

    /// Whether there is a value for `key`.
    pub fn contains_key<Q: ToOwned<Owned = K> + ?Sized>(&self, key: &Q) -> Result<bool, Error> {
        Ok(self.with(key, |_| ())?.is_some())
    }

    /// Sets the value for `key`.
    pub fn insert(&self, key: K, value: V) -> Result<(), Error> {
        self.write(&key, Some(Arc::new(value))).map(drop)
    }

    /// Removes the value for `key`, and says whether there was one. Even if not, it conflicts with
    /// open transactions that have used `key`.
    pub fn remove<Q: ToOwned<Owned = K> + ?Sized>(&self, key: &Q) -> Result<bool, Error> {
        self.write(&key.to_owned(), None)
    }

    /// Changes the value for `key` in place, if there is one. The value is cloned on its first
    /// change in a transaction or `nested` scope, and not again.
    pub fn update<Q, R>(
        &self,
        key: &Q,
        change: impl FnOnce(&mut V) -> R,
    ) -> Result<Option<R>, Error>
    where
        Q: ToOwned<Owned = K> + ?Sized,
        V: Clone,
    {
        let key = key.to_owned();
        let Some(transaction) = writer()? else {
            let _turn = self.0.await_turn_to_update();
            let reading = self.0.read_outside(&key);
            let Some(mut value) = reading.value else {
                return Ok(None);
            };
            let result = change(Arc::make_mut(&mut value));
            (self.0).write_outside(&key, Some(value), Some(reading.version))?;
            return Ok(Some(result));
        };
        let changed = Workspace::of(&transaction, |it| it.update((&self.0, &key), change))?;
        Ok(changed.map(|changed| {
            changed.unwrap_or_else(|panic| {
                // The value is half changed, even if the caller catches the panic.
                transaction.abort_scope("an `update` closure panicked");
                std::panic::resume_unwind(panic)
            })
        }))
    }

    /// The number of entries. This reads the whole map, so it conflicts with any other change.
    pub fn len(&self) -> Result<usize, Error> {
        self.read_whole(|committed, own| committed.len().saturating_add_signed(own.growth))
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> Result<bool, Error> {
        Ok(self.len()? == 0)
    }

    /// A copy of the whole map. Like [`len`](Self::len), it conflicts with any other change.
    pub fn to_map(&self) -> Result<HashMap<K, V>, Error>
    where
        V: Clone,
    {
        let entries: Vec<_> = self.read_whole(|committed, own| {
            let untouched = (committed.iter()).filter(|(key, _)| !own.touched.contains_key(*key));
            let untouched = untouched.map(|(key, (_, value))| (key.clone(), Arc::clone(value)));
            let own =
                (own.touched.iter()).filter_map(|(key, it)| Some((key.clone(), it.value.clone()?)));
            untouched.chain(own).collect()
        })?;
        let copy = |(key, value): (K, Arc<V>)| (key, V::clone(&value));
        Ok(entries.into_iter().map(copy).collect())
    }

    fn write(&self, key: &K, value: Option<Arc<V>>) -> Result<bool, Error> {
        match writer()? {
            Some(own) => Ok(Workspace::of(&own, |it| it.replace((&self.0, key), value))?.is_some()),
            None => self.0.write_outside(key, value, None),
        }
    }

    fn read_whole<R>(
        &self,
        read: impl FnOnce(&HashMap<K, (u64, Arc<V>)>, &Log<K, V>) -> R,
    ) -> Result<R, Error> {
        if let Some(transaction) = Transaction::current() {
            return Workspace::of(&transaction, |it| it.read_whole(&self.0, read));
        }
        let state = self.0.committed();
        let (result, version) = (read(&state.entries, &Log::new(&self.0)), state.changed_at);
        drop(state);
        outlast_publication(version);
        Ok(result)
    }
}

/// The transaction that a write belongs to, if there is one.
fn writer() -> Result<Option<Transaction>, Error> {
    match Transaction::current() {
        Some(it) if it.is_read_only() => Err(errors::read_only_memory(it.root())),
        current => Ok(current),
    }
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V> FromIterator<(K, V)> for TxMap<K, V> {
    /// The entries count as committed.
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> TxMap<K, V> {
        TxMap(Store::new(entries))
    }
}

impl<K: Hash + Eq + Clone + Send + Sync + 'static, V> Default for TxMap<K, V> {
    fn default() -> TxMap<K, V> {
        TxMap(Store::new([]))
    }
}

crate::__debug!(TxMap<K, V>);
