//! Recording how a call has ended, and telling observers.

use std::time::Duration;

use txn_core::adapter::{is_observed, observe_attempt, report};
use txn_core::observer::AttemptOutcome;
use txn_core::{Error, ErrorKind};

use super::hand::{Task, rows_of};
use super::shared::{Phase, Shared, Trouble};
use crate::table::{Claim, Release};

/// Between tries at storing a failure. After the last, a takeover counts the claim as lost.
const PAUSES: [u64; 6] = [0, 50, 500, 2000, 5000, 10_000];

impl Shared {
    /// Ends the call with `ticket`, unless it has been given up. Says whether it had not.
    pub(super) async fn conclude(
        &self,
        ticket: u64,
        tasks: Vec<Task>,
        result: &Result<(), Error>,
    ) -> bool {
        let followers = {
            let hand = &mut self.state.lock().hand;
            match result {
                _ if !hand.running.contains_key(&ticket) => return false,
                Ok(()) => Vec::new(),
                // Whether to run them again is for the table to say.
                Err(failure) if tasks.len() == 1 || failure.kind() == ErrorKind::InDoubt => {
                    hand.take_followers(&tasks)
                }
                Err(_) => {
                    hand.running.remove(&ticket);
                    hand.split(tasks);
                    return true;
                }
            }
        };
        self.release(&followers, Release::Unused).await;
        match (result, &tasks[..]) {
            (Ok(()), _) => {
                (tasks.iter()).for_each(|it| self.observe(&it.claim, AttemptOutcome::Handled))
            }
            (Err(failure), [task]) => self.record_failure(&task.claim, failure).await,
            (Err(_), _) => self.release(&tasks, Release::Lost { parks: false }).await,
        }

        let mut state = self.state.lock();
        let is_ours = state.hand.running.remove(&ticket).is_some();
        state.hand.forget(&followers);
        state.hand.forget(if is_ours { &tasks } else { &[] });
        // The next suspect, or what was given back, lies behind the cursor.
        if result.is_err() || tasks.iter().any(|it| it.claim.is_suspect) {
            state.lap_within(Duration::ZERO);
        }
        is_ours
    }

    /// What it fails to release is taken over later.
    pub(super) async fn release(&self, tasks: &[Task], how: Release<'_>) {
        if let Err(cause) = self.table.release(self.id, &rows_of(tasks), how).await {
            self.report(Trouble::Relay, "could not give messages back", cause);
        }
    }

    async fn record_failure(&self, claim: &Claim, failure: &Error) {
        let pause = match self.state.lock().phase {
            Phase::Running | Phase::Draining => self.settings.pause_after(claim.delivery.attempt),
            Phase::Dropped | Phase::Stopped => Some(Duration::ZERO),
        };
        let reason = format!("{failure:#}");
        let mut released = Ok(Vec::new());
        for (tries, wait) in PAUSES.into_iter().enumerate() {
            // The text may be the very thing that the database refuses.
            let text = match &released {
                Err(cause) if tries >= 2 => {
                    let cause = format!("{cause}").replace(|it: char| !it.is_ascii(), "?");
                    &format!("its handler failed, and the reason could not be stored: {cause}")
                }
                _ => &reason,
            };
            released = self
                .table
                .release(self.id, &[claim.row()], Release::Failed(text, pause))
                .await;
            if released.is_ok()
                || !self
                    .pause(Duration::from_millis(wait), Phase::Draining)
                    .await
            {
                break;
            }
        }
        if released.as_ref().is_ok_and(|it| !it.is_empty()) && pause.is_none() {
            return self.observe_parked(claim, &reason);
        }
        self.observe(claim, AttemptOutcome::Failed);
        let what = format!("failed to handle `{}` {}", claim.name, claim.delivery.id);
        self.report(Trouble::Handler, &what, failure.clone());
        if let Err(cause) = released {
            self.report(Trouble::Relay, "could not record a failure", cause);
        }
    }

    pub(super) fn observe(&self, claim: &Claim, outcome: AttemptOutcome) {
        if is_observed() {
            let (id, attempt) = (claim.delivery.id.to_string(), claim.delivery.attempt);
            observe_attempt(&self.table.name, &claim.name, &id, attempt, outcome);
        }
    }

    pub(super) fn observe_parked(&self, claim: &Claim, reason: &str) {
        self.observe(claim, AttemptOutcome::Parked);
        let (name, id, attempt, outbox) = (
            &claim.name,
            claim.delivery.id,
            claim.delivery.attempt,
            &self.table.name,
        );
        let message = format!(
            "`{name}` {id} of outbox `{outbox}` is parked after attempt {attempt}; fix the cause and \
             run `txn outbox retry`, or `discard` it: {reason}"
        );
        report(&Error::new(ErrorKind::Aborted, message));
    }
}
