//! Connections outside the pool, for work that cannot wait for one of the pool's: those may all be
//! held by the very statements that the work is to stop or set free.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use txn_core::adapter::Alarm;

use super::detached::Detached;
use crate::dialect::{Dialect, Effect, Fact, Row};
use crate::driver::Driver;
use crate::support::{Runtime, SqlError, unblock};

/// A blocking driver's call that was given up keeps its thread until the system ends it.
const MOST_STUCK_CALLS: usize = 32;
/// How soon an unused connection follows its pool in closing.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

type Idle<D> = Mutex<Option<(Detached<D>, Alarm)>>;

pub(crate) struct Spare<D: Driver> {
    driver: Arc<D>,
    dialect: Dialect,
    /// Each connection holds a clone, so the count says how many are left.
    live: Arc<()>,
    /// One for each connection that may be in use.
    places: Vec<AsyncMutex<()>>,
    /// How long an unused connection stays open.
    linger: Duration,
    idle: Arc<Idle<D>>,
}

impl<D: Driver> Spare<D> {
    pub fn new(driver: &Arc<D>, dialect: Dialect, capacity: usize, linger: Duration) -> Spare<D> {
        Spare {
            driver: Arc::clone(driver),
            dialect,
            live: Arc::default(),
            places: Vec::from_iter((0..capacity).map(|_| AsyncMutex::new(()))),
            linger,
            idle: Arc::default(),
        }
    }

    /// Runs `sql`, after `set_up` if the connection is new. It may run twice, and must leave no
    /// transaction open unless it fails. The caller sets the time limit.
    pub async fn run(&self, set_up: Option<&str>, sql: &str) -> Result<Vec<Row>, SqlError> {
        let _place = select_all(self.places.iter().map(AsyncMutex::lock)).await.0;
        if self.driver.capacity() == 0 {
            self.hang_up();
            return Err(SqlError::client("its pool has been closed"));
        }
        loop {
            let kept = self.idle.lock().take();
            let is_fresh = kept.is_none();
            let mut connection = match kept {
                Some((connection, _)) => connection,
                None => self.connect(set_up).await?,
            };
            let result = self.run_on(&mut connection, sql).await;
            let is_sound = match &result {
                // Against MySQL, MariaDB's C library misreads whatever follows a procedure's rows.
                Ok(_) => !(D::BLOCKING && sql.starts_with("CALL ")),
                Err(error) if self.dialect.effect(error) != Effect::Connection => {
                    let failure = self.run_on(&mut connection, "ROLLBACK").await.err();
                    failure.is_none_or(|it| self.dialect.says(&it, Fact::NothingToRollBack))
                }
                Err(_) if is_fresh => false,
                // A kept connection may have gone stale, so its failure earns a fresh one.
                Err(_) => continue,
            };
            if is_sound {
                let look = look_later(&self.driver, &self.idle, Instant::now() + self.linger);
                let _surplus = self.idle.lock().replace((connection, look));
            }
            return result;
        }
    }

    /// Has the next call connect anew, which a balancer may send to another server.
    pub fn hang_up(&self) {
        let _closed = self.idle.lock().take();
    }

    async fn connect(&self, set_up: Option<&str>) -> Result<Detached<D>, SqlError> {
        if Arc::strong_count(&self.live) > self.places.len() + MOST_STUCK_CALLS {
            return Err(SqlError::connection("earlier calls have had no answer"));
        }
        let mut fresh = Detached::new(None, &Runtime::current(D::BLOCKING));
        fresh.token = Some(Arc::clone(&self.live));
        let driver = Arc::clone(&self.driver);
        let connect = async move {
            fresh.connection = Some(driver.connect_aside().await?);
            Ok(fresh)
        };
        let connected = match self.needs_a_thread() {
            true => unblock(connect).await,
            false => connect.await,
        };
        let mut connection = connected.map_err(|it| D::describe(&it))?;
        if let Some(set_up) = set_up {
            self.run_on(&mut connection, set_up).await?;
        }
        Ok(connection)
    }

    async fn run_on(&self, on: &mut Detached<D>, sql: &str) -> Result<Vec<Row>, SqlError> {
        let result = match self.needs_a_thread() {
            true => on.run_on_a_thread(sql).await,
            false => on.run(sql).await,
        };
        result.map_err(|it| D::describe(&it))
    }

    fn needs_a_thread(&self) -> bool {
        D::BLOCKING && self.dialect.is_server()
    }
}

/// Closes the unused connection at `limit`, or when its pool closes.
fn look_later<D: Driver>(driver: &Arc<D>, idle: &Arc<Idle<D>>, limit: Instant) -> Alarm {
    let (driver, idle) = (Arc::downgrade(driver), Arc::downgrade(idle));
    Alarm::at(limit.min(Instant::now() + LOOK_INTERVAL), move || {
        let Some((driver, idle)) = driver.upgrade().zip(idle.upgrade()) else {
            return;
        };
        match &mut *idle.lock() {
            Some((_, look)) if Instant::now() < limit && driver.capacity() > 0 => {
                *look = look_later(&driver, &idle, limit);
            }
            kept => *kept = None,
        }
    })
}
