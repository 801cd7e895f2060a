//! A connection that txn knows nothing of.

use std::sync::{Arc, mpsc};

use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, Row, SqliteConnection};
use tokio::sync::Mutex;

use super::via::RUNTIME;

/// It blocks, so it can be used from a sync or an async body.
#[derive(Clone)]
pub struct Plain(Arc<Mutex<Raw>>);

enum Raw {
    Postgres(PgConnection),
    MariaDb(MySqlConnection),
    Sqlite(SqliteConnection),
}

impl Plain {
    pub fn connect(url: &str) -> Plain {
        let url = url.to_owned();
        let raw = wait(async move {
            match url.split(':').next() {
                Some("mysql") => MySqlConnection::connect(&url).await.map(Raw::MariaDb),
                Some("sqlite") => SqliteConnection::connect(&url).await.map(Raw::Sqlite),
                _ => PgConnection::connect(&url).await.map(Raw::Postgres),
            }
        });
        Plain(Arc::new(Mutex::new(raw.unwrap())))
    }

    /// The first column of every row, with null as an empty text.
    pub fn try_run(&self, sql: &str) -> sqlx::Result<Vec<String>> {
        self.try_column(sql, 0)
    }

    #[track_caller]
    pub fn column(&self, sql: &str, column: usize) -> Vec<String> {
        self.try_column(sql, column).unwrap()
    }

    fn try_column(&self, sql: &str, column: usize) -> sqlx::Result<Vec<String>> {
        let (raw, sql) = (Arc::clone(&self.0), sql.to_owned());
        macro_rules! texts {
            ($connection:expr) => {{
                let rows = sqlx::raw_sql(AssertSqlSafe(sql))
                    .fetch_all($connection)
                    .await?;
                let texts = rows
                    .iter()
                    .map(|row| row.try_get_unchecked::<Option<String>, _>(column));
                Ok(texts
                    .map(|text| text.ok().flatten().unwrap_or_default())
                    .collect())
            }};
        }
        wait(async move {
            match &mut *raw.lock().await {
                Raw::Postgres(connection) => texts!(connection),
                Raw::MariaDb(connection) => texts!(connection),
                Raw::Sqlite(connection) => texts!(connection),
            }
        })
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> Vec<String> {
        match self.try_run(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}: {error}"),
        }
    }

    #[track_caller]
    pub fn numbers(&self, sql: &str) -> Vec<i64> {
        self.run(sql).iter().map(|it| it.parse().unwrap()).collect()
    }
}

fn wait<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let (sender, answer) = mpsc::channel();
    RUNTIME.spawn(async move { drop(sender.send(work.await)) });
    answer.recv().unwrap()
}
