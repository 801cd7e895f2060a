//! Taking messages from the table: those that the search finds, and those of dead relays.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use txn_core::observer::AttemptOutcome;
use txn_core::{Error, ErrorKind};

use super::hand::{Room, Task};
use super::search::Search;
use super::shared::{Shared, Trouble};
use crate::table::{Claim, Release};

impl Shared {
    /// Claims what the search finds next. Gives how many it found, and how many of those it got.
    pub(super) async fn claim_next(
        &self,
        search: &mut Search,
        room: &Room,
    ) -> Result<(usize, usize), Error> {
        let mut choice = search.step(&self.table, &self.settings, room).await?;
        let found = choice.rows.len();
        if choice.may_hide {
            self.table.hold_back(&mut choice.rows).await?;
        }
        if choice.rows.is_empty() {
            return Ok((found, 0));
        }
        // Only before a claim, so that an idle relay writes nothing.
        self.renew_after(self.settings.lease / 5).await?;
        let claims = self.table.claim(self.id, &choice.rows, room.bytes).await?;
        let batches = BTreeMap::from_iter(
            choice
                .rows
                .iter()
                .filter_map(|it| Some((it.id, self.settings.batch_for(it)?))),
        );
        let (got, catch_up, queued) = (claims.len(), self.catch_up(), Instant::now());
        let hand = &mut self.state.lock().hand;
        for claim in claims {
            hand.add(Task {
                batch: batches.get(&claim.row()).copied().unwrap_or(1),
                claim: Arc::new(claim),
                catch_up: catch_up.clone(),
                queued,
            });
        }
        Ok((found, got))
    }

    /// Frees the claims of dead relays, and those of our own whose end we failed to record.
    pub(super) async fn take_over(&self, room: &Room) -> Result<(), Error> {
        let mut groups = BTreeMap::<_, Vec<Claim>>::new();
        for claim in self.table.doubtful_claims(self.id).await? {
            let parks = claim.is_suspect && claim.delivery.attempt >= self.settings.max_attempts;
            if claim.relay != self.id || !room.held.contains(&claim.row()) {
                groups.entry((claim.relay, parks)).or_default().push(claim);
            }
        }
        for ((relay, parks), claims) in groups {
            for claims in claims.chunks(1024) {
                let ids = Vec::from_iter(claims.iter().map(Claim::row));
                let freed = self
                    .table
                    .release(relay, &ids, Release::Lost { parks })
                    .await?;
                for claim in claims.iter().filter(|it| freed.contains(&it.row())) {
                    match parks {
                        true => self
                            .observe_parked(claim, "its relay died at each of the last attempts"),
                        false => self.observe(claim, AttemptOutcome::Lost),
                    }
                }
            }
        }
        Ok(())
    }

    pub(super) async fn tidy(&self) {
        // A test has no dead relays, and would lock their rows until it ends.
        if self.sandbox.is_none()
            && let Err(cause) = self.run_script(self.table.forgetting(self.id), false).await
        {
            self.report(Trouble::Relay, "could not delete old leases", cause);
        }
    }

    pub(super) async fn run_waiting(&self) -> Result<usize, Error> {
        while self.table.line_up(true).await? {}
        let (mut handled, mut failure) = (0, None);
        let (mut search, mut is_fruitful) = (Search::default(), true);
        loop {
            if !search.has_more(&self.state.lock().hand) {
                if !std::mem::take(&mut is_fruitful) {
                    break;
                }
                search = Search::default();
                search.has_news = true;
            }
            let room = self.state.lock().hand.room(self.settings.concurrency);
            is_fruitful |= self.claim_next(&mut search, &room).await?.1 > 0;
            while let Some((ticket, tasks)) = { self.state.lock().hand.start_next() } {
                let result = self.attempt(ticket, &tasks).await;
                match (&result, &tasks[..]) {
                    (Ok(()), _) => handled += tasks.len(),
                    (Err(cause), [task, rest @ ..])
                        if rest.is_empty() || cause.kind() == ErrorKind::InDoubt =>
                    {
                        let what = format!(
                            "`{}` {} was not handled",
                            task.claim.name, task.claim.delivery.id
                        );
                        failure.get_or_insert_with(|| {
                            Error::with_cause(cause.kind(), &what, cause.clone())
                        });
                    }
                    _ => {}
                }
                self.conclude(ticket, tasks, &result).await;
            }
        }
        self.tidy().await;
        failure.map_or(Ok(handled), Err)
    }
}
