//! A driver's pool, with what all sessions on it share.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use txn_core::adapter::report;
use txn_core::participant::Resource;
use txn_core::{Error, ErrorKind, Transaction, TransactionId};

use super::caller::Caller;
use super::extras::Extras;
use super::lock_waits::Waits;
use super::sandboxes::Sandboxes;
use super::server::Server;
use super::spare::Spare;
use crate::dialect::{Dialect, Effect, Layout, Mark, Row};
use crate::driver::Driver;
use crate::support::{CLEANUP_LIMIT, Runtime, SqlError, error, within};

/// Long enough for the next look at a statement that has just turned slow.
const SPARE_LINGER: Duration = Duration::from_millis(400);

pub(crate) struct Pool<D: Driver> {
    pub driver: Arc<D>,
    pub dialect: Dialect,
    pub resource: Resource,
    pub location: String,
    pub server: Arc<Server>,
    /// The suspended transactions that hold a connection, and how many of their callees wait.
    stalled: Mutex<HashMap<TransactionId, usize>>,
    /// One connection is enough, and cannot flood the server.
    spare: Spare<D>,
    /// The last look at the server's locks, shared so that many watchers cost one query.
    last_waits: Mutex<Option<Arc<Waits>>>,
    has_reported: AtomicBool,
    /// The runtime that was current when it was made.
    pub made_on: Runtime,
    /// Known once a coordinator has set the database up.
    pub layout: OnceLock<Arc<Layout>>,
    /// A coordinator has found that it cannot prepare.
    pub lacks_xa: AtomicBool,
    pub extras: Extras,
    /// The run of the server that was last searched for leftovers.
    pub(super) last_server: AtomicU64,
    /// While it is a replica that is down, when it was last asked.
    pub(super) down_at: Mutex<Option<Instant>>,
    /// It has been seen to lead to a server that can write.
    pub(super) has_led_to_primary: AtomicBool,
    pub sandboxes: Sandboxes,
}

impl<D: Driver> Pool<D> {
    pub fn new(driver: D) -> Pool<D> {
        let (dialect, location) = (driver.dialect(), driver.location());
        let label = match driver.name() {
            Some(name) => format!("{dialect} database `{name}` at {location}"),
            None => format!("{dialect} database {location}"),
        };
        let driver = Arc::new(driver);
        Pool {
            spare: Spare::new(&driver, 1, SPARE_LINGER),
            driver,
            dialect,
            resource: Resource::new(label),
            server: Server::at(&location),
            location,
            stalled: Mutex::default(),
            last_waits: Mutex::default(),
            has_reported: AtomicBool::new(false),
            made_on: Runtime::current(D::BLOCKING),
            layout: OnceLock::new(),
            lacks_xa: AtomicBool::new(false),
            extras: Extras::new(),
            last_server: AtomicU64::new(0),
            down_at: Mutex::default(),
            has_led_to_primary: AtomicBool::new(false),
            sandboxes: Sandboxes::default(),
        }
    }

    /// Takes a connection, unless waiting for one could never end. A blocking driver gives up `by` then.
    pub async fn acquire(
        &self,
        caller: &Caller,
        by: Option<Instant>,
    ) -> Result<D::Connection, D::Error> {
        let _stall = self.stall(caller).map_err(D::wrap)?;
        let transaction = caller.transaction.as_ref();
        let deadline = (transaction.and_then(Transaction::deadline).into_iter())
            .chain(by)
            .min();
        let Some((transaction, limit)) =
            transaction.and_then(|it| Some((it, it.lock_wait_limit()?)))
        else {
            return self.driver.acquire(deadline).await;
        };
        // Two full pools can deadlock across databases just as two locks can.
        let given_up = Instant::now().checked_add(limit);
        let deadline = given_up.into_iter().chain(deadline).min();
        let has_given_up = || given_up.is_some_and(|at| Instant::now() >= at);
        match within(limit, self.driver.acquire(deadline)).await {
            Some(result) if result.is_ok() || !has_given_up() => result,
            _ => {
                let error = error::conflict(format!(
                    "no connection to {} came free in time",
                    self.resource
                ));
                transaction.abort(error.clone());
                Err(D::wrap(error))
            }
        }
    }

