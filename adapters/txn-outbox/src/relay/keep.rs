//! A relay's two chores: keeping its claims, and telling observers of the backlog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::Error;
use txn_core::adapter::{is_observed, observe_backlog};

use super::shared::{Phase, Shared, Trouble, within};

const BACKLOG_INTERVAL: Duration = Duration::from_secs(10);

impl Shared {
    /// Called before each claim, so an idle relay writes nothing.
    pub(super) async fn renew_if_stale(&self) -> Result<(), Error> {
        match self.was_renewed_within(self.settings.lease / 5) {
            true => Ok(()),
            false => self.renew(false).await,
        }
    }

    /// Renews the lease while handlers are too slow for the claims to do it.
    pub(super) async fn keep_claims(self: Arc<Self>) {
        let lease = self.settings.lease;
        while self.pause(lease / 10, Phase::Stopped).await {
            if self.state.lock().held.is_empty() || self.was_renewed_within(lease * 3 / 10) {
                continue;
            }
            // The handlers may have the whole pool. A server that refuses one more connection
            // leaves only the pool.
            let aside = self.sandbox.is_none();
            if !matches!(within(lease / 3, self.renew(aside)).await, Some(Ok(())))
                && let Some(Err(cause)) = within(lease / 5, self.renew(false)).await
            {
                self.report(Trouble::OfRelay, "could not renew its claims", cause);
            }
        }
    }

    fn was_renewed_within(&self, time: Duration) -> bool {
        (self.state.lock().renewed).is_some_and(|it| it.elapsed() < time)
    }

    async fn renew(&self, aside: bool) -> Result<(), Error> {
        let asked = Some(Instant::now());
        self.table
            .renew(self.id, self.settings.lease, aside)
            .await?;
        let mut state = self.state.lock();
        state.renewed = state.renewed.max(asked);
        Ok(())
    }

    pub(super) async fn watch_backlog(self: Arc<Self>) {
        loop {
            if is_observed() {
                match self.table.backlog().await {
                    Ok(it) => observe_backlog(&self.table.name, it.waiting, it.parked, it.age),
                    Err(cause) => self.report(Trouble::OfRelay, "could not count messages", cause),
                }
            }
            if !self.pause(BACKLOG_INTERVAL, Phase::Draining).await {
                return;
            }
        }
    }
}
