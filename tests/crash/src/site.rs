//! The databases that a bank keeps its tables in.

use tempfile::TempDir;
use txn_test_servers::{unique_name, with_database};

use crate::plain::Plain;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    /// Or MySQL.
    MariaDb,
    SqlxSqlite,
    Rusqlite,
}

impl Engine {
    pub fn can_prepare(self) -> bool {
        matches!(self, Engine::Postgres | Engine::MariaDb)
    }
}

#[derive(Clone, Debug)]
pub struct Site {
    /// Its name as a resource.
    pub name: String,
    pub engine: Engine,
    /// A URL, or an SQLite file's path.
    pub address: String,
}

impl Site {
    /// Runs a script on a connection that goes through none of the code under test.
    pub fn run(&self, sql: &str) {
        Plain::with(self, |plain| plain.run(sql));
    }

    pub(crate) fn to_argument(&self) -> String {
        format!("{} {:?} {}", self.name, self.engine, self.address)
    }

    pub(crate) fn from_argument(argument: &str) -> Option<Site> {
        use Engine::*;
        let (name, rest) = argument.split_once(' ')?;
        let (engine, address) = rest.split_once(' ')?;
        let mut engines = [Postgres, MariaDb, SqlxSqlite, Rusqlite].into_iter();
        Some(Site {
            name: name.to_owned(),
            engine: engines.find(|it| format!("{it:?}") == engine)?,
            address: address.to_owned(),
        })
    }
}

/// An empty database, removed on drop.
pub struct Scratch {
    pub site: Site,
    home: Home,
}

enum Home {
    Server { server: Site, database: String },
    Directory { _kept: TempDir },
}

impl Scratch {
    pub fn on_server(name: &str, engine: Engine, url: &str) -> Scratch {
        let at = |address| Site {
            name: name.to_owned(),
            engine,
            address,
        };
        let (server, database) = (at(url.to_owned()), unique_name("crash"));
        Plain::open(&server).run(&format!("CREATE DATABASE {database}"));
        Scratch {
            site: at(with_database(url, &database)),
            home: Home::Server { server, database },
        }
    }

    pub fn in_file(name: &str, engine: Engine) -> Scratch {
        let directory = TempDir::with_prefix("txn-crash-").unwrap();
        let address = directory.path().join("bank.db").display().to_string();
        let site = Site {
            name: name.to_owned(),
            engine,
            address,
        };
        Plain::open(&site).run("PRAGMA journal_mode = WAL");
        Scratch {
            site,
            home: Home::Directory { _kept: directory },
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // After a failure, a prepared branch may block the drop.
        if let Home::Server { server, database } = &self.home
            && !std::thread::panicking()
        {
            let force = if server.engine == Engine::Postgres {
                " WITH (FORCE)"
            } else {
                ""
            };
            Plain::open(server).run(&format!("DROP DATABASE {database}{force}"));
        }
    }
}
