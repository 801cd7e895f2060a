//! A throwaway database with the table `item`, a handle on it, and a connection that is not txn's.

use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::Pin;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use futures_util::FutureExt;
use tokio::time::{sleep, timeout};
use tokio_postgres::{Client, NoTls};
pub use txn_core::{ErrorKind, Mode, Scope};
use txn_test_servers::Kind;
pub use txn_tokio_postgres::{Db, Result};

use crate::fixtures::OnServer;

pub const NOTHING: [i64; 0] = [];
const WATCHDOG: Duration = Duration::from_secs(60);

pub struct Lab {
    pub url: String,
    /// On a pool of one connection.
    pub db: Db,
    pub outsider: Client,
}

/// Declares tests that each get a [`Lab`].
macro_rules! cases {
    ($(async fn $name:ident($lab:ident) $body:block)+) => {$(
        #[test]
        #[ignore = "needs PostgreSQL; run scripts/test"]
        fn $name() {
            crate::lab::run(|$lab| Box::pin(async move $body));
        }
    )+};
}
pub(crate) use cases;

pub fn run(case: fn(&Lab) -> Pin<Box<dyn Future<Output = ()> + '_>>) {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(2).enable_all().build().unwrap();
    let ended = runtime.block_on(async {
        let database = OnServer::create(Kind::Postgres).await;
        let lab = Lab::at(database.direct_url()).await;
        let ended = timeout(WATCHDOG, AssertUnwindSafe(case(&lab)).catch_unwind()).await;
        database.destroy().await;
        ended.expect("the case hangs")
    });
    ended.unwrap_or_else(|panic| resume_unwind(panic));
}

impl Lab {
    pub async fn at(url: &str) -> Lab {
        let lab = Lab {
            url: url.to_owned(),
            db: Db::new(pool(url, 1)),
            outsider: connect(url).await,
        };
        lab.run("CREATE TABLE item (id BIGINT PRIMARY KEY)").await;
        lab
    }

    pub async fn run(&self, sql: &str) {
        self.outsider.batch_execute(sql).await.unwrap();
    }

    pub async fn integers(&self, sql: &str) -> Vec<i64> {
        let rows = self.outsider.query(sql, &[]).await.unwrap();
        rows.iter().map(|row| row.get(0)).collect()
    }

    pub async fn committed(&self) -> Vec<i64> {
        self.integers("SELECT id FROM item ORDER BY id").await
    }

    /// Waits until that many of the database's sessions meet the condition.
    pub async fn until_sessions(&self, count: i64, condition: &str) {
        let sql = format!(
            "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND {condition}"
        );
        until(async || self.integers(&sql).await == [count]).await;
    }
}

pub async fn until(holds: impl AsyncFn() -> bool) {
    while !holds().await {
        sleep(Duration::from_millis(5)).await;
    }
}

pub fn pool(url: &str, size: usize) -> Pool {
    let manager = Manager::new(url.parse().unwrap(), NoTls);
    Pool::builder(manager).max_size(size).build().unwrap()
}

pub async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

pub async fn insert(db: &Db, id: i64) -> Result<()> {
    let inserted = db.execute("INSERT INTO item VALUES ($1)", &[&id]).await?;
    assert_eq!(inserted, 1);
    Ok(())
}

pub async fn required<T>(body: impl Future<Output = Result<T>>) -> Result<T> {
    Scope::default().run_async(Box::pin(body)).await
}

pub async fn nested<T>(body: impl Future<Output = Result<T>>) -> Result<T> {
    Scope::new(Mode::Nested).run_async(Box::pin(body)).await
}

pub fn decline() -> Result<()> {
    Err(txn_core::Error::new(ErrorKind::Resource, "declined").into())
}

#[track_caller]
pub fn assert_fails<T: Debug>(result: Result<T>, kind: ErrorKind, words: &str) {
    let error = result.unwrap_err();
    let found = txn_core::Error::find(&error).map(txn_core::Error::kind);
    assert_eq!(found, Some(kind), "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[track_caller]
pub fn assert_code<T: Debug>(result: Result<T>, code: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.code().map(|it| it.code()), Some(code), "{error}");
}
