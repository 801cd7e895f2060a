//! A throwaway database.

use tempfile::TempDir;
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Kind, shared_url, unique_name, with_database};

use crate::driver::dialect_of;
use crate::{Db, Driver};

/// It has the table `applied`, in which handlers note what they did, in order and with repeats.
pub struct Store {
    pub dialect: Dialect,
    pub url: String,
    /// A pool that nothing under test uses.
    pub outsider: Db,
    place: Place,
}

enum Place {
    Directory(#[expect(dead_code, reason = "removed when dropped")] TempDir),
    Server { url: String, database: String },
}

impl Store {
    pub async fn create(dialect: Dialect) -> Store {
        match dialect {
            Dialect::Postgres => Store::on(&shared_url(Kind::Postgres)).await,
            Dialect::MySql => Store::on(&shared_url(Kind::MySql)).await,
            _ => {
                let directory = tempfile::tempdir().unwrap();
                let path = directory.path().join("outbox.db");
                drop(txn_rusqlite::Db::open(&path).unwrap());
                let url = format!("sqlite:{}", path.display());
                Store::fill(url, Place::Directory(directory)).await
            }
        }
    }

    pub async fn on(server: &str) -> Store {
        let (url, database) = (server.to_owned(), unique_name("outbox"));
        administer(server, format!("CREATE DATABASE {database}")).await;
        let own = with_database(server, &database);
        Store::fill(own, Place::Server { url, database }).await
    }

    async fn fill(url: String, place: Place) -> Store {
        let (dialect, outsider) = (dialect_of(&url), Driver::Sqlx.open(&url, 2).await);
        let serial = match dialect {
            Dialect::Postgres => "BIGSERIAL",
            Dialect::MySql => "BIGINT AUTO_INCREMENT",
            _ => "INTEGER",
        };
        let table = format!("CREATE TABLE applied (place {serial} PRIMARY KEY, n BIGINT NOT NULL)");
        outsider.run(table).await.unwrap();
        Store {
            dialect,
            url,
            outsider,
            place,
        }
    }

    pub async fn applied(&self) -> Vec<i64> {
        (self
            .outsider
            .numbers("SELECT n FROM applied ORDER BY place"))
        .await
    }

    pub async fn messages(&self) -> i64 {
        self.outsider
            .numbers("SELECT COUNT(*) FROM txn_outbox")
            .await[0]
    }

    pub async fn destroy(self) {
        if let Place::Server { url, database } = self.place {
            let force = ["", " (FORCE)"][usize::from(self.dialect == Dialect::Postgres)];
            administer(&url, format!("DROP DATABASE {database}{force}")).await;
        }
    }
}

async fn administer(server: &str, sql: String) {
    let admin = Driver::Sqlx.open(server, 1).await.any_database();
    admin.run_aside(sql).await.unwrap();
}

/// Makes each `async fn(&World)` a test on each database.
#[macro_export]
#[expect(
    clippy::crate_in_macro_def,
    reason = "each test program has its own `World`"
)]
macro_rules! on_each_database {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use txn_sql::Dialect;

            async fn run(dialect: Dialect) {
                let world = crate::support::World::new($crate::Store::create(dialect).await).await;
                super::$test(&world).await;
                world.store.destroy().await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            async fn postgres() {
                run(Dialect::Postgres).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs MariaDB; run scripts/test"]
            async fn mysql() {
                run(Dialect::MySql).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                run(Dialect::Sqlite).await;
            }
        }
    )*};
}
