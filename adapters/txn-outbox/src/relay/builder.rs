//! Choosing a relay's handlers and settings.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use txn_core::adapter::default_timeout;
use txn_core::{Error, Isolation, Mode, Scope};
use txn_sql::library::{Call, check_name, misuse};

use super::Relay;
use super::settings::{Handle, Handler, LARGEST_BATCH, Settings};
use super::shared::Shared;
use crate::message::{Message, NAME_LIMIT};
use crate::outbox::Outbox;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(300);
/// The relay's own statements may take as long as its lease, within these bounds.
const OWN_LIMITS: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(30)];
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
                timeout: default_timeout().unwrap_or(DEFAULT_TIMEOUT),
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
        self,
        handler: impl Fn(M) -> F + Send + Sync + 'static,
    ) -> RelayBuilder
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let decode = |bodies: &[&str]| serde_json::from_str(bodies.first().unwrap_or(&""));
        self.add(M::NAME, None, decoding(decode, handler))
    }

    /// Handles up to `most` messages of type `M` in one transaction, on a thread. `most` is from 1 to
    /// 1,000. A batch has what is ready, with each key's messages in order, and never waits to fill.
    ///
    /// One that fails is split and run again, so that only the message at fault spends an attempt.
    /// [`Delivery::batch`](crate::Delivery::batch) has each message's id and headers.
    pub fn on_batch<M: Message, E: Display>(
        mut self,
        most: usize,
        handler: impl Fn(Vec<M>) -> Result<(), E> + Send + Sync + 'static,
    ) -> RelayBuilder {
        self.settings.has_sync_handler = true;
        self.on_batch_async(most, move |all| {
            ready(handler(all).map_err(|it| format!("{it:#}")))
        })
    }

    /// [`on_batch`](Self::on_batch) for an async handler.
    pub fn on_batch_async<M: Message, E: Display, F>(
        self,
        most: usize,
        handler: impl Fn(Vec<M>) -> F + Send + Sync + 'static,
    ) -> RelayBuilder
    where
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        let decode = |bodies: &[&str]| bodies.iter().map(|it| serde_json::from_str(it)).collect();
        self.add(M::NAME, Some(most), decoding(decode, handler))
    }

    fn add(mut self, name: &'static str, batch: Option<usize>, handle: Handle) -> RelayBuilder {
        let earlier = self
            .settings
            .handlers
            .insert(name, Handler { handle, batch });
        self.repeated_name = self.repeated_name.or(earlier.map(|_| name));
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

    /// Fails an attempt that takes longer. The default is the process's, or else 5 minutes.
    pub fn timeout(mut self, limit: Duration) -> RelayBuilder {
        self.settings.timeout = limit;
        self
    }

    /// Makes the tables if they are missing, and starts the relay.
    pub fn start(self) -> Call<Relay> {
        Call::new(&self.outbox.runtime.clone(), async move {
            let shared = Arc::new(self.build().await?);
            shared.spawn(false, Arc::clone(&shared).dispatch());
            // Its connections would be outside the sandbox.
            if shared.sandbox.is_none() {
                Arc::clone(&shared).start_keeper();
            }
            shared.spawn(false, Arc::clone(&shared).watch_backlog());
            Ok(Relay(shared))
        })
    }

    /// For tests, in place of [`start`](Self::start). Makes an attempt at each waiting message in the
    /// calling task, one at a time and whatever its back-off, and at those that the handlers send.
    /// Scheduled ones wait until they are due.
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
        let mut table = self.outbox.create().await?;
        table.try_out().await?;
        table.sql.time_limit = self.settings.lease.clamp(OWN_LIMITS[0], OWN_LIMITS[1]);
        Ok(Shared::new(&self.outbox, table, self.settings))
    }

    fn check(&self) -> Result<(), Error> {
        let settings = &self.settings;

        for name in settings.handlers.keys() {
            check_name("the name of a message", name, NAME_LIMIT)?;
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
                (settings.handlers.values().filter_map(|it| it.batch))
                    .any(|it| !(1..=LARGEST_BATCH).contains(&it)),
                "a batch must be from 1 to 1,000 messages",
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

fn decoding<T: 'static, E: Display, F>(
    decode: fn(&[&str]) -> serde_json::Result<T>,
    handler: impl Fn(T) -> F + Send + Sync + 'static,
) -> Handle
where
    F: Future<Output = Result<(), E>> + Send + 'static,
{
    Box::new(move |bodies| {
        let handling = decode(bodies).map(&handler);
        Box::pin(async move {
            let handling = handling.map_err(|it| format!("the body cannot be decoded: {it}"))?;
            handling.await.map_err(|it| format!("{it:#}"))
        })
    })
}

impl std::fmt::Debug for RelayBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RelayBuilder")
            .field("outbox", &self.outbox)
            .field("handlers", &self.settings.handlers.keys())
            .finish_non_exhaustive()
    }
}
