//! A driver's pool, with what all sessions on it share.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use txn_core::adapter::{report, sleep};
use txn_core::participant::Resource;
use txn_core::{Error, Transaction, TransactionId};

use super::extras::Extras;
use super::lock_waits::Waits;
use super::sandboxes::Sandboxes;
use super::spare::Spare;
use crate::dialect::{Dialect, Effect, Layout, Mark, Place, Row};
use crate::driver::{About, Driver, Outcome};
use crate::support::{CLEANUP_LIMIT, Runtime, SqlError, error, until, within};

/// Long enough for the next look at a statement that has just turned slow.
const SPARE_LINGER: Duration = Duration::from_millis(400);

pub(crate) struct Pool<D: Driver> {
    pub driver: Arc<D>,
    pub dialect: Dialect,
    pub resource: Resource,
    pub about: About,
    /// Equal for all pools on one server or file.
    pub server: u64,
    /// For each callee that waits for a connection, its suspended callers that hold one.
    stalled: Mutex<Vec<Weak<[TransactionId]>>>,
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
    /// Its owner says when they are rolled back.
    pub belongs_to_a_tool: AtomicBool,
    /// While it is a replica that is down, when it was last asked.
    pub(super) down_at: Mutex<Option<Instant>>,
    /// It has been seen to lead to a server that can write.
    pub has_led_to_primary: AtomicBool,
    pub sandboxes: Sandboxes,
    /// By library and by the schema that was asked for.
    pub places: Mutex<BTreeMap<(&'static str, Option<String>), KnownPlace>>,
}

/// Where a library's tables are, once they have been found.
pub(crate) type KnownPlace = Arc<OnceLock<Arc<Place>>>;

impl<D: Driver> Pool<D> {
    pub fn new(driver: D) -> Pool<D> {
        let (about, driver) = (driver.about(), Arc::new(driver));
        let (dialect, location) = (about.dialect, &about.location);
        let label = match &about.name {
            Some(name) => format!("{dialect} database `{name}` at {location}"),
            None => format!("{dialect} database {location}"),
        };
        Pool {
            spare: Spare::new(&driver, dialect, 1, SPARE_LINGER),
            driver,
            dialect,
            resource: Resource::new(label),
            server: BuildHasherDefault::<DefaultHasher>::new().hash_one(location),
            about,
            stalled: Mutex::default(),
            last_waits: Mutex::default(),
            has_reported: AtomicBool::new(false),
            made_on: Runtime::current(D::BLOCKING),
            layout: OnceLock::new(),
            lacks_xa: AtomicBool::new(false),
            extras: Extras::default(),
            last_server: AtomicU64::new(0),
            belongs_to_a_tool: AtomicBool::new(false),
            down_at: Mutex::default(),
            has_led_to_primary: AtomicBool::new(false),
            sandboxes: Sandboxes::default(),
            places: Mutex::default(),
        }
    }

    /// Takes a connection. A blocking driver gives up `by` then.
    pub async fn acquire(
        &self,
        transaction: Option<&Transaction>,
        by: Option<Instant>,
    ) -> Outcome<D, D::Connection> {
        let limit = transaction.and_then(Transaction::lock_wait_limit);
        let given_up = limit.and_then(|it| Instant::now().checked_add(it));
        let deadlines = [transaction.and_then(Transaction::deadline), by, given_up];
        let acquire = self.driver.acquire(deadlines.into_iter().flatten().min());
        // Two full pools can deadlock across databases just as two locks can.
        let too_long = async {
            match limit {
                Some(limit) => sleep(limit).await,
                None => std::future::pending().await,
            }
        };
        match until(too_long, acquire).await {
            Some(it) if it.is_ok() || given_up.is_none_or(|at| Instant::now() < at) => it,
            _ => {
                let cause = format!("no connection to {} came free in time", self.resource);
                let error = error::conflict(cause);
                transaction.inspect(|it| it.abort(error.clone()));
                Err(D::wrap(error))
            }
        }
    }

    /// Counts `callers` as stalled while the result is kept, unless such transactions would then
    /// hold every connection, and so wait for ever.
    pub fn stall(&self, callers: Arc<[TransactionId]>) -> Option<Arc<[TransactionId]>> {
        let mut stalled = self.stalled.lock();
        stalled.retain(|it| it.strong_count() > 0);
        let mut all = HashSet::<_>::from_iter(callers.to_vec());
        let others = stalled.iter().filter_map(Weak::upgrade);
        all.extend(others.flat_map(|it| it.to_vec()));
        let is_full = (1..=all.len()).contains(&self.driver.capacity());
        stalled.extend((!is_full).then(|| Arc::downgrade(&callers)));
        (!is_full).then_some(callers)
    }

    /// Runs `sql` on the connection outside the pool, within the clean-up limit.
    pub async fn ask(&self, sql: &str) -> Result<Vec<Row>, SqlError> {
        self.ask_in(CLEANUP_LIMIT, sql).await
    }

    pub async fn ask_in(&self, limit: Duration, sql: &str) -> Result<Vec<Row>, SqlError> {
        let answer = within(limit, self.spare.run(None, sql)).await;
        answer.unwrap_or_else(|| Err(SqlError::connection("no answer came")))
    }

    /// Fails if the server cannot be reached, however busy the pool is.
    pub async fn ping(&self) -> Result<(), SqlError> {
        self.ask("SELECT 'up'").await.map(drop)
    }

    /// Whether the connection outside the pool leads to the server that has `mark`.
    pub async fn finds(&self, limit: Duration, mark: Mark) -> Result<bool, SqlError> {
        let Some(server) = self.dialect.server() else {
            return Ok(false);
        };
        let is_found = !self.ask_in(limit, &server.find(mark)).await?.is_empty();
        if !is_found {
            self.spare.hang_up();
        }
        Ok(is_found)
    }

    /// Only a pool's first is reported: the cause is in the set-up, and would repeat for each call.
    pub fn report_failed_signal(&self, cause: &SqlError) {
        if self.driver.capacity() > 0 && !self.has_reported.swap(true, Ordering::AcqRel) {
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
        let queries = self.dialect.server().map(|it| it.has().lock_waits);
        for sql in queries.unwrap_or_default() {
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
        Error::find(error).is_none() && self.dialect.may_be_refusal(&D::describe(error))
    }

    /// Whether `error` leaves its connection unusable.
    pub fn broke(&self, error: &D::Error) -> bool {
        self.dialect.effect(&D::describe(error)) == Effect::Connection
    }
}
