//! Values in memory that commit and roll back with a transaction.
//!
//! A transaction works on private copies and holds no lock. At commit it checks that nothing it
//! touched has changed, and reserves all of that until the outcome is known, so the order of
//! publication is the serial order. Nothing ever waits for a reservation, so a conflict is an error
//! and never a deadlock.
//!
//! Every commit has a number from one clock. A transaction that meets a value newer than its
//! snapshot rechecks all it has read before it goes on, so it never sees an impossible state.

mod absences;
mod cell;
mod journal;
mod log;
mod map;
mod reservations;
mod sink;
mod store;
mod workspace;

use std::hash::Hash;

pub use cell::TxCell;
pub use map::TxMap;
pub use sink::ChangeSink;

trait Key: Hash + Eq + Clone + Send + Sync + 'static {}

impl<K: Hash + Eq + Clone + Send + Sync + 'static> Key for K {}

trait Value: Send + Sync + 'static {}

impl<V: Send + Sync + 'static> Value for V {}
