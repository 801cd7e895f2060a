//! Rolls back the commits that a crash cut short on a server with a binary log.

use std::sync::Weak;
use std::sync::atomic::Ordering;
use std::time::Duration;

use txn_core::adapter::{report, sleep};
use txn_core::{Error, ErrorKind};

use super::pool::Pool;
use crate::dialect::{is_primary, read_lone_xid};
use crate::driver::Driver;

const PAUSE: Duration = Duration::from_secs(2);

pub(super) fn sweep<D: Driver>(pool: Weak<Pool<D>>) -> impl Future<Output = ()> {
    Sweeper(pool).run()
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
                // The first commits after a failover may still name the old primary.
                if (pool.ask(&is_primary(*server)).await).is_ok_and(|rows| !rows.is_empty()) {
                    roll_back(&pool, xid).await;
                }
            }
            earlier = listed;
            drop(pool);
            sleep(PAUSE).await;
        }
    }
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
