//! The SQL that differs between databases and that several cases need.

/// The database that a suite runs on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// PostgreSQL.
    Postgres,
    /// MySQL or MariaDB.
    MySql,
    /// SQLite.
    Sqlite,
}

impl Dialect {
    pub(crate) fn pick<T>(self, postgres: T, mysql: T, sqlite: T) -> T {
        match self {
            Dialect::Postgres => postgres,
            Dialect::MySql => mysql,
            Dialect::Sqlite => sqlite,
        }
    }

    /// For cases that run only on servers.
    pub(crate) fn pick_server<T>(self, postgres: T, mysql: T) -> T {
        match self {
            Dialect::Postgres => postgres,
            Dialect::MySql => mysql,
            Dialect::Sqlite => panic!("the case is listed for SQLite, but needs a server"),
        }
    }

    /// A query that outlasts every limit here.
    pub(crate) fn endless(self) -> &'static str {
        self.pick(
            "SELECT count(*) AS n FROM pg_sleep(600)",
            "SELECT CAST(SLEEP(600) AS SIGNED) AS n",
            "WITH RECURSIVE up(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM up) \
             SELECT count(*) AS n FROM up",
        )
    }

    /// A query whose rows come at once, and never end.
    pub(crate) fn endless_rows(self) -> &'static str {
        self.pick(
            "SELECT generate_series(1, 1000000000000) AS n",
            "WITH d AS (SELECT 0 AS i UNION SELECT 1 UNION SELECT 2 UNION SELECT 3 UNION SELECT 4) \
             SELECT /*+ NO_BNL() */ CAST(a.i AS SIGNED) AS n \
             FROM d a, d b, d c, d e, d f, d g, d h, d j, d k, d l, \
             d m, d o, d p, d q, d r, d s, d t",
            "WITH RECURSIVE up(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM up) SELECT i AS n FROM up",
        )
    }

    /// Waits until no open transaction has a lock on the tables.
    pub(crate) fn wait_for_locks(self) -> &'static str {
        self.pick(
            "BEGIN; LOCK TABLE item; COMMIT; BEGIN; LOCK TABLE account; COMMIT",
            "LOCK TABLES item WRITE, account WRITE; UNLOCK TABLES",
            "PRAGMA busy_timeout = 60000; BEGIN IMMEDIATE; COMMIT",
        )
    }

    /// Makes a session fail instead of waiting for a lock.
    pub(crate) fn impatience(self) -> &'static str {
        self.pick(
            "SET lock_timeout = '50ms'",
            "SET innodb_lock_wait_timeout = 0",
            "PRAGMA busy_timeout = 0",
        )
    }

    pub(crate) fn session_id(self) -> &'static str {
        self.pick_server(
            "SELECT pg_backend_pid()::bigint AS n",
            "SELECT CAST(CONNECTION_ID() AS SIGNED) AS n",
        )
    }

    /// Counts the other sessions that run a statement or, where that shows, hold a transaction.
    pub(crate) fn busy_sessions(self) -> &'static str {
        self.pick_server(
            "SELECT count(*) AS n FROM pg_stat_activity WHERE datname = current_database() \
             AND pid <> pg_backend_pid() AND backend_type = 'client backend' AND state <> 'idle'",
            "SELECT count(*) AS n FROM information_schema.processlist \
             WHERE db = DATABASE() AND id <> CONNECTION_ID() AND command <> 'Sleep'",
        )
    }
}
