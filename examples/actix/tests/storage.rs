//! A fresh database for each test, and a view of it that does not go through txn.

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use txn_test_servers::{Kind, shared_url, unique_name, with_database};

use crate::{Db, SCHEMA};

#[derive(Debug, Default, PartialEq)]
pub struct Rows {
    pub subscribers: i64,
    pub issues: i64,
    pub deliveries: i64,
    pub keys: i64,
}

pub struct Storage(String);

impl Storage {
    pub async fn new() -> Storage {
        let storage = Storage(unique_name("newsletter"));
        let create = format!("CREATE DATABASE {}", storage.0);
        run(&shared_url(Kind::Postgres), &create).await;
        storage.run(SCHEMA).await;
        storage
    }

    pub fn open(&self) -> Db {
        crate::open(&self.url()).unwrap()
    }

    pub async fn run(&self, sql: &str) {
        run(&self.url(), sql).await;
    }

    /// Drops the database, and gives the rows that a second connection saw in it.
    pub async fn remove(self) -> Rows {
        let sql = "SELECT (SELECT count(*) FROM subscriber), (SELECT count(*) FROM issue),
                          (SELECT count(*) FROM delivery), (SELECT count(*) FROM idempotency)";
        let mut second = PgConnection::connect(&self.url()).await.unwrap();
        let counts = sqlx::query_as(sql).fetch_one(&mut second).await;
        let (subscribers, issues, deliveries, keys) = counts.unwrap();
        let drop = format!("DROP DATABASE {} WITH (FORCE)", self.0);
        run(&shared_url(Kind::Postgres), &drop).await;
        Rows {
            subscribers,
            issues,
            deliveries,
            keys,
        }
    }

    fn url(&self) -> String {
        with_database(&shared_url(Kind::Postgres), &self.0)
    }
}

async fn run(url: &str, sql: &str) {
    let mut connection = PgConnection::connect(url).await.unwrap();
    let script = sqlx::raw_sql(AssertSqlSafe(sql));
    script.execute(&mut connection).await.unwrap();
}
