//! Driver connections that go through none of the code under test.

use std::sync::Mutex;

use sqlx::{AssertSqlSafe, Connection, MySqlConnection, PgConnection, Row, raw_sql};
use tokio::runtime::{Builder, Runtime};

use crate::process::PATIENCE;
use crate::{Engine, Site};

pub(crate) enum Plain {
    Postgres(PgConnection, Runtime),
    MariaDb(MySqlConnection, Runtime),
    Sqlite(rusqlite::Connection),
}

/// Connecting to PostgreSQL costs more than all else that an audit does.
static KEPT: Mutex<Vec<(String, Plain)>> = Mutex::new(Vec::new());

impl Plain {
    /// Lends a connection that is kept for the next caller, and replaced if its server has died.
    pub fn with<R>(site: &Site, work: impl FnOnce(&mut Plain) -> R) -> R {
        let mut kept = KEPT.lock().unwrap();
        let place = kept.iter().position(|it| it.0 == site.address);
        let found = place.map(|place| kept.swap_remove(place).1);
        drop(kept);
        let alive = found.and_then(|mut it| it.try_run("SELECT 1").is_none().then_some(it));
        let mut plain = alive.unwrap_or_else(|| Plain::open(site));
        let result = work(&mut plain);
        // An open SQLite connection would spare the next process the recovery of the log.
        if site.engine.can_prepare() {
            KEPT.lock().unwrap().push((site.address.clone(), plain));
        }
        result
    }

    /// A wait for a lock fails in the end, so a lock that was left is a failure and not a hang.
    pub fn open(site: &Site) -> Plain {
        let runtime = || Builder::new_current_thread().enable_all().build().unwrap();
        let seconds = PATIENCE.as_secs();
        let (mut plain, limit) = match site.engine {
            Engine::Postgres => {
                let runtime = runtime();
                let connection = runtime.block_on(PgConnection::connect(&site.address));
                (
                    Plain::Postgres(connection.unwrap(), runtime),
                    format!("SET lock_timeout = '{seconds}s'"),
                )
            }
            Engine::MariaDb => {
                let runtime = runtime();
                let connection = runtime.block_on(MySqlConnection::connect(&site.address));
                let limit = format!(
                    "SET innodb_lock_wait_timeout = {seconds}, lock_wait_timeout = {seconds}"
                );
                (Plain::MariaDb(connection.unwrap(), runtime), limit)
            }
            Engine::SqlxSqlite | Engine::Rusqlite => (
                Plain::Sqlite(rusqlite::Connection::open(&site.address).unwrap()),
                format!("PRAGMA busy_timeout = {seconds}000"),
            ),
        };
        plain.run(&limit);
        plain
    }

    pub fn run(&mut self, sql: &str) {
        assert_eq!(self.try_run(sql), None, "{sql}");
    }

    /// Gives the error, if any.
    pub fn try_run(&mut self, sql: &str) -> Option<String> {
        let script = raw_sql(AssertSqlSafe(sql));
        match self {
            Plain::Postgres(it, runtime) => runtime
                .block_on(script.execute(it))
                .err()
                .map(|it| it.to_string()),
            Plain::MariaDb(it, runtime) => runtime
                .block_on(script.execute(it))
                .err()
                .map(|it| it.to_string()),
            Plain::Sqlite(it) => it.execute_batch(sql).err().map(|it| it.to_string()),
        }
    }

    /// The last column of each row, which must be text.
    pub fn texts(&mut self, sql: &str) -> Vec<String> {
        let query = raw_sql(AssertSqlSafe(sql));
        match self {
            Plain::Postgres(it, runtime) => {
                let rows = runtime.block_on(query.fetch_all(it)).expect(sql);
                rows.iter().map(|row| row.get(row.len() - 1)).collect()
            }
            Plain::MariaDb(it, runtime) => {
                let rows = runtime.block_on(query.fetch_all(it)).expect(sql);
                rows.iter()
                    .map(|row| row.get_unchecked(row.len() - 1))
                    .collect()
            }
            Plain::Sqlite(it) => {
                let mut statement = it.prepare(sql).expect(sql);
                let last = statement.column_count() - 1;
                let rows = statement.query_map([], |row| row.get(last)).expect(sql);
                rows.map(Result::unwrap).collect()
            }
        }
    }

    pub fn numbers<const N: usize>(&mut self, columns: [&str; N], table: &str) -> Vec<[i64; N]> {
        let rows = self.texts(&format!(
            "SELECT concat_ws(' ', {}) FROM {table}",
            columns.join(", ")
        ));
        let read = |row: &String| {
            let numbers: Vec<i64> = row.split(' ').map(|it| it.parse().unwrap()).collect();
            numbers.try_into().unwrap()
        };
        rows.iter().map(read).collect()
    }
}
