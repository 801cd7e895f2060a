//! Throwaway databases, each with a table of counters.

use std::fmt;
use std::fs::File;
use std::io::{Seek, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use sqlx::{AssertSqlSafe, Connection, Row};
use tempfile::TempDir;
use tokio::runtime::Handle;
use txn_test_servers::{Kind, Server, with_database};

use super::proxy::Proxy;

/// The most clients, and the size of every pool.
pub const CLIENTS: i32 = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Engine {
    Postgres,
    MariaDb,
    Sqlite,
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Engine::Postgres => "PostgreSQL",
            Engine::MariaDb => "MariaDB",
            Engine::Sqlite => "SQLite",
        })
    }
}

/// Whether a server's commit waits for the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Syncs {
    On,
    Off,
}

/// SQLite's setting belongs to the connection, so each side must run this on its own.
pub const SQLITE_WITHOUT_SYNCS: &str = "PRAGMA synchronous = OFF";

pub struct Store {
    pub engine: Engine,
    /// Where the sides connect.
    pub url: String,
    /// Where the checks connect, past any proxy.
    direct_url: String,
    _proxy: Option<Proxy>,
    _server: Option<Server>,
    _directory: Option<TempDir>,
}

impl Store {
    /// A server's default level is read committed.
    pub fn start(engine: Engine, syncs: Syncs) -> Store {
        let (fsync, flush_log, no_sync) = match syncs {
            Syncs::On => ("on", "1", "OFF"),
            Syncs::Off => ("off", "2", "ON"),
        };
        let (mut server, mut directory) = (None, None);
        let url = match engine {
            Engine::Postgres => {
                let started = Server::start_with(Kind::Postgres, &[("fsync", fsync)]);
                server.insert(started).url()
            }
            Engine::MariaDb => {
                let settings = [
                    ("innodb_flush_log_at_trx_commit", flush_log),
                    ("debug_no_sync", no_sync),
                    ("transaction_isolation", "READ-COMMITTED"),
                ];
                server
                    .insert(Server::start_with(Kind::MySql, &settings))
                    .url()
            }
            Engine::Sqlite => {
                let path = directory
                    .insert(tempfile::tempdir().unwrap())
                    .path()
                    .join("bench.db");
                File::create(&path).unwrap();
                format!("sqlite://{}", path.display())
            }
        };
        let store = Store {
            _server: server,
            _directory: directory,
            ..Store::at(engine, url)
        };
        let (query, expected): (_, &[_]) = match engine {
            Engine::Postgres => (
                "SHOW fsync; SHOW synchronous_commit; SHOW transaction_isolation",
                &[fsync, "on", "read committed"],
            ),
            Engine::MariaDb => (
                "SELECT @@innodb_flush_log_at_trx_commit; SELECT @@tx_isolation",
                &[flush_log, "READ-COMMITTED"],
            ),
            Engine::Sqlite => ("PRAGMA journal_mode = WAL", &["wal"]),
        };
        assert_eq!(store.query(query), expected, "{query}");
        store
    }

    fn at(engine: Engine, url: String) -> Store {
        Store {
            engine,
            direct_url: url.clone(),
            url,
            _proxy: None,
            _server: None,
            _directory: None,
        }
    }

    /// A new database on the same server.
    pub fn sibling(&self, name: &str) -> Store {
        self.query(&format!("CREATE DATABASE {name}"));
        Store::at(self.engine, with_database(&self.direct_url, name))
    }

    /// Puts a proxy in front that adds `delay` to each round trip. Returns what it was seen to add.
    pub fn delay(&mut self, delay: Duration) -> Duration {
        // Waking up and forwarding take time too, so a first proxy measures how much.
        let excess = self.put_behind_proxy(delay).saturating_sub(delay);
        self.put_behind_proxy(delay.saturating_sub(excess))
    }

    fn put_behind_proxy(&mut self, pause: Duration) -> Duration {
        let proxy = Proxy::start(&self.direct_url, pause);
        (self.url, self._proxy) = (proxy.url.clone(), Some(proxy));
        let direct = self.round_trip(&self.direct_url);
        self.round_trip(&self.url).saturating_sub(direct)
    }

    /// The median time of a ping.
    fn round_trip(&self, url: &str) -> Duration {
        async fn ping<C: Connection>(url: &str) -> Duration {
            let mut connection = C::connect(url).await.unwrap();
            let mut times = [Duration::ZERO; 201];
            for time in &mut times {
                let started = Instant::now();
                connection.ping().await.unwrap();
                *time = started.elapsed();
            }
            connection.close().await.unwrap();
            times.sort();
            times[times.len() / 2]
        }
        match self.engine {
            Engine::Postgres => Handle::current().block_on(ping::<sqlx::PgConnection>(url)),
            Engine::MariaDb => Handle::current().block_on(ping::<sqlx::MySqlConnection>(url)),
            Engine::Sqlite => unreachable!("a file has no round trips"),
        }
    }

    pub fn path(&self) -> &Path {
        Path::new(self.url.strip_prefix("sqlite://").expect("a file"))
    }

    pub fn version(&self) -> String {
        let version = self.query(match self.engine {
            Engine::Postgres => "SHOW server_version",
            Engine::MariaDb => "SELECT version()",
            Engine::Sqlite => "SELECT sqlite_version()",
        });
        let number = version[0].split([' ', '-']).next().unwrap();
        format!("{} {number}", self.engine)
    }

    /// Makes a fresh table, with two rows for each client: `client` and `client + CLIENTS`.
    pub fn reset(&self) {
        let rows: Vec<_> = (0..2 * CLIENTS).map(|id| format!("({id}, 0)")).collect();
        self.query(&format!(
            "DROP TABLE IF EXISTS counter;
             CREATE TABLE counter (id INTEGER PRIMARY KEY, n BIGINT NOT NULL);
             INSERT INTO counter VALUES {}",
            rows.join(", ")
        ));
    }

    /// The counters, in the order of their ids.
    pub fn counts(&self) -> Vec<u64> {
        let counts = self.query("SELECT n FROM counter ORDER BY id");
        counts.iter().map(|it| it.parse().unwrap()).collect()
    }

    /// The first column as text, from a connection that txn knows nothing of.
    pub fn query(&self, sql: &str) -> Vec<String> {
        macro_rules! on {
            ($connection:ty) => {
                Handle::current().block_on(async {
                    let mut connection = <$connection>::connect(&self.direct_url).await.unwrap();
                    let query = sqlx::raw_sql(AssertSqlSafe(sql));
                    let rows = query.fetch_all(&mut connection).await.expect(sql);
                    connection.close().await.unwrap();
                    rows.iter().map(|row| row.get_unchecked(0)).collect()
                })
            };
        }
        match self.engine {
            Engine::Postgres => on!(sqlx::PgConnection),
            Engine::MariaDb => on!(sqlx::MySqlConnection),
            Engine::Sqlite => on!(sqlx::SqliteConnection),
        }
    }
}

/// The speed of the disk under the databases, which sets the scale of every rate.
pub fn describe_disk() -> String {
    let mut file = tempfile::tempfile().unwrap();
    let (started, mut syncs) = (Instant::now(), 0);
    while started.elapsed() < Duration::from_millis(300) {
        file.rewind().unwrap();
        file.write_all(&[1; 8192]).unwrap();
        file.sync_data().unwrap();
        syncs += 1;
    }
    let rate = f64::from(syncs) / started.elapsed().as_secs_f64();
    format!("a disk that syncs {rate:.0} times a second")
}
