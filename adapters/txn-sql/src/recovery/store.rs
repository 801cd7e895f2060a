//! The coordinator's own connections to a database. They are not from the pool, whose connections
//! may all be waiting for the very locks that recovery is to free.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use parking_lot::Mutex;
use txn_core::adapter::block_on;

use super::set_up::{NOT_A_PRIMARY, set_up};
use crate::database::Database;
use crate::dialect::{Fact, Layout, Row};
use crate::driver::Driver;
use crate::pool::{Pool, Spare};
use crate::support::{Runtime, SqlError, within};

/// Longer than SQLite's usual wait for its write lock.
const CALL_LIMIT: Duration = Duration::from_secs(10);
/// So that a recovery pass which waits for a lock does not hold up the commits that have a question.
const CONNECTIONS: usize = 4;
/// Longer than the usual pause between two passes.
const LINGER: Duration = Duration::from_secs(3);

/// Drivers give no code for these.
const WRONG_SETTING: [&str; 4] = [
    "configuration",
    "certificate",
    "password",
    "does not support",
];

pub(super) struct Store<D: Driver> {
    pub database: Database<D>,
    pub pool: Arc<Pool<D>>,
    /// The receipts of the branches that MySQL is hiding, so that each is reported once.
    pub hidden: Mutex<HashSet<u64>>,
    /// What lists its branches, if the usual query cannot be sent.
    pub listing: OnceLock<&'static str>,
    runtime: Runtime,
    spare: Arc<Spare<D>>,
}

impl<D: Driver> Store<D> {
    pub fn new(database: &Database<D>) -> Store<D> {
        let pool = database.primary();
        Store {
            database: database.clone(),
            pool: Arc::clone(pool),
            hidden: Mutex::default(),
            listing: OnceLock::new(),
            runtime: pool.made_on.unless_in_another(),
            spare: Arc::new(Spare::new(&pool.driver, pool.dialect, CONNECTIONS, LINGER)),
        }
    }

    /// A server that refuses the login or its security is up, and setting it up will say what is wrong.
    pub fn check_is_up(&self) -> Result<(), SqlError> {
        let (pool, dialect) = (Arc::clone(&self.pool), self.pool.dialect);
        if !dialect.is_server() {
            return Ok(());
        }
        let is_up =
            |it: &SqlError| dialect.says(it, Fact::WrongLogin) || it.mentions(&WRONG_SETTING);
        let failure = self.wait(async move { pool.ping().await }).err();
        failure.filter(|it| !is_up(it)).map_or(Ok(()), Err)
    }

    /// The database's layout, read through the pool so that the application's own session set-up
    /// applies.
    pub fn layout(&self) -> Result<Arc<Layout>, SqlError> {
        if let Some(layout) = self.pool.layout.get() {
            return Ok(Arc::clone(layout));
        }
        let pool = Arc::clone(&self.pool);
        let layout = self.wait(async move { set_up(&pool).await })?;
        Ok(self.pool.layout.get_or_init(|| Arc::new(layout)).clone())
    }

    /// Runs `sql` and gives its rows. It may run twice, and must leave no transaction open unless
    /// it fails.
    pub fn run(&self, sql: impl Into<String>) -> Result<Vec<Row>, SqlError> {
        let (spare, layout, sql) = (Arc::clone(&self.spare), self.layout()?, sql.into());
        self.wait(async move { spare.run(layout.session_set_up.as_deref(), &sql).await })
    }

    /// Runs `statements` in a transaction that is as durable as the application's.
    pub fn run_committed(&self, statements: &str) -> Result<(), SqlError> {
        let begin = self.pool.dialect.quirks().begin_recovery;
        self.run(format!("{begin};{statements};COMMIT")).map(drop)
    }

    /// Runs `statements` in a transaction that is rolled back.
    pub fn try_out(&self, statements: &str) -> Result<(), SqlError> {
        let begin = self.pool.dialect.quirks().begin_recovery;
        self.run(format!("{begin};{statements};ROLLBACK")).map(drop)
    }

    /// Waits until a failover could not take back what has been read. PostgreSQL shows a commit
    /// whose wait for the standby was cut short, but a later commit waits for all before it. While
    /// one such wait is stuck, its lock keeps others from piling up.
    pub fn await_replication(&self) -> Result<(), SqlError> {
        match self.pool.dialect.server() {
            Some(server) if server.has().shows_unreplicated_commits => {
                self.run_committed(&server.touch_marker(&*self.layout()?, 0))
            }
            _ => Ok(()),
        }
    }

    /// Runs `ask`, which must not be answered by a replica, whose view may lag.
    pub fn on_primary<T>(&self, ask: impl FnOnce() -> Result<T, SqlError>) -> Result<T, SqlError> {
        self.check_primary()?;
        let answer = ask()?;
        // The connection may have been replaced in between.
        self.check_primary().map(|()| answer)
    }

    pub fn ask_primary(&self, sql: impl Into<String>) -> Result<Vec<Row>, SqlError> {
        self.on_primary(|| self.run(sql))
    }

    fn check_primary(&self) -> Result<(), SqlError> {
        match self.pool.dialect.server() {
            Some(server) if !self.run(server.has().is_replica)?.is_empty() => {
                // The same address may lead to the new primary by now.
                self.spare.hang_up();
                Err(SqlError::client(NOT_A_PRIMARY))
            }
            _ => Ok(()),
        }
    }

    fn wait<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, SqlError>> + Send + 'static,
    ) -> Result<T, SqlError> {
        let answer = if D::BLOCKING {
            block_on(within(CALL_LIMIT, work))
        } else {
            let (sender, answer) = mpsc::channel();
            self.runtime.spawn(async move {
                let _no_longer_wanted = sender.send(within(CALL_LIMIT, work).await);
            });
            // The second limit is for a runtime that is blocked or gone.
            let answer = answer.recv_timeout(CALL_LIMIT + Duration::from_secs(1));
            answer.ok().flatten()
        };
        let silence =
            "no answer came within 10 s; check the server, and that the async runtime is running";
        answer.unwrap_or_else(|| Err(SqlError::connection(silence)))
    }
}
