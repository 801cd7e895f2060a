//! Ids, call sites, errors, options, the timer and the small executor. It knows no transaction.

pub(crate) mod background;
pub(crate) mod error;
pub(crate) mod executor;
pub(crate) mod id;
pub(crate) mod options;
pub(crate) mod panic;
pub(crate) mod report;
pub(crate) mod site;
pub(crate) mod timer;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks past poison: no lock in this crate guards state that a panic can leave half-written.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
