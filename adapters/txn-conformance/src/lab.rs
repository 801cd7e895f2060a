//! What a case works with: a database that has its tables, a handle, and a view from outside.

use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use tokio::sync::Barrier;

use crate::Settings;
use crate::actor::{eventually, promptly, spawn};
use crate::dialect::Dialect;
use crate::erased::{AnyFixture, Db, Outsider};
use crate::scopes::one_connection;

const SCHEMA: &str = "CREATE TABLE item (id BIGINT PRIMARY KEY);
    CREATE TABLE account (id BIGINT PRIMARY KEY, cents BIGINT NOT NULL);
    CREATE TABLE probe (id BIGINT PRIMARY KEY);
    INSERT INTO account VALUES (1, 100), (2, 100)";

pub(crate) fn pool_of(pool_size: u32) -> Settings {
    Settings {
        pool_size,
        busy_timeout: None,
        cut: None,
        durable: false,
    }
}

pub(crate) struct Lab {
    pub dialect: Dialect,
    pub fixture: Arc<dyn AnyFixture>,
    /// A handle on a pool of three.
    pub db: Db,
    /// Never left in a transaction. A case that needs one opens another outsider.
    pub outside: Outsider,
    pools: Mutex<Vec<(Db, u32)>>,
}

impl Lab {
    pub async fn new(dialect: Dialect, fixture: Arc<dyn AnyFixture>) -> Lab {
        let outside = fixture.outsider().await;
        outside.run(SCHEMA).await.unwrap();
        let db = fixture.open(pool_of(3)).await;
        Lab {
            pools: Mutex::new(vec![(db.clone(), 3)]),
            dialect,
            fixture,
            db,
            outside,
        }
    }

    /// A handle on another pool, which is checked at the end too.
    pub async fn open(&self, settings: Settings) -> Db {
        let db = self.fixture.open(settings).await;
        (self.pools.lock().unwrap()).push((db.clone(), settings.pool_size));
        db
    }

    /// A second database of the same kind, which the case must destroy.
    pub async fn another(&self) -> Lab {
        Lab::new(self.dialect, self.fixture.another().await).await
    }

    /// An outsider that fails instead of waiting for a lock.
    pub async fn rival(&self) -> Outsider {
        let rival = self.fixture.outsider().await;
        rival.run(self.dialect.impatience()).await.unwrap();
        rival
    }

    /// The committed items.
    pub async fn committed(&self) -> Vec<i64> {
        self.outside.items().await.unwrap()
    }

    /// The committed balances of the two accounts.
    pub async fn balances(&self) -> Vec<i64> {
        let sql = "SELECT cents AS n FROM account ORDER BY id";
        self.outside.integers(sql).await.unwrap()
    }

    /// Puts the tables back as they began, for the next row of a table of situations.
    pub async fn reset(&self) {
        let sql = "DELETE FROM item; UPDATE account SET cents = 100";
        self.outside.run(sql).await.unwrap();
    }

    /// Ends a session from outside, and waits until it is gone.
    pub async fn kill(&self, session: i64) {
        let (kill, find) = self.dialect.pick_server(
            (
                format!("SELECT pg_terminate_backend({session})"),
                format!("SELECT count(*) AS n FROM pg_stat_activity WHERE pid = {session}"),
            ),
            (
                format!("KILL CONNECTION {session}"),
                format!(
                    "SELECT count(*) AS n FROM information_schema.processlist WHERE id = {session}"
                ),
            ),
        );
        self.outside.run(&kill).await.unwrap();
        self.until_zero("the killed session is gone", &find).await;
    }

    pub async fn until_locks_are_free(&self) {
        let (outside, sql) = (self.outside.clone(), self.dialect.wait_for_locks());
        let waiter = spawn(async move { outside.run(sql).await });
        promptly("the locks are free", waiter).await.unwrap();
    }

    /// Waits until the database neither runs a statement nor holds a lock for the case.
    pub async fn until_idle(&self) {
        self.until_locks_are_free().await;
        if self.dialect != Dialect::Sqlite {
            let busy = self.dialect.busy_sessions();
            self.until_zero("every session is idle", busy).await;
        }
    }

    async fn until_zero(&self, what: &str, count: &str) {
        let is_zero = || async { self.outside.integer(count).await.unwrap() == 0 };
        eventually(what, is_zero).await;
    }

    /// Takes all connections of each pool at once, and has each autocommit a row.
    pub async fn check_pools(&self) {
        self.until_idle().await;
        let pools = std::mem::take(&mut *self.pools.lock().unwrap());
        for (db, size) in pools {
            let db = db.unsandboxed().unwrap_or(db);
            let all_taken = Arc::new(Barrier::new(size as usize));
            // One at a time, because SQLite has one writer and some pools do not wait for it.
            let writing = Arc::new(tokio::sync::Mutex::new(()));
            let probes = (0..size).map(|id| {
                let (db, all_taken, writing) = (db.clone(), all_taken.clone(), writing.clone());
                spawn(one_connection(async move {
                    let turn = writing.lock().await;
                    let result = db.run(&format!("INSERT INTO probe VALUES ({id})")).await;
                    drop(turn);
                    all_taken.wait().await;
                    result
                }))
            });
            for probe in promptly("every connection is back", join_all(probes)).await {
                probe.expect("a pooled connection should take a write");
            }
            let seen = self.outside.integer("SELECT count(*) AS n FROM probe");
            let message = "a connection went back to its pool inside a transaction";
            assert_eq!(seen.await.unwrap(), i64::from(size), "{message}");
            self.outside.run("DELETE FROM probe").await.unwrap();
        }
    }
}
