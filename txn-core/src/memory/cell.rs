//! A transactional value.

use super::TxMap;
use crate::support::{Error, errors};

/// A value in memory that commits and rolls back with the ambient transaction, and with `nested`
/// scopes. Others never see an uncommitted value. Outside a transaction each call stands alone.
///
/// Transactions on cells are always serializable, and never wait for one another: of two that
/// conflict, one fails with [`Conflict`](crate::ErrorKind::Conflict), which `retry` acts on.
///
/// Clones are handles to the same value.
///
/// ```
/// use txn_core::{Error, Scope, TxCell};
///
/// let title = TxCell::new("draft".to_owned());
/// Scope::default().run(|| {
///     title.update(|title| title.push_str(" 2"))?;
///     assert_eq!(title.get()?, "draft 2");
///     txn_core::set_abort();
///     Ok::<_, Error>(())
/// })?;
/// assert_eq!(title.get()?, "draft");
/// # Ok::<(), Error>(())
/// ```
#[derive_where::derive_where(Clone)]
pub struct TxCell<T>(TxMap<(), T>);

impl<T: Send + Sync + 'static> TxCell<T> {
    /// A cell whose committed value is `value`.
    pub fn new(value: T) -> TxCell<T> {
        TxCell(TxMap::from_iter([((), value)]))
    }

    /// A copy of the value.
    pub fn get(&self) -> Result<T, Error>
    where
        T: Clone,
    {
        self.with(T::clone)
    }

    /// Reads the value in place.
    pub fn with<R>(&self, read: impl FnOnce(&T) -> R) -> Result<R, Error> {
        self.0.with(&(), read)?.ok_or_else(errors::emptied)
    }

    /// Replaces the value.
    pub fn set(&self, value: T) -> Result<(), Error> {
        self.0.insert((), value)
    }

    /// Changes the value in place. It is cloned on its first change in a transaction or `nested`
    /// scope, and not again.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> Result<R, Error>
    where
        T: Clone,
    {
        self.0.update(&(), change)?.ok_or_else(errors::emptied)
    }
}

impl<T: Default + Send + Sync + 'static> Default for TxCell<T> {
    fn default() -> TxCell<T> {
        TxCell::new(T::default())
    }
}

crate::__debug!(TxCell<T>);
