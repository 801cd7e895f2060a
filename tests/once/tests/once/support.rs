//! Keys on a throwaway database, and a function that uses them.

use std::time::{Duration, Instant};

use txn_core::{Error, transactional};
use txn_once::Keys;
use txn_outbox_tests::{Db, Driver, Store};

pub struct World {
    pub store: Store,
    pub db: Db,
    pub keys: Keys,
}

impl World {
    pub async fn new(store: Store) -> World {
        let db = Driver::Sqlx.open(&store.url, 6).await;
        World::on(store, db).await
    }

    pub async fn on(store: Store, db: Db) -> World {
        let keys = Keys::new("payments", &db);
        keys.create_tables().await.unwrap();
        World { store, db, keys }
    }

    /// Gives the `n` of the first call with that key.
    #[transactional(once = self.keys.of(key))]
    pub async fn pay(&self, key: &str, n: i64) -> Result<i64, Error> {
        self.apply(n).await
    }

    pub async fn apply(&self, n: i64) -> Result<i64, Error> {
        let insert = format!("INSERT INTO applied (n) VALUES ({n})");
        self.db.run(insert).await.map(|()| n)
    }

    pub async fn stored(&self) -> i64 {
        self.store
            .outsider
            .numbers("SELECT COUNT(*) FROM txn_once")
            .await[0]
    }

    /// What has committed: the numbers applied, and how many keys.
    pub async fn seen(&self) -> (Vec<i64>, i64) {
        (self.store.applied().await, self.stored().await)
    }

    pub async fn clear(&self) {
        for table in ["applied", "txn_once"] {
            self.store
                .outsider
                .run(format!("DELETE FROM {table}"))
                .await
                .unwrap();
        }
    }
}

pub async fn until(is_met: impl AsyncFn() -> bool) {
    let started = Instant::now();
    while !is_met().await {
        assert!(started.elapsed().as_secs() < 90, "it never happened");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// A URL with which `driver` cannot go around the proxy.
pub fn through(proxy: &txn_test_servers::Proxy, driver: Driver) -> String {
    match proxy.url().split_once("?ssl-mode") {
        Some((url, _)) if driver == Driver::DieselAsync => format!("{url}?prefer_socket=false"),
        _ => proxy.url(),
    }
}
