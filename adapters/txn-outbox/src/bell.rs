//! Waking the relays of this process without the database. `NOTIFY` would not do: PostgreSQL cannot
//! prepare a transaction that used it, and `LISTEN` fails behind a pooler.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use event_listener::Event;
use parking_lot::Mutex;

/// One for each name in each database, however many times that outbox is opened.
#[derive(Default)]
pub(crate) struct Bell {
    rings: AtomicU64,
    changed: Event,
}

static BELLS: Mutex<BTreeMap<(String, String), Weak<Bell>>> = Mutex::new(BTreeMap::new());

impl Bell {
    pub fn of(database: String, outbox: String) -> Arc<Bell> {
        let mut bells = BELLS.lock();
        bells.retain(|_, bell| bell.strong_count() > 0);
        let known = bells.entry((database, outbox)).or_default();
        let bell = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&bell);
        bell
    }

    /// Says that a message may be ready.
    pub fn ring(&self) {
        self.rings.fetch_add(1, Ordering::SeqCst);
        self.wake();
    }

    pub fn rings(&self) -> u64 {
        self.rings.load(Ordering::SeqCst)
    }

    /// Has those who wait look at their conditions again.
    pub fn wake(&self) {
        self.changed.notify(usize::MAX);
    }

    pub async fn until(&self, is_met: impl Fn() -> bool) {
        until(&self.changed, is_met).await;
    }
}

/// Looks at `is_met` now, and after each `change`.
pub(crate) async fn until(change: &Event, is_met: impl Fn() -> bool) {
    while !is_met() {
        let woken = change.listen();
        if !is_met() {
            woken.await;
        }
    }
}
