//! What this process has open on one server or file, through any pool. From it, code can tell that
//! it is about to wait for its own caller.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use txn_core::participant::Resource;
use txn_core::{Error, Site, TransactionId};

use crate::dialect::Mark;

/// A transaction that has a connection.
pub(crate) trait OpenBranch: Send + Sync {
    fn summary(&self) -> Summary;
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

/// A statement that runs while other transactions wait for it.
pub(crate) struct Callee {
    pub mark: Mark,
    pub suspended: Vec<TransactionId>,
}

/// A branch's transaction, and then its address.
type Key = (TransactionId, usize);

#[derive(Default)]
pub(crate) struct Server {
    branches: Mutex<BTreeMap<Key, Weak<dyn OpenBranch>>>,
    /// The watched statements that have run for a while.
    pub slow_callees: Mutex<Vec<Weak<Callee>>>,
}

impl Server {
    pub fn at(location: &str) -> Arc<Server> {
        static SERVERS: Mutex<BTreeMap<String, Weak<Server>>> = Mutex::new(BTreeMap::new());
        let mut servers = SERVERS.lock();
        servers.retain(|_, server| server.strong_count() > 0);
        let place = servers.entry(location.to_owned()).or_default();
        let server = place.upgrade().unwrap_or_default();
        *place = Arc::downgrade(&server);
        server
    }

    pub fn add<B: OpenBranch + 'static>(&self, id: TransactionId, branch: &Arc<B>) {
        let (key, branch) = ((id, Arc::as_ptr(branch).addr()), Arc::downgrade(branch));
        self.branches.lock().insert(key, branch);
    }

    pub fn remove<B>(&self, id: TransactionId, branch: &B) {
        let key = (id, std::ptr::from_ref(branch).addr());
        self.branches.lock().remove(&key);
    }

    pub fn branches_of(&self, transactions: &[TransactionId]) -> Vec<Arc<dyn OpenBranch>> {
        let of = |&id: &TransactionId| {
            let branches = self.branches.lock();
            let own = branches.range((id, 0)..=(id, usize::MAX));
            Vec::from_iter(own.filter_map(|(_, branch)| branch.upgrade()))
        };
        transactions.iter().flat_map(of).collect()
    }

    pub fn summaries_of(&self, transactions: &[TransactionId]) -> Vec<Summary> {
        let branches = self.branches_of(transactions);
        branches.iter().map(|it| it.summary()).collect()
    }
}
