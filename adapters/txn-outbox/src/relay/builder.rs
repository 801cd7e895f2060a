//! Choosing a relay's handlers and settings.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use txn_core::{Error, Isolation, Mode, Scope};

use super::Relay;
use super::shared::{Settings, Shared};
use crate::call::Call;
use crate::message::{Message, NAME_LIMIT, check, misuse};
use crate::outbox::Outbox;

const MOST_HANDLERS: usize = 1000;
const MOST_ATTEMPTS: u32 = 1_000_000;
const LONGEST_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

/// A relay that has not started. [`Outbox::relay`] gives one.
#[must_use = "a relay does nothing until `start` is called"]
pub struct RelayBuilder {
    outbox: Outbox,
    settings: Settings,
    repeated_name: Option<&'static str>,
}

impl Outbox {
    /// Begins to set up a relay. Any number of them may run, in any number of processes.
    #[track_caller]
    pub fn relay(&self) -> RelayBuilder {
        RelayBuilder {
            outbox: self.clone(),
            repeated_name: None,
            settings: Settings {
                handlers: BTreeMap::new(),
                has_sync_handler: false,
                scope: Scope::new(Mode::Required),
                concurrency: 8,
                max_attempts: 20,
                first_pause: Duration::from_secs(1),
                longest_pause: Duration::from_secs(600),
                poll_interval: Duration::from_secs(1),
                lease: Duration::from_secs(10),
            },
        }
    }
}

impl RelayBuilder {
    /// Handles messages of type `M`, on a thread. The handler is the root of a transaction, and its
    /// error or panic is a failed attempt.
    pub fn on<M: Message, E: Display>(
        mut self,
        handler: impl Fn(M) -> Result<(), E> + Send + Sync + 'static,
    ) -> RelayBuilder {
        self.settings.has_sync_handler = true;
        self.on_async(move |message| ready(handler(message).map_err(|it| format!("{it:#}"))))
    }

    /// [`on`](Self::on) for an async handler.
    pub fn on_async<M: Message, E: Display, F>(
        mut self,
        handler: impl Fn(M) -> F + Send + Sync + 'static,
    ) -> RelayBuilder
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let earlier = self.settings.handlers.insert(
            M::NAME,
            Box::new(move |body| {
                let handling = serde_json::from_str(body).map(&handler);
                Box::pin(async move {
                    let handling =
                        handling.map_err(|it| format!("the body cannot be decoded: {it}"))?;
                    handling.await.map_err(|it| format!("{it:#}"))
                })
            }),
        );
        self.repeated_name = self.repeated_name.or(earlier.map(|_| M::NAME));
        self
    }

    /// How many handlers may run at once, from 1 to 1,000. The default is 8.
    pub fn concurrency(mut self, handlers: usize) -> RelayBuilder {
        self.settings.concurrency = handlers;
        self
    }

    /// How many attempts a message gets before it is parked. The default is 20.
    pub fn max_attempts(mut self, attempts: u32) -> RelayBuilder {
        self.settings.max_attempts = attempts;
        self
    }

    /// The pause after a message's first failure, which doubles with each up to `longest`. The
    /// defaults are 1 s and 10 minutes.
    pub fn back_off(mut self, first: Duration, longest: Duration) -> RelayBuilder {
        (self.settings.first_pause, self.settings.longest_pause) = (first, longest);
        self
    }

    /// How often it looks for messages that other processes sent, or that are due again. The
    /// default is 1 s.
    pub fn poll_interval(mut self, interval: Duration) -> RelayBuilder {
        self.settings.poll_interval = interval;
        self
    }

    /// How long its claims outlast it if it dies. The default is 10 s. Handlers may take longer.
    pub fn lease(mut self, lease: Duration) -> RelayBuilder {
        self.settings.lease = lease;
        self
    }

    /// The level of the handlers' transactions, in place of the process's default.
    pub fn isolation(mut self, isolation: Isolation) -> RelayBuilder {
        self.settings.scope = self.settings.scope.isolation(isolation);
        self
    }

    /// Fails an attempt that takes longer, in place of the process's default timeout.
    pub fn timeout(mut self, limit: Duration) -> RelayBuilder {
        self.settings.scope = self.settings.scope.timeout(limit);
        self
    }

    /// Makes the tables if they are missing, and starts the relay.
    pub fn start(self) -> Call<Relay> {
        Call::new(&self.outbox.runtime.clone(), async move {
            let shared = Arc::new(self.build().await?);
            shared.spawn(false, Arc::clone(&shared).dispatch());
            shared.spawn(false, Arc::clone(&shared).keep_claims());
            shared.spawn(false, Arc::clone(&shared).watch_backlog());
            Ok(Relay(shared))
        })
    }

    /// For tests, in place of [`start`](Self::start). Makes an attempt at each waiting message in the
    /// calling task, one at a time and whatever its back-off, and at those that the handlers send.
    /// Gives how many were handled, or else the first failure.
    pub fn run_waiting(self) -> Call<usize> {
        Call::new(&self.outbox.runtime.clone(), async move {
            let shared = self.build().await?;
            // Inside a transaction, the handlers would join it.
            let run = Scope::new(Mode::Never).run_async(shared.run_waiting());
            match &shared.sandbox {
                Some(sandbox) => sandbox.enter_async(run).await,
                None => run.await,
            }
        })
    }

    async fn build(self) -> Result<Shared, Error> {
        self.check()?;
        self.outbox.table.create().await?;
        Ok(Shared::new(&self.outbox, self.settings))
    }

    fn check(&self) -> Result<(), Error> {
        let settings = &self.settings;
        self.outbox.check_name()?;
        for name in settings.handlers.keys() {
            check("the name of a message", name, NAME_LIMIT)?;
        }
        if let Some(name) = self.repeated_name {
            return Err(misuse(format!(
                "a relay has two handlers for `{name}`; give each message type its own `NAME`, and \
                 one handler"
            )));
        }
        let is_time = |it| (Duration::from_millis(1)..=LONGEST_TIME).contains(&it);
        let faults = [
            (
                settings.handlers.is_empty(),
                "a relay has no handler; add one with `on` or `on_async`",
            ),
            (
                !(1..=MOST_HANDLERS).contains(&settings.concurrency),
                "`concurrency` must be from 1 to 1,000",
            ),
            (
                !(1..=MOST_ATTEMPTS).contains(&settings.max_attempts),
                "`max_attempts` must be from 1 to 1,000,000",
            ),
            (
                !is_time(settings.poll_interval),
                "`poll_interval` must be from 1 ms to a year",
            ),
            (
                !is_time(settings.lease),
                "`lease` must be from 1 ms to a year",
            ),
            (
                settings.longest_pause > LONGEST_TIME,
                "`back_off` must be at most a year",
            ),
        ];
        let fault = faults.into_iter().find(|(applies, _)| *applies);
        fault.map_or(Ok(()), |(_, message)| Err(misuse(message)))
    }
}

impl std::fmt::Debug for RelayBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RelayBuilder")
            .field("outbox", &self.outbox)
            .field("handlers", &self.settings.handlers.keys())
            .finish_non_exhaustive()
    }
}
