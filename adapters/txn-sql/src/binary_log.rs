//! MariaDB with a binary log, where a crash can undo an acknowledged `XA COMMIT .. ONE PHASE`.
//!
//! There a commit prepares first, in the same round trip, which makes it durable. The price is
//! that a crash in between leaves a prepared transaction, with its locks. Nobody was told that it
//! had committed, so it is rolled back: by recovery if it has a coordinator, and otherwise here.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use txn_core::adapter::{report, sleep};
use txn_core::{Error, ErrorKind, TransactionId};

use crate::Driver;
use crate::dialect::{lone_xid, read_lone_xid};
use crate::pool::Pool;
use crate::runtime::Runtime;

const INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct BinaryLog {
    is_known: AtomicBool,
    is_on: AtomicBool,
    server: AtomicU64,
    has_sweeper: AtomicBool,
}

impl BinaryLog {
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    pub fn is_known(&self) -> bool {
        self.is_known.load(Ordering::Acquire)
    }

    /// The quoted XA id of a transaction that has no coordinator.
    pub fn lone_xid(&self, transaction: TransactionId) -> String {
        let server = self.server.load(Ordering::Acquire);
        lone_xid(transaction, server, crate::unique_number())
    }
}

/// Notes whether the pool's server has a binary log, and its `server_id`.
pub(crate) fn note<D: Driver>(pool: &Arc<Pool<D>>, runtime: &Runtime, is_on: bool, server: u64) {
    let log = &pool.binary_log;
    log.server.store(server, Ordering::Release);
    log.is_on.fetch_or(is_on, Ordering::AcqRel);
    log.is_known.store(true, Ordering::Release);
    if is_on && !log.has_sweeper.swap(true, Ordering::AcqRel) {
        runtime.spawn(Sweeper(Arc::downgrade(pool)).run());
    }
}

/// Lasts as long as its pool, or makes way for another if its runtime shuts down first.
struct Sweeper<D: Driver>(Weak<Pool<D>>);

impl<D: Driver> Sweeper<D> {
    async fn run(self) {
        let mut earlier = Vec::new();
        while let Some(pool) = self.0.upgrade().filter(|it| !it.driver.is_closed()) {
            // While the server is down, its callers hear of that themselves.
            let rows = pool.ask("XA RECOVER").await;
            let listed: Vec<_> = rows
                .into_iter()
                .flatten()
                .filter_map(read_lone_xid)
                .collect();
            // One that is listed just once may be in the middle of its commit.
            for (server, xid) in listed.iter().filter(|it| earlier.contains(*it)) {
                // On a replica, another server's is waiting for its commit to be replicated.
                if is_primary(&pool, *server).await {
                    roll_back(&pool, xid).await;
                }
            }
            earlier = listed;
            drop(pool);
            sleep(INTERVAL).await;
        }
    }
}

/// The first commits after a failover may still name the old primary, which is read-only by then.
async fn is_primary<D: Driver>(pool: &Pool<D>, server: u64) -> bool {
    let query = format!(
        "SELECT 'same' FROM DUAL WHERE @@server_id = {server} \
         AND CAST(@@global.read_only AS CHAR) IN ('0', 'OFF')"
    );
    (pool.ask(&query).await).is_ok_and(|rows| !rows.is_empty())
}

/// The server refuses while the transaction's own connection is open.
async fn roll_back<D: Driver>(pool: &Pool<D>, xid: &str) {
    let statement = format!("XA ROLLBACK {xid}");
    if pool.ask(&statement).await.is_ok() {
        let message = format!(
            "the commit of {xid} was cut short on {}, and has been rolled back",
            pool.location
        );
        report(&Error::new(ErrorKind::Resource, message));
    }
}

impl<D: Driver> Drop for Sweeper<D> {
    fn drop(&mut self) {
        if let Some(pool) = self.0.upgrade() {
            pool.binary_log.has_sweeper.store(false, Ordering::Release);
        }
    }
}
