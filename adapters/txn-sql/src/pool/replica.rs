//! Using the primary for as long as a replica is down.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::Transaction;
use txn_core::adapter::report;

use super::shared::Pool;
use crate::driver::Driver;
use crate::support::{Runtime, error, within};

/// How long a replica's pool may take before the replica itself is asked, and how often one that is
/// down is asked again.
const PATIENCE: Duration = Duration::from_secs(1);

impl<D: Driver> Pool<D> {
    pub async fn acquire_unless_down(
        &self,
        transaction: Option<&Transaction>,
    ) -> Option<Result<D::Connection, D::Error>> {
        let briefly = self.acquire(transaction, Some(Instant::now() + PATIENCE));
        if let Some(Ok(connection)) = within(PATIENCE, briefly).await {
            return Some(Ok(connection));
        }
        // A pool does not say whether it is busy or cannot connect.
        match self.is_down().await {
            true => None,
            false => Some(self.acquire(transaction, None).await),
        }
    }

    pub async fn is_down(&self) -> bool {
        let Err(cause) = self.ping().await else {
            return false;
        };
        if self.down_at.lock().replace(Instant::now()).is_none() {
            let what = format!(
                "the replica {} is down, so readers use the primary until it is back",
                self.resource
            );
            report(&error::failed(&what, cause));
        }
        true
    }

    /// Asks again in the background, if that is due.
    pub fn is_known_to_be_down(self: &Arc<Self>) -> bool {
        let mut down_at = self.down_at.lock();
        if let Some(last_look) = down_at.as_mut().filter(|it| it.elapsed() > PATIENCE) {
            *last_look = Instant::now();
            let pool = Arc::clone(self);
            Runtime::current(D::BLOCKING).spawn(async move {
                if pool.ping().await.is_ok() {
                    *pool.down_at.lock() = None;
                }
            });
        }
        down_at.is_some()
    }
}
