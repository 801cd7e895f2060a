//! A server of a test's own.

mod broker;
mod mariadb;
mod mysql;
mod pooler;
mod port;
mod postgres;
mod programs;
mod sandbox;

use std::time::Duration;
use std::{fmt, thread};

pub use self::broker::Broker;
pub use self::pooler::Pooler;
use self::port::Port;
use self::sandbox::Sandbox;
use crate::client::query;
use crate::{Kind, mysql_stands_in};

const ATTEMPTS: usize = 20;

/// A throwaway server in a temporary directory, on a loopback port.
///
/// It is stopped and removed on drop, or when this process dies.
pub struct Server {
    make: Make,
    sandbox: Sandbox,
    port: Port,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Make {
    Postgres,
    MariaDb,
    MySql,
}

impl Make {
    fn install(self, settings: &[(&str, &str)]) -> Sandbox {
        let mut sandbox = Sandbox::new();
        match self {
            Make::Postgres => postgres::install(&mut sandbox, settings),
            Make::MariaDb => mariadb::install(&mut sandbox, settings),
            Make::MySql => mysql::install(&mut sandbox, settings),
        }
        sandbox
    }

    fn start(self, settings: &[(&str, &str)]) -> Server {
        Server::launch(self, self.install(settings), Port::claim())
    }
}

impl Server {
    /// Starts a server that allows 400 connections and prepared transactions, and does not sync.
    pub fn start(kind: Kind) -> Server {
        Server::start_with(kind, &[])
    }

    /// Like [`start`](Self::start), with settings that override the defaults.
    ///
    /// To sync as in production, set `fsync` to `on` on PostgreSQL. On MariaDB, set
    /// `innodb_flush_log_at_trx_commit` to `1` and `debug_no_sync` to `OFF`.
    pub fn start_with(kind: Kind, settings: &[(&str, &str)]) -> Server {
        match kind {
            Kind::Postgres => Make::Postgres.start(settings),
            Kind::MySql if mysql_stands_in() => Server::mysql(settings),
            Kind::MySql => Server::mariadb(settings),
        }
    }

    /// Starts MariaDB, whatever `TXN_MYSQL_STANDS_IN` says.
    pub fn mariadb(settings: &[(&str, &str)]) -> Server {
        Make::MariaDb.start(settings)
    }

    /// Starts MySQL itself, from the directory that `TXN_MYSQL_BIN` names. It has a binary log.
    pub fn mysql(settings: &[(&str, &str)]) -> Server {
        Make::MySql.start(settings)
    }

    /// Starts MariaDB with a binary log, and a replica that follows it.
    pub fn mariadb_with_replica(settings: &[(&str, &str)]) -> (Server, Server) {
        let logged = [("log_bin", "binlog"), ("server_id", "1")];
        let primary = Server::mariadb(&[&logged, settings].concat());
        let replica = Server::mariadb(&[&[("server_id", "2")], settings].concat());
        let follow = format!(
            "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root'; \
             START SLAVE",
            primary.port()
        );
        query(&replica.url(), &follow);
        query(&primary.url(), "CREATE DATABASE followed");
        replica.catch_up_with(&primary);
        (primary, replica)
    }

    /// Waits until this MariaDB replica has applied all of `primary`'s log. Panics if it has stopped.
    #[track_caller]
    pub fn catch_up_with(&self, primary: &Server) {
        let end = query(&primary.url(), "SELECT @@gtid_binlog_pos");
        let wait = format!("SELECT MASTER_GTID_WAIT('{end}', 1)");
        while query(&self.url(), &wait) != "0" {
            let running = query(&self.url(), "SHOW STATUS LIKE 'Slave_running'");
            assert!(
                running.ends_with("ON"),
                "the replica has stopped:\n{}",
                self.sandbox.log()
            );
        }
    }

    /// Starts PostgreSQL with TLS. Also gives its certificate, in DER, which is self-signed for 127.0.0.1.
    pub fn with_tls() -> (Server, Vec<u8>) {
        let mut sandbox = Sandbox::new();
        postgres::install(&mut sandbox, &[("ssl", "on")]);
        let certificate = postgres::install_certificate(&mut sandbox);
        let server = Server::launch(Make::Postgres, sandbox, Port::claim());
        (server, certificate)
    }

    /// Starts MariaDB as the only node of a Galera cluster, which refuses XA.
    pub fn galera() -> Server {
        let provider = programs::galera_provider();
        let provider = [("wsrep_provider", provider.to_str().unwrap())];
        let mut server = Server::mariadb(&[mariadb::GALERA, &provider].concat());
        server.wait_for_answer("SHOW STATUS LIKE 'wsrep_ready'", "wsrep_ready\tON");
        server
    }

