//! One attempt at one message, and its record.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use txn_core::adapter::{observe_attempt, provide_async, report};
use txn_core::observer::AttemptOutcome;
use txn_core::{Error, ErrorKind, Transaction};

use super::shared::{CatchUp, Phase, Settings, Shared, Trouble, unless};
use crate::message::Delivery;
use crate::table::{Claim, Release};

/// Conflicts between handlers are no sign of an outage, so the first few cost no attempt.
const CONFLICT_RETRIES: u32 = 5;

impl Shared {
    /// Runs the handler, and records how that ended.
    pub(super) async fn attempt(&self, claim: &Claim, catch_up: CatchUp) -> Result<(), Error> {
        let result = self.handle(claim, catch_up).await;
        match &result {
            Ok(()) => self.observe(claim, AttemptOutcome::Handled),
            Err(failure) => self.record_failure(claim, failure).await,
        }
        result
    }

    /// Runs the handler in a transaction that also removes the message.
    async fn handle(&self, claim: &Claim, catch_up: CatchUp) -> Result<(), Error> {
        let laggards = self.unless_dropped(catch_up).await?;
        let has_committed = Arc::new(AtomicBool::new(false));
        let body = || async {
            self.table.database.reserve().await?;
            self.call_handler(claim).await?;
            // Last, so that a handler holds no connection or lock before its own first statement.
            self.table.remove(claim).await?;
            laggards.check(&Transaction::require()?)?;
            let has_committed = Arc::clone(&has_committed);
            txn_core::after_commit(move || has_committed.store(true, Ordering::Relaxed));
            Ok::<_, Error>(())
        };
        let delivery = Delivery {
            id: claim.id,
            attempt: claim.attempt,
        };
        let scope = self.settings.scope.retry(CONFLICT_RETRIES);
        match provide_async(delivery, scope.run_async(body)).await {
            _ if has_committed.load(Ordering::Relaxed) => Ok(()),
            Ok(()) => Err(Error::new(
                ErrorKind::Aborted,
                "the handler called `set_abort`",
            )),
            failure => failure,
        }
    }

    async fn unless_dropped<W: Future>(&self, work: W) -> Result<W::Output, Error> {
        let dropped = self.until(|it| it.phase >= Phase::Dropped);
        let reason = || {
            Error::new(
                ErrorKind::Aborted,
                "the relay was dropped while the handler ran",
            )
        };
        unless(dropped, work).await.ok_or_else(reason)
    }

    async fn call_handler(&self, claim: &Claim) -> Result<(), Error> {
        let handling = async {
            match self.settings.handlers.get(claim.name.as_str()) {
                Some(handler) => handler(&claim.body).await,
                None => Err("the relay has no handler for it".to_owned()),
            }
        };
        let reason = match self
            .unless_dropped(AssertUnwindSafe(handling).catch_unwind())
            .await?
        {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(reason)) => reason,
            Err(panic) => {
                let text = (panic.downcast_ref::<&str>().copied())
                    .or_else(|| panic.downcast_ref::<String>().map(String::as_str));
                format!("the handler panicked: {}", text.unwrap_or("no message"))
            }
        };
        Err(Error::new(ErrorKind::Aborted, reason))
    }

    async fn record_failure(&self, claim: &Claim, failure: &Error) {
        let pause = match self.state.lock().phase {
            Phase::Running | Phase::Draining => self.settings.pause_after(claim.attempt),
            Phase::Dropped | Phase::Stopped => Some(Duration::ZERO),
        };
        let reason = format!("{failure:#}");
        let released = (self.table.release(claim, Release::Failed(&reason, pause))).await;
        if matches!(released, Ok(true)) && pause.is_none() {
            return self.observe_parked(claim, &reason);
        }
        self.observe(claim, AttemptOutcome::Failed);
        let what = format!("failed to handle `{}` {}", claim.name, claim.id);
        self.report(Trouble::OfHandler, &what, failure.clone());
        // The next poll finds the claim, and counts it as lost.
        if let Err(cause) = released {
            self.report(Trouble::OfRelay, "could not record a failure", cause);
        }
    }

    pub(super) fn observe(&self, claim: &Claim, outcome: AttemptOutcome) {
        observe_attempt(
            &self.table.name,
            &claim.name,
            claim.id,
            claim.attempt,
            outcome,
        );
    }

    pub(super) fn observe_parked(&self, claim: &Claim, reason: &str) {
        self.observe(claim, AttemptOutcome::Parked);
        let (name, id, attempt, outbox) = (&claim.name, claim.id, claim.attempt, &self.table.name);
        let message = format!(
            "`{name}` {id} of outbox `{outbox}` is parked after attempt {attempt}; fix the cause and \
             call `Outbox::retry`, or `discard` it: {reason}"
        );
        report(&Error::new(ErrorKind::Aborted, message));
    }
}

impl Settings {
    /// `None` after the last attempt.
    fn pause_after(&self, attempt: u32) -> Option<Duration> {
        let factor = 2_u32.saturating_pow(attempt.saturating_sub(1));
        let pause = self.first_pause.saturating_mul(factor);
        (attempt < self.max_attempts).then(|| pause.min(self.longest_pause))
    }
}
