//! What each open transaction of this process holds, so that code which it has called can tell
//! when it is about to wait for its own caller.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use txn_core::adapter::sleep;
use txn_core::participant::Resource;
use txn_core::{Site, TransactionId};

use crate::dialect::Mark;

/// One transaction's hold on one database.
pub(crate) struct Holding {
    pub transaction: TransactionId,
    pub root: Site,
    /// Stands for the pool.
    pub resource: Resource,
    pub location: Arc<str>,
    /// Whether it holds, or is about to take, SQLite's write lock.
    pub writes: AtomicBool,
    pub connected: AtomicBool,
    /// Zero until the server has been asked.
    pub mark: AtomicU64,
    /// When the transaction began, and who can ask for its mark, if it began with none.
    pub begun: OnceLock<Range<Instant>>,
    pub owner: OnceLock<Weak<dyn Unmarked>>,
}

/// A transaction that has not asked for its mark.
pub(crate) trait Unmarked: Send + Sync {
    /// Asks in the background, if the connection is free.
    fn identify(self: Arc<Self>);
}

/// By transaction, and then by address, which is unique for as long as the entry is there.
static HOLDINGS: Mutex<BTreeMap<(TransactionId, usize), Arc<Holding>>> =
    Mutex::new(BTreeMap::new());

impl Holding {
    pub fn mark(&self) -> Option<Mark> {
        Some(self.mark.load(Ordering::Acquire)).filter(|&mark| mark != 0)
    }

    pub fn register(self: &Arc<Self>) {
        HOLDINGS.lock().insert(self.key(), Arc::clone(self));
    }

    pub fn unregister(self: &Arc<Self>) {
        HOLDINGS.lock().remove(&self.key());
    }

    fn key(self: &Arc<Self>) -> (TransactionId, usize) {
        (self.transaction, Arc::as_ptr(self).addr())
    }
}

/// What `transactions` hold at `location`.
pub(crate) fn at(location: &str, transactions: &[TransactionId]) -> Vec<Arc<Holding>> {
    if transactions.is_empty() {
        return Vec::new();
    }
    let all = HOLDINGS.lock();
    let held = (transactions.iter()).flat_map(|&id| all.range((id, 0)..=(id, usize::MAX)));
    held.map(|(_, holding)| holding)
        .filter(|holding| *holding.location == *location)
        .cloned()
        .collect()
}

/// Has suspended transactions find out their marks, and gives them a moment for that.
pub(crate) async fn identify(holdings: &[Arc<Holding>]) {
    let unmarked = || {
        let unmarked = holdings.iter().filter(|it| it.mark().is_none());
        unmarked.filter_map(|it| it.owner.get())
    };
    (unmarked().filter_map(Weak::upgrade)).for_each(Unmarked::identify);
    for _ in 0..10 {
        if unmarked().next().is_some() {
            sleep(Duration::from_millis(5)).await;
        }
    }
}
