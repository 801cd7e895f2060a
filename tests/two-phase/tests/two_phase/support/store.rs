//! A database of a test's own, with a table `item`, as seen from outside the library.

use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use txn_test_servers::{Kind, Server, shared_url, unique_name, with_database};

use super::{Plain, eventually};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    MariaDb,
    Sqlite,
    Rusqlite,
}

#[derive(Clone)]
pub struct Store {
    pub engine: Engine,
    /// The database's name, or the file's path.
    pub name: String,
    pub url: String,
    plain: Arc<Mutex<Plain>>,
    _home: Arc<Home>,
}

enum Home {
    Directory { _kept: TempDir },
    Server(Kind, String),
    OwnServer,
}

impl Store {
    pub fn new(engine: Engine) -> Store {
        let on_server = |kind| {
            let (server, name) = (shared_url(kind), unique_name("two_phase"));
            Plain::open(&server).run(&format!("CREATE DATABASE {name}"));
            let url = with_database(&server, &name);
            (name.clone(), url, Home::Server(kind, name))
        };
        let (name, url, home) = match engine {
            Engine::Postgres => on_server(Kind::Postgres),
            Engine::MariaDb => on_server(Kind::MySql),
            Engine::Sqlite | Engine::Rusqlite => {
                let directory = TempDir::new().unwrap();
                let path = directory.path().join("test.db").display().to_string();
                let url = format!("sqlite:{path}?mode=rwc");
                (path, url, Home::Directory { _kept: directory })
            }
        };
        Store::fill(engine, name, url, home)
    }

    /// The default database of a server that the test has started.
    pub fn on(engine: Engine, server: &Server) -> Store {
        let url = server.url();
        let name = url.rsplit('/').next().unwrap().to_owned();
        Store::fill(engine, name, url, Home::OwnServer)
    }