    fn stall(&self, caller: &Caller) -> Result<Option<Stall<'_>>, Error> {
        let mut held = self.server.summaries_of(&caller.suspended);
        held.retain(|it| it.pool == self.resource);
        let (Some(nearest), Some(capacity)) = (held.last(), self.driver.capacity()) else {
            return Ok(None);
        };
        let mut stalled = self.stalled.lock();
        let added = held
            .iter()
            .filter(|it| !stalled.contains_key(&it.transaction));
        if stalled.len() + added.count() >= capacity {
            let message = format!(
                "{} needs a second connection to {} while {} is suspended, but all {capacity} of \
                 the pool's connections are held by suspended transactions; make the pool larger \
                 than the number of concurrent callers, or give `requires_new` and `suppress` \
                 work a pool of its own",
                caller.scope.unwrap_or(nearest.root),
                self.resource,
                nearest.root,
            );
            return Err(Error::new(ErrorKind::PoolExhausted, message));
        }
        let ids: Vec<_> = held.iter().map(|it| it.transaction).collect();
        ids.iter()
            .for_each(|&id| *stalled.entry(id).or_default() += 1);
        Ok(Some(Stall(&self.stalled, ids)))
    }

    /// Runs `sql` on the connection outside the pool, within the clean-up limit.
    pub async fn ask(&self, sql: &str) -> Result<Vec<Row>, SqlError> {
        let answer = within(CLEANUP_LIMIT, self.spare.run(None, sql)).await;
        answer.unwrap_or_else(|| Err(SqlError::connection("no answer came")))
    }

    /// Fails if the server cannot be reached, however busy the pool is.
    pub async fn ping(&self) -> Result<(), SqlError> {
        self.ask("SELECT 'up'").await.map(drop)
    }

    /// Whether the connection outside the pool leads to the server that has `mark`.
    pub async fn finds(&self, mark: Mark) -> bool {
        self.look_for(mark).await.unwrap_or(false)
    }

    /// [`finds`](Self::finds) on the way to a signal, whose failure the application should hear of.
    pub async fn finds_in(&self, limit: Duration, mark: Mark) -> bool {
        let found = within(limit, self.look_for(mark)).await;
        let found = found.unwrap_or_else(|| Err(SqlError::connection("no answer came")));
        (found.inspect_err(|error| self.report_failed_signal(error))).unwrap_or(false)
    }

    async fn look_for(&self, mark: Mark) -> Result<bool, SqlError> {
        let Some(server) = self.dialect.server() else {
            return Ok(false);
        };
        let is_found = !self.ask(&server.find(mark)).await?.is_empty();
        if !is_found {
            self.spare.hang_up();
        }
        Ok(is_found)
    }

    /// Only a pool's first is reported: the cause is in the set-up, and would repeat for each call.
    pub fn report_failed_signal(&self, cause: &SqlError) {
        if !self.driver.is_closed() && !self.has_reported.swap(true, Ordering::AcqRel) {
            let message = format!(
                "could not stop a statement on {} through a connection outside the pool, so such \
                 statements are left to the server's time limit or have their connection closed; \
                 leave room for one more connection",
                self.resource
            );
            report(&error::failed(&message, cause.clone()));
        }
    }

    /// Without the right to see locks this is empty, and the server's own timeout has to end a wait.
    pub async fn lock_waits(&self) -> Arc<Waits> {
        if let Some(recent) = self.last_waits.lock().clone().filter(|it| it.is_recent()) {
            return recent;
        }
        let (mut asked, mut rows) = (Instant::now(), Vec::new());
        for sql in self.dialect.server().map_or(&[][..], |it| it.lock_waits()) {
            asked = Instant::now();
            if let Ok(found) = self.ask(sql).await {
                rows = found;
                break;
            }
        }
        let waits = Arc::new(Waits::read(asked, &rows));
        *self.last_waits.lock() = Some(Arc::clone(&waits));
        waits
    }

    /// Whether `error` may be the server's refusal of an extra.
    pub fn may_have_refused(&self, error: &D::Error) -> bool {
        Error::find(error).is_none() && self.dialect.may_be_refusal(&self.driver.describe(error))
    }

    /// Whether `error` leaves its connection unusable.
    pub fn broke(&self, error: &D::Error) -> bool {
        self.dialect.effect(&self.driver.describe(error)) == Effect::Connection
    }
}

/// Counts suspended transactions as stalled while their callee waits for a connection.
struct Stall<'a>(&'a Mutex<HashMap<TransactionId, usize>>, Vec<TransactionId>);

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        let mut stalled = self.0.lock();
        for id in &self.1 {
            if let Some(waiters) = stalled.remove(id).filter(|&waiters| waiters > 1) {
                stalled.insert(*id, waiters - 1);
            }
        }
    }
}
