//! Connections outside the pool, for work that cannot wait for one of the pool's: those may all be
//! held by the very statements that the work is to stop or set free.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use event_listener::Event;
use parking_lot::Mutex;
use txn_core::adapter::Alarm;

use super::detached::Detached;
use crate::dialect::{Effect, Fact, Row};
use crate::driver::Driver;
use crate::support::{Runtime, SqlError};

/// A blocking driver's call that was given up keeps its thread until the system ends it.
const MOST_STUCK_CALLS: usize = 32;
/// How soon an unused connection follows its pool in closing.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

type Idle<D> = Mutex<Option<(Detached<D>, Alarm)>>;

pub(crate) struct Spare<D: Driver> {
    driver: Arc<D>,
    /// Each connection holds a clone, so the count says how many are left.
    live: Arc<()>,
    capacity: usize,
    /// How long an unused connection stays open.
    linger: Duration,
    in_use: AtomicUsize,
    freed: Event,
    idle: Arc<Idle<D>>,
}

impl<D: Driver> Spare<D> {
    pub fn new(driver: &Arc<D>, capacity: usize, linger: Duration) -> Spare<D> {
        Spare {
            driver: Arc::clone(driver),
            live: Arc::default(),
            capacity,
            linger,
            in_use: AtomicUsize::new(0),
            freed: Event::new(),
            idle: Arc::default(),
        }
    }

    /// Runs `sql`, after `set_up` if the connection is new. It may run twice, and must leave no
    /// transaction open unless it fails. The caller sets the time limit.
    pub async fn run(&self, set_up: Option<&str>, sql: &str) -> Result<Vec<Row>, SqlError> {
        let _place = self.wait_for_place().await;
        if self.driver.is_closed() {
            self.hang_up();
            return Err(SqlError::client("its pool has been closed"));
        }
        let dialect = self.driver.dialect();
        loop {
            let kept = self.idle.lock().take();
            let is_fresh = kept.is_none();
            let connection = match kept {
                Some((connection, _)) => connection,
                None => self.connect(set_up).await?,
            };
            let (connection, result) = self.run_on(connection, sql).await;
            let Err(error) = &result else {
                // Against MySQL, MariaDB's C library misreads whatever follows a procedure's rows.
                if !(D::BLOCKING && sql.starts_with("CALL ")) {
                    self.keep(connection);
                }
                return result;
            };
            if dialect.effect(error) != Effect::Connection {
                let (connection, undone) = self.run_on(connection, "ROLLBACK").await;
                if (undone.err()).is_none_or(|it| dialect.says(&it, Fact::NothingToRollBack)) {
                    self.keep(connection);
                }
                return result;
            }
            // A kept connection may have gone stale, so its failure earns a fresh one.
            if is_fresh {
                return result;
            }
        }
    }

    /// Has the next call connect anew, which a balancer may send to another server.
    pub fn hang_up(&self) {
        let _closed = self.idle.lock().take();
    }

    async fn connect(&self, set_up: Option<&str>) -> Result<Detached<D>, SqlError> {
        if Arc::strong_count(&self.live) > self.capacity + MOST_STUCK_CALLS {
            return Err(SqlError::connection("earlier calls have had no answer"));
        }
        let mut unconnected = Detached::new(&self.driver, Runtime::current(D::BLOCKING), None);
        unconnected.token = Some(Arc::clone(&self.live));
        let connection = (unconnected.connect().await).map_err(|it| self.driver.describe(&it))?;
        let Some(set_up) = set_up else {
            return Ok(connection);
        };
        let (connection, result) = self.run_on(connection, set_up).await;
        result.map(|_| connection)
    }

    async fn run_on(
        &self,
        on: Detached<D>,
        sql: &str,
    ) -> (Detached<D>, Result<Vec<Row>, SqlError>) {
        let (connection, result) = on.run(sql).await;
        (connection, result.map_err(|it| self.driver.describe(&it)))
    }

    fn keep(&self, connection: Detached<D>) {
        let look = look_later(&self.idle, Instant::now() + self.linger);
        let _surplus = self.idle.lock().replace((connection, look));
    }

    async fn wait_for_place(&self) -> Place<'_, D> {
        let take = |used| (used < self.capacity).then_some(used + 1);
        loop {
            let freed = self.freed.listen();
            if (self.in_use)
                .fetch_update(Ordering::AcqRel, Ordering::Acquire, take)
                .is_ok()
            {
                return Place(self);
            }
            freed.await;
        }
    }
}

/// Closes the unused connection at `limit`, or when its pool closes.
fn look_later<D: Driver>(idle: &Arc<Idle<D>>, limit: Instant) -> Alarm {
    let idle = Arc::downgrade(idle);
    Alarm::at(limit.min(Instant::now() + LOOK_INTERVAL), move || {
        let Some(idle) = idle.upgrade() else {
            return;
        };
        let mut kept = idle.lock();
        match &mut *kept {
            Some((it, look)) if Instant::now() < limit && !it.driver.is_closed() => {
                *look = look_later(&idle, limit);
            }
            _ => *kept = None,
        }
    })
}

struct Place<'a, D: Driver>(&'a Spare<D>);

impl<D: Driver> Drop for Place<'_, D> {
    fn drop(&mut self) {
        self.0.in_use.fetch_sub(1, Ordering::AcqRel);
        self.0.freed.notify(usize::MAX);
    }
}