    fn fill(engine: Engine, name: String, url: String, home: Home) -> Store {
        let mut plain = Plain::open(&url);
        if matches!(home, Home::Directory { .. }) {
            plain.run("PRAGMA journal_mode = WAL");
        }
        plain.run("CREATE TABLE item (id INTEGER PRIMARY KEY, n INTEGER NOT NULL DEFAULT 0)");
        Store {
            engine,
            name,
            url,
            plain: Arc::new(Mutex::new(plain)),
            _home: Arc::new(home),
        }
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> Vec<String> {
        self.plain.lock().unwrap().run(sql)
    }

    /// Makes a user with no rights, named as the database is, and gives its URL.
    pub fn add_user(&self) -> String {
        let name = &self.name;
        self.run(&match self.engine {
            Engine::Postgres => format!(
                "CREATE USER {name} PASSWORD 'test';REVOKE CREATE ON SCHEMA public FROM PUBLIC"
            ),
            // Without TLS, sqlx cannot send MySQL a password.
            _ => format!(
                "CREATE USER {name}; /*!80000 GRANT XA_RECOVER_ADMIN ON *.* TO {name} */ /*M! DO 0 */"
            ),
        });
        let (scheme, rest) = self.url.split_once("://").unwrap();
        let password = if self.engine == Engine::Postgres {
            ":test"
        } else {
            ""
        };
        format!(
            "{scheme}://{name}{password}@{}",
            rest.rsplit('@').next().unwrap()
        )
    }

    pub fn items(&self) -> Vec<u32> {
        let ids = self.run("SELECT id FROM item ORDER BY id");
        ids.iter().map(|id| id.parse().unwrap()).collect()
    }

    pub fn decisions(&self) -> Vec<String> {
        self.run("SELECT transaction_id FROM txn_decision ORDER BY transaction_id")
    }

    /// The ids of this database's prepared branches, quoted as the server wants them back.
    pub fn prepared(&self) -> Vec<String> {
        let kind = match self.engine {
            Engine::Postgres => Kind::Postgres,
            Engine::MariaDb => Kind::MySql,
            Engine::Sqlite | Engine::Rusqlite => return Vec::new(),
        };
        prepared(&mut self.plain.lock().unwrap(), kind, &self.name)
    }

    pub fn format_id(&self) -> u32 {
        format_id(&self.name)
    }

    /// `id` as this database's server takes it.
    pub fn quote(&self, id: &str) -> String {
        if self.engine == Engine::Postgres {
            return format!("'{id}'");
        }
        let fields: Vec<_> = id.split('.').collect();
        let (global, rest) = fields.split_at(fields.len().min(4));
        let (global, rest) = (global.join("."), rest.join("."));
        format!("'{global}','{rest}',{}", self.format_id())
    }

    /// Prepares `work` by hand, and gives the connection that did it.
    pub fn prepare(&self, id: &str, work: &str) -> Plain {
        let (mut plain, id) = (Plain::open(&self.url), self.quote(id));
        plain.run(&match self.engine {
            Engine::Postgres => format!("BEGIN;{work};PREPARE TRANSACTION {id}"),
            // As on MariaDB, the branch stays with its connection.
            _ => format!("SET autocommit = 1 /*!80029 , xa_detach_on_prepare = OFF */;XA START {id};{work};XA END {id};XA PREPARE {id}"),
        });
        plain
    }

    /// Leaves a prepared insert of `item` behind, as a crash would.
    pub fn abandon(&self, id: &str, item: u32) {
        self.hang_up(self.prepare(id, &format!("INSERT INTO item (id) VALUES ({item})")));
    }

    /// Closes `plain`, and waits until the server has noticed.
    pub fn hang_up(&self, mut plain: Plain) {
        if self.engine == Engine::MariaDb {
            let id = plain.run("SELECT CONNECTION_ID()").remove(0);
            drop(plain);
            let find = format!("SELECT id FROM information_schema.processlist WHERE id = {id}");
            eventually("the session is gone", || self.run(&find).is_empty());
        }
    }

    pub fn decide(&self, coordinator: &str, transaction: &str, branches: &str) {
        self.run(&format!(
            "INSERT INTO txn_decision VALUES ('{transaction}', '{coordinator}', 1, 0, '{branches}')"
        ));
    }
}

/// Written from the documented format, not shared with the library.
fn format_id(database: &str) -> u32 {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(16_777_619);
    database.bytes().fold(2_166_136_261, step) & (u32::MAX >> 1)
}

fn prepared(plain: &mut Plain, kind: Kind, database: &str) -> Vec<String> {
    let mut ids = match kind {
        Kind::Postgres => plain.run(&format!(
            "SELECT quote_literal(gid) FROM pg_prepared_xacts WHERE database = '{database}'"
        )),
        Kind::MySql => {
            let own = |row: &String| {
                let columns: Vec<_> = row.splitn(4, '|').collect();
                let (global, rest) = columns[3].split_at(columns[1].parse().unwrap());
                (columns[0] == format_id(database).to_string())
                    .then(|| format!("'{global}','{rest}',{}", columns[0]))
            };
            plain.run("XA RECOVER").iter().filter_map(own).collect()
        }
    };
    ids.sort();
    ids
}

impl Drop for Home {
    /// Best effort: a failure here must not hide the test's own result.
    fn drop(&mut self) {
        let Home::Server(kind, name) = self else {
            return;
        };
        let server = shared_url(*kind);
        let mut inside = Plain::open(&with_database(&server, name));
        let (undo, remove) = match kind {
            Kind::Postgres => ("ROLLBACK PREPARED", format!("DROP DATABASE {name} (FORCE)")),
            Kind::MySql => (
                "XA ROLLBACK",
                format!(
                    "SET lock_wait_timeout = 2, innodb_lock_wait_timeout = 2;DROP DATABASE {name}"
                ),
            ),
        };
        for id in prepared(&mut inside, *kind, name) {
            let _ = inside.try_run(&format!("{undo} {id}"));
        }
        drop(inside);
        let mut outside = Plain::open(&server);
        let _ = outside.try_run(&remove);
        let _ = outside.try_run(&format!("DROP USER IF EXISTS {name}"));
    }
}
