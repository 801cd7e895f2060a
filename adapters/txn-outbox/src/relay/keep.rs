//! A relay's two chores: keeping its claims, and telling observers of the backlog.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::adapter::{is_observed, observe_backlog, spawn_thread};
use txn_core::{Error, ErrorKind};
use txn_sql::library::{block_on_own_runtime, within};

use super::hand::rows_of;
use super::shared::{Phase, Shared, Trouble};

const BACKLOG_INTERVAL: Duration = Duration::from_secs(10);

impl Shared {
    /// Renews the lease through the pool, unless it is younger than `age`.
    pub(super) async fn renew_after(&self, age: Duration) -> Result<(), Error> {
        let is_fresh = self.state.lock().was_renewed_within(age);
        match is_fresh {
            true => Ok(()),
            false => self.renew(false).await,
        }
    }

    async fn renew(&self, aside: bool) -> Result<(), Error> {
        let asked = Some(Instant::now());
        self.run_script(self.table.renewal(self.id, self.settings.lease), aside)
            .await?;
        let mut state = self.state.lock();
        state.renewed = state.renewed.max(asked);
        Ok(())
    }

    pub(super) async fn run_script(&self, script: String, aside: bool) -> Result<(), Error> {
        let sql = &self.table.sql;
        let answer = match aside {
            true => within(self.settings.lease / 3, sql.database.run_aside(script)).await,
            false => within(sql.time_limit, sql.database.run(script)).await,
        };
        let answer = answer.unwrap_or_else(|| {
            Err(Error::new(
                ErrorKind::TimedOut,
                "the database did not answer in time",
            ))
        });
        answer.map(drop).map_err(|it| sql.advise(it))
    }

    /// The keeper has a thread, a runtime and connections of its own, since handlers can take all others.
    pub(super) fn start_keeper(self: Arc<Self>) {
        spawn_thread(Box::pin(async move {
            if let Err(cause) = block_on_own_runtime(self.keep_claims()) {
                let cause = Error::with_cause(ErrorKind::Resource, "it has no runtime", cause);
                self.report(
                    Trouble::Relay,
                    "cannot keep the claims of slow handlers",
                    cause,
                );
            }
        }));
    }

    async fn keep_claims(&self) {
        let lease = self.settings.lease;
        while self.pause(lease / 10, Phase::Stopped).await {
            let is_due = {
                let state = self.state.lock();
                // A relay that is getting on would have given up such a call by now.
                let limit = self.settings.patience().saturating_add(lease);
                let is_getting_on =
                    (state.hand.running.values()).all(|it| it.since.elapsed() < limit);
                is_getting_on && !state.hand.is_empty() && !state.was_renewed_within(lease * 3 / 10)
            };
            if is_due && let Err(cause) = self.renew(true).await {
                self.report(Trouble::Relay, "could not renew its claims", cause);
            }
            self.give_back_unstarted().await;
        }
    }

    async fn give_back_unstarted(&self) {
        let (unstarted, slowest) = {
            let hand = &mut self.state.lock().hand;
            let slowest = hand.running.values().min_by_key(|it| it.since);
            let slowest = slowest
                .and_then(|it| Some((Arc::clone(&it.tasks.first()?.claim), it.since.elapsed())));
            (hand.take_queue_after(self.settings.lease / 2), slowest)
        };
        if unstarted.is_empty() {
            return;
        }
        let given = self
            .run_script(self.table.giving_back(self.id, &rows_of(&unstarted)), true)
            .await;
        self.state.lock().hand.forget(&unstarted);
        self.bell.ring();
        match (given, slowest) {
            (Err(cause), _) => self.report(Trouble::Relay, "could not give messages back", cause),
            (Ok(()), Some((claim, time))) => {
                let cause = format!(
                    "`{}` {} has been running for {time:.0?}",
                    claim.name, claim.delivery.id
                );
                let what = format!("has left {} messages to other relays", unstarted.len());
                self.report(
                    Trouble::Stall,
                    &what,
                    Error::new(ErrorKind::TimedOut, cause),
                );
            }
            (Ok(()), None) => {}
        }
    }

    pub(super) async fn watch_backlog(self: Arc<Self>) {
        loop {
            if is_observed() {
                match self.table.backlog().await {
                    Ok(it) => observe_backlog(&self.table.name, it.waiting, it.parked, it.age),
                    Err(cause) => self.report(Trouble::Relay, "could not count messages", cause),
                }
            }
            if !self.pause(BACKLOG_INTERVAL, Phase::Draining).await {
                return;
            }
        }
    }
}
