//! What a transaction finds a participant by.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::id;

/// Tells participants of one type apart, for [`enlist_once`](crate::Transaction::enlist_once).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    /// For a participant type that has one instance in each transaction.
    pub const PER_TYPE: Key = Key(0);

    /// A key equal to no other. A component makes one and keeps it.
    pub fn unique() -> Key {
        Key(id::unique())
    }
}

/// Identifies a database or another durable store. Clones are the same resource, and a
/// transaction has one participant for each.
#[derive(Clone)]
pub struct Resource(Arc<Identity>);

struct Identity {
    label: String,
    /// How many running coordinators name it.
    coordinators: AtomicUsize,
}

impl Resource {
    /// A new resource. `label` names it in errors, so it must not hold a password.
    pub fn new(label: impl Into<String>) -> Resource {
        Resource(Arc::new(Identity {
            label: label.into(),
            coordinators: AtomicUsize::new(0),
        }))
    }

    /// Whether a running coordinator names it.
    pub fn is_coordinated(&self) -> bool {
        self.0.coordinators.load(Ordering::Acquire) > 0
    }

    pub(crate) fn coordinators(&self) -> &AtomicUsize {
        &self.0.coordinators
    }
}

impl PartialEq for Resource {
    fn eq(&self, other: &Resource) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Resource {}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.label)
    }
}

crate::__debug!(Resource as Display);
