//! A service's database, of either kind. An application would name just one.

use anyhow::Result;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{Pool, Postgres, Sqlite, query_scalar};
use txn_once::Keys;
use txn_outbox::Outbox;

#[derive(Clone)]
pub enum Db {
    Sqlite(txn_sqlx::Db<Sqlite>),
    Postgres(txn_sqlx::Db<Postgres>),
}

macro_rules! either {
    ($handle:expr, $db:ident => $work:expr) => {
        match $handle {
            Db::Sqlite($db) => $work,
            Db::Postgres($db) => $work,
        }
    };
}

impl Db {
    /// `{id}` in the table's statement stands for a key that counts up.
    pub async fn open(url: &str, table: &str) -> Result<Db> {
        let (db, id) = if url.starts_with("sqlite:") {
            let options = url.parse::<SqliteConnectOptions>()?.create_if_missing(true);
            let pool = Pool::connect_with(options.journal_mode(SqliteJournalMode::Wal)).await?;
            (Db::Sqlite(txn_sqlx::Db::new(pool)), "INTEGER PRIMARY KEY")
        } else {
            (
                Db::Postgres(txn_sqlx::Db::connect(url).await?),
                "BIGSERIAL PRIMARY KEY",
            )
        };
        let table = sqlx::AssertSqlSafe(table.replace("{id}", id));
        either!(&db, it => _ = sqlx::query(table).execute(it).await?);
        Ok(db)
    }

    /// Runs a statement that gives one column.
    pub async fn numbers(&self, sql: &'static str, values: &[i64]) -> Result<Vec<i64>> {
        Ok(
            either!(self, db => values.iter().fold(query_scalar(sql), |it, value| it.bind(value)).fetch_all(db).await?),
        )
    }

    pub fn keys(&self, name: &str) -> Keys {
        either!(self, db => Keys::new(name, db))
    }

    pub fn outbox(&self, name: &str) -> Outbox {
        either!(self, db => Outbox::new(name, db))
    }
}