    /// The URL of the default database, as the administrator.
    pub fn url(&self) -> String {
        match self.make {
            Make::Postgres => format!("postgres://postgres@127.0.0.1:{}/postgres", self.port()),
            Make::MariaDb | Make::MySql => format!("mysql://root@127.0.0.1:{}/test", self.port()),
        }
    }

    /// The port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port.number
    }

    /// Crashes the server: SIGKILL to each of its processes.
    pub fn kill(&mut self) {
        self.sandbox.kill();
    }

    /// Starts it again with the same data and port, and waits until it is ready.
    /// A server that is still running is killed first.
    pub fn restart(&mut self) {
        self.kill();
        // The killed processes may take a moment to let go of the port and shared memory.
        self.boot(|_| thread::sleep(Duration::from_millis(250)));
    }

    /// Starts a hot standby that streams from this PostgreSQL server, with the same settings.
    pub fn standby(&self) -> Server {
        assert_eq!(self.make, Make::Postgres, "only PostgreSQL has standbys");
        let mut sandbox = Sandbox::new();
        postgres::install_standby(&mut sandbox, &self.url());
        let mut standby = Server::launch(self.make, sandbox, Port::claim());
        let streaming = standby.sandbox.wait_until(postgres::is_streaming);
        assert!(streaming, "the standby stopped:\n{}", standby.sandbox.log());
        standby
    }

    /// Starts a [`standby`](Self::standby) that every commit here waits for from now on, even while
    /// the standby is down.
    pub fn synchronous_standby(&self) -> Server {
        let mut standby = self.standby();
        let url = self.url();
        query(&url, "ALTER SYSTEM SET synchronous_standby_names = '*'");
        query(&url, "SELECT pg_reload_conf()");
        let synchronous = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'";
        let joined = standby
            .sandbox
            .wait_until(|_| query(&url, synchronous) == "1");
        assert!(joined, "the standby stopped:\n{}", standby.sandbox.log());
        // Commits start to wait once the checkpointer has read the setting.
        query(&url, "CHECKPOINT");
        standby
    }

    /// Makes this standby a primary that waits for no standby, and returns once it takes writes.
    pub fn promote(&mut self) {
        // The setting is copied from a primary that has had a synchronous standby before.
        query(&self.url(), "ALTER SYSTEM RESET synchronous_standby_names");
        query(
            &self.url(),
            "SELECT pg_reload_conf(), pg_promote(wait => false)",
        );
        self.wait_for_answer("SELECT pg_is_in_recovery()", "f");
    }

    fn launch(make: Make, sandbox: Sandbox, port: Port) -> Server {
        let mut server = Server {
            make,
            sandbox,
            port,
        };
        server.boot(|server| server.port = Port::claim());
        server
    }

    /// Runs the server until it is ready, calling `remedy` whenever something it needs is in use.
    fn boot(&mut self, remedy: impl Fn(&mut Server)) {
        for _ in 0..ATTEMPTS {
            if self.try_boot() {
                return;
            }
            if !self.sandbox.log().contains(" in use") {
                break;
            }
            remedy(self);
        }
        panic!("{:?} did not start:\n{}", self.make, self.sandbox.log());
    }

    fn try_boot(&mut self) -> bool {
        let program = match self.make {
            Make::Postgres => {
                let server = postgres::server(&self.sandbox, self.port());
                let process = self.sandbox.spawn(&server);
                return (self.sandbox).wait_until(|sandbox| postgres::is_ready(sandbox, process));
            }
            Make::MariaDb => mariadb::program(&self.sandbox),
            Make::MySql => mysql::program(&self.sandbox),
        };
        self.sandbox
            .spawn(&mariadb::listening(program, self.port()));
        self.sandbox.wait_until(mariadb::is_ready)
    }

    fn wait_for_answer(&mut self, sql: &str, answer: &str) {
        let url = self.url();
        let answered = self.sandbox.wait_until(|_| query(&url, sql) == answer);
        assert!(answered, "{self:?} stopped:\n{}", self.sandbox.log());
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.url()).finish()
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
    fn a_server_that_loses_its_port_takes_another() {
        for make in [Make::Postgres, Make::MariaDb] {
            let sandbox = make.install(&[]);
            let port = Port::claim();
            let rival = TcpListener::bind(("127.0.0.1", port.number)).unwrap();

            let server = Server::launch(make, sandbox, port);

            assert_ne!(server.port(), rival.local_addr().unwrap().port());
            assert!(TcpStream::connect(("127.0.0.1", server.port())).is_ok());
        }
    }
}
