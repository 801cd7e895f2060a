//! The slots of this process that have a connection. The watchdog passes them all at each tick, and
//! code can tell from them that it is about to wait for its own caller.

use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slab::Slab;
use txn_core::adapter::{Alarm, Hold, list_holds_with, observe_hold};
use txn_core::participant::Resource;
use txn_core::{Error, Site, Transaction, TransactionId};

use crate::dialect::Mark;

const TICK: Duration = Duration::from_millis(100);

/// A slot, whatever its driver.
pub(crate) trait Watched: Send + Sync {
    /// Called on the timer thread.
    fn look(self: Arc<Self>);
    /// `None` unless it has a transaction of its own.
    fn summary(&self) -> Option<Summary>;
    /// `None` unless it has begun a transaction. It notes when it first finds the connection unused.
    fn hold(&self) -> Option<Hold>;
    /// Its mark and its suspended callers, if it has kept those waiting for a while.
    fn slow_callee(&self) -> Option<(Mark, Vec<TransactionId>)>;
    /// Asks for its mark in the background, if its connection is free.
    fn find_mark(self: Arc<Self>);
    /// Rolls back in the background.
    fn give_way(self: Arc<Self>, cause: Error);
}

pub(crate) struct Summary {
    pub transaction: TransactionId,
    pub root: Site,
    pub pool: Resource,
    /// Whether it holds, or is about to take, SQLite's write lock.
    pub writes: bool,
    pub mark: Option<Mark>,
    pub begun: Option<Range<Instant>>,
}

struct Entry {
    server: u64,
    transaction: Option<TransactionId>,
    slot: Weak<dyn Watched>,
}

/// With the next tick, which is set only while there is something to watch.
static LIST: Mutex<(Slab<Entry>, Option<Alarm>)> = Mutex::new((Slab::new(), None));

/// Keeps a slot on the list.
pub(super) struct Listing(usize);

impl Listing {
    pub fn new(server: u64, of: Option<&Transaction>, slot: Weak<dyn Watched>) -> Listing {
        let (entries, next_tick) = &mut *LIST.lock();
        next_tick.get_or_insert_with(|| {
            list_holds_with(|| slots(|_| true).iter().filter_map(|it| it.hold()).collect());
            Alarm::at(Instant::now() + TICK, tick)
        });
        Listing(entries.insert(Entry {
            server,
            transaction: of.map(Transaction::id),
            slot,
        }))
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        LIST.lock().0.try_remove(self.0);
    }
}

fn tick() {
    let mut list = LIST.lock();
    list.1 = (!list.0.is_empty()).then(|| Alarm::at(Instant::now() + TICK, tick));
    drop(list);
    for slot in slots(|_| true) {
        slot.hold().inspect(observe_hold);
        slot.look();
    }
}

fn slots(picks: impl Fn(&Entry) -> bool) -> Vec<Arc<dyn Watched>> {
    let entries = &LIST.lock().0;
    let picked = entries.iter().filter(|(_, it)| picks(it));
    picked.filter_map(|(_, it)| it.slot.upgrade()).collect()
}

pub(crate) fn on_server(server: u64) -> Vec<Arc<dyn Watched>> {
    slots(|it| it.server == server)
}

/// In the order of `transactions`.
pub(crate) fn slots_of(server: u64, transactions: &[TransactionId]) -> Vec<Arc<dyn Watched>> {
    let of = |&id| slots(|it| it.server == server && it.transaction == Some(id));
    transactions.iter().flat_map(of).collect()
}

pub(crate) fn summaries_of(server: u64, transactions: &[TransactionId]) -> Vec<Summary> {
    let slots = slots_of(server, transactions);
    slots.iter().filter_map(|it| it.summary()).collect()
}
