//! One call of a handler, in the transaction that also removes its messages.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use futures_util::FutureExt;
use txn_core::adapter::provide_async;
use txn_core::{Error, ErrorKind, Transaction};
use txn_sql::library::unless;

use super::hand::Task;
use super::settings::Handler;
use super::shared::{Phase, Shared};
use crate::message::Deliveries;

/// Conflicts between handlers are no sign of an outage, so the first few cost no attempt.
const CONFLICT_RETRIES: u32 = 5;

impl Shared {
    pub(super) async fn attempt(&self, ticket: u64, tasks: &[Task]) -> Result<(), Error> {
        let found =
            (tasks.first()).and_then(|it| self.settings.handlers.get_key_value(&*it.claim.name));
        let (_name, handler) = found.ok_or_else(|| aborted("the relay has no handler for it"))?;
        let mut laggards = Vec::new();
        for task in tasks {
            laggards.push(self.unless_dropped(task.catch_up.clone()).await?);
        }
        let claims = Vec::from_iter(tasks.iter().map(|it| Arc::clone(&it.claim)));
        let has_committed = Arc::new(AtomicBool::new(false));
        let body = || async {
            (self.state.lock().hand.running.get_mut(&ticket).into_iter())
                .for_each(|it| it.since = Instant::now());
            self.table.sql.database.reserve().await?;
            self.call(handler, tasks).await?;
            // Last, so that a handler holds no connection or lock before its own first statement.
            self.table.remove(self.id, &claims).await?;
            let transaction = Transaction::require()?;
            laggards.iter().try_for_each(|it| it.check(&transaction))?;
            let has_committed = Arc::clone(&has_committed);
            txn_core::after_commit(move || has_committed.store(true, Ordering::Relaxed));
            Ok::<_, Error>(())
        };
        let deliveries = Deliveries {
            all: claims.iter().map(|it| it.delivery.clone()).collect(),
            is_batch: handler.batch.is_some(),
        };
        let scope = self.settings.scope.timeout(self.settings.timeout);
        let work = provide_async(
            deliveries.clone(),
            scope.retry(CONFLICT_RETRIES).run_async(body),
        );
        #[cfg(feature = "opentelemetry")]
        let work = crate::trace::follow(_name, &deliveries.all, work);
        match work.await {
            _ if has_committed.load(Ordering::Relaxed) => Ok(()),
            Ok(()) => Err(aborted("the handler called `set_abort`")),
            failure => failure,
        }
    }

    async fn call(&self, handler: &Handler, tasks: &[Task]) -> Result<(), Error> {
        let bodies = Vec::from_iter(tasks.iter().map(|it| &*it.claim.body));
        let handling = AssertUnwindSafe(async { (handler.handle)(&bodies).await });
        match self.unless_dropped(handling.catch_unwind()).await? {
            Ok(result) => result.map_err(aborted),
            Err(panic) => {
                let text = (panic.downcast_ref::<&str>().copied())
                    .or_else(|| panic.downcast_ref::<String>().map(String::as_str));
                Err(aborted(format!(
                    "the handler panicked: {}",
                    text.unwrap_or("no message")
                )))
            }
        }
    }

    async fn unless_dropped<W: Future>(&self, work: W) -> Result<W::Output, Error> {
        let output = unless(self.reaches(Phase::Dropped), work).await;
        output.ok_or_else(|| aborted("the relay was dropped while the handler ran"))
    }
}

fn aborted(reason: impl Into<String>) -> Error {
    Error::new(ErrorKind::Aborted, reason)
}
