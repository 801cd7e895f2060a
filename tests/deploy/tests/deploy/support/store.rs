//! A database of a test's own, with the table `item` and a restricted login that owns it.

use tempfile::TempDir;
use txn_test_servers::{Kind, restricted_login, shared_url, unique_name, with_database};

use super::{Engine, Plain};

pub struct Store {
    pub engine: Engine,
    pub name: String,
    pub login: String,
    /// As the restricted login.
    pub url: String,
    pub admin_url: String,
    /// The second connection, from which results are seen.
    pub admin: Plain,
    home: Home,
}

enum Home {
    SharedServer(String),
    OwnServer,
    Directory { _files: TempDir },
}

const ITEM: &str = "CREATE TABLE item (id BIGINT PRIMARY KEY)";

impl Store {
    /// On the shared server, or in a file.
    pub fn new(engine: Engine) -> Store {
        let server = match engine {
            Engine::Postgres => shared_url(Kind::Postgres),
            Engine::MariaDb => shared_url(Kind::MySql),
            Engine::Sqlite => return Store::in_a_file(),
        };
        let mut store = Store::on(&server);
        store.home = Home::SharedServer(server);
        store
    }

    pub fn on(server: &str) -> Store {
        let name = unique_name("deploy");
        Plain::connect(server).run(&format!("CREATE DATABASE {name}"));
        let admin_url = with_database(server, &name);
        let url = restricted_login(&admin_url);
        let login = url.split(['/', ':']).nth(3).unwrap().to_owned();
        let admin = Plain::connect(&admin_url);
        admin.run(ITEM);
        let engine = match server.starts_with("mysql") {
            true => Engine::MariaDb,
            false => Engine::Postgres,
        };
        if engine == Engine::Postgres {
            admin.run(&format!("ALTER TABLE item OWNER TO {login}"));
        }
        let home = Home::OwnServer;
        Store {
            engine,
            name,
            login,
            url,
            admin_url,
            admin,
            home,
        }
    }

    fn in_a_file() -> Store {
        let files = tempfile::tempdir().unwrap();
        let name = files.path().join("store.db").display().to_string();
        let url = format!("sqlite://{name}");
        let admin = Plain::connect(&format!("{url}?mode=rwc"));
        admin.run(ITEM);
        Store {
            engine: Engine::Sqlite,
            name,
            login: String::new(),
            admin_url: url.clone(),
            url,
            admin,
            home: Home::Directory { _files: files },
        }
    }

    pub fn committed(&self) -> Vec<i64> {
        self.admin.numbers("SELECT id FROM item ORDER BY id")
    }

    pub fn has(&self, id: i64) -> bool {
        self.committed().contains(&id)
    }

    /// Whether an open or prepared transaction has inserted `id`, or it is committed.
    pub fn is_taken(&self, id: i64) -> bool {
        let insert = format!("INSERT INTO item VALUES ({id})");
        let probe = match self.engine {
            Engine::Postgres => format!("BEGIN; SET LOCAL lock_timeout = 20; {insert}"),
            _ => format!("BEGIN; SET STATEMENT innodb_lock_wait_timeout = 0 FOR {insert}"),
        };
        let inserted = self.admin.try_run(&probe);
        self.admin.run("ROLLBACK");
        inserted.is_err()
    }

    /// The server's ids for the sessions of the restricted login.
    pub fn sessions(&self) -> Vec<i64> {
        let login = &self.login;
        self.admin.numbers(&match self.engine {
            Engine::Postgres => {
                format!("SELECT pid FROM pg_stat_activity WHERE usename = '{login}'")
            }
            _ => format!("SELECT id FROM information_schema.processlist WHERE user = '{login}'"),
        })
    }

    /// MariaDB counts only the connections that are opened afterwards.
    pub fn limit_connections(&self, limit: u32) {
        let login = &self.login;
        self.admin.run(&match self.engine {
            Engine::Postgres => format!("ALTER ROLE {login} CONNECTION LIMIT {limit}"),
            _ => format!("ALTER USER {login} WITH MAX_USER_CONNECTIONS {limit}"),
        });
    }

    /// Makes a PostgreSQL role that may use `item` and nothing else, and lets the login take it.
    pub fn add_role(&self) -> String {
        let (role, login) = (unique_name("web"), &self.login);
        self.admin.run(&format!(
            "CREATE ROLE {role}; GRANT SELECT, INSERT ON item TO {role}; GRANT {role} TO {login}"
        ));
        role
    }

    /// Has PostgreSQL run the PL/pgSQL `statement` for each new item, as it commits or prepares.
    pub fn at_commit(&self, statement: &str) {
        self.admin.run(&format!(
            "CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql
                 AS $$ BEGIN {statement}; RETURN NULL; END $$;
             CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON item INITIALLY DEFERRED
                 FOR EACH ROW EXECUTE FUNCTION at_commit()"
        ));
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let Home::SharedServer(server) = &self.home else {
            return;
        };
        let name = &self.name;
        // A failed test may have left locks, and its own message matters more.
        let _ = Plain::connect(server).try_run(&match self.engine {
            Engine::Postgres => format!("DROP DATABASE {name} WITH (FORCE)"),
            _ => format!(
                "SET lock_wait_timeout = 1, innodb_lock_wait_timeout = 1; DROP DATABASE {name}"
            ),
        });
    }
}
