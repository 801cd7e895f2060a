//! Transactions with no coordinator that an earlier release left prepared.
//!
//! On MariaDB with a binary log it prepared each commit first, so a crash of the server could leave
//! one behind, with its locks. Each run of such a server is looked at once.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use txn_core::adapter::{report, sleep};
use txn_core::{Error, ErrorKind};

use super::shared::Pool;
use crate::dialect::{Mark, is_primary, read_lone_xid};
use crate::driver::Driver;
use crate::support::{Runtime, SqlError};

/// One that is listed for less may be in the middle of its commit.
const PAUSE: Duration = Duration::from_secs(2);

impl<D: Driver> Pool<D> {
    /// `mark` is that of a new session, whose upper half names the run of its server.
    pub fn look_for_leftovers(self: &Arc<Self>, mark: Mark, runtime: &Runtime) {
        if self.last_server.swap(mark >> 32, Ordering::AcqRel) == mark >> 32 {
            return;
        }
        let pool = Arc::clone(self);
        runtime.spawn(async move {
            // Its callers hear of a server that is down, and the next new session tries again.
            if (pool.finish_leftovers().await).is_err_and(|it| it.is_of_connection()) {
                pool.last_server.store(0, Ordering::Release);
            }
        });
    }

    async fn finish_leftovers(&self) -> Result<(), SqlError> {
        let earlier = self.list_leftovers().await?;
        if earlier.is_empty() {
            return Ok(());
        }
        sleep(PAUSE).await;
        let listed = self.list_leftovers().await?;
        for (server, xid) in listed.iter().filter(|it| earlier.contains(it)) {
            // Where it was made, nobody was told that it had committed.
            let is_home = !self.ask(&is_primary(*server)).await?.is_empty();
            let fate = match is_home && self.ask(&format!("XA ROLLBACK {xid}")).await.is_ok() {
                true => "has been rolled back".to_owned(),
                false if is_home => {
                    format!("is still prepared; if it stays, run `XA ROLLBACK {xid}`")
                }
                false => format!(
                    "is still prepared; if it stays, do as its server {server} did, or run \
                     `XA COMMIT {xid}` if that server is lost, since it may have told its client so"
                ),
            };
            let place = &self.about.location;
            let message = format!("the commit of {xid} was cut short on {place}, and {fate}");
            report(&Error::new(ErrorKind::Resource, message));
        }
        Ok(())
    }

    async fn list_leftovers(&self) -> Result<Vec<(u64, String)>, SqlError> {
        let rows = self.ask("XA RECOVER").await?;
        Ok(rows.into_iter().filter_map(read_lone_xid).collect())
    }
}
