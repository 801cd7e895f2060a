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
        let is_known = self.last_server.swap(mark >> 32, Ordering::AcqRel) == mark >> 32;
        if is_known || self.belongs_to_a_tool.load(Ordering::Acquire) {
            return;
        }
        let pool = Arc::clone(self);
        runtime.spawn(async move {
            match pool.leftovers(true).await {
                Ok(fates) => fates
                    .into_iter()
                    .for_each(|it| report(&Error::new(ErrorKind::Resource, it))),
                // Its callers hear of a server that is down, and the next new session tries again.
                Err(error) if error.is_of_connection() => {
                    pool.last_server.store(0, Ordering::Release)
                }
                Err(_) => {}
            }
        });
    }

    /// Says of each what became of it, or what to do.
    pub async fn leftovers(&self, rolls_back: bool) -> Result<Vec<String>, SqlError> {
        let (earlier, mut fates) = (self.list_leftovers().await?, Vec::new());
        if earlier.is_empty() {
            return Ok(fates);
        }
        sleep(PAUSE).await;
        let listed = self.list_leftovers().await?;
        for (server, xid) in listed.iter().filter(|it| earlier.contains(it)) {
            // Where it was made, nobody was told that it had committed.
            let is_home = !self.ask(&is_primary(*server)).await?.is_empty();
            let fate = match is_home
                && rolls_back
                && self.ask(&format!("XA ROLLBACK {xid}")).await.is_ok()
            {
                true => "has been rolled back".to_owned(),
                false if is_home => {
                    format!(
                        "is still prepared; if it stays, run `txn recover` or `XA ROLLBACK {xid}`"
                    )
                }
                false => format!(
                    "is still prepared; if it stays, do as its server {server} did, or run \
                     `XA COMMIT {xid}` if that server is lost, since it may have told its client so"
                ),
            };
            fates.push(format!(
                "the commit of {xid} was cut short on {}, and {fate}",
                self.about.location
            ));
        }
        Ok(fates)
    }

    async fn list_leftovers(&self) -> Result<Vec<(u64, String)>, SqlError> {
        let rows = self.ask("XA RECOVER").await?;
        Ok(rows.into_iter().filter_map(read_lone_xid).collect())
    }
}
