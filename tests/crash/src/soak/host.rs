//! The servers that the soak starts, crashes and fails over.

use std::time::{Duration, Instant};
use std::{mem, thread};

use txn_test_servers::{Kind, Server, restricted_login};

use super::Fault;
use super::network::Network;
use super::sessions;
use crate::plain::Plain;
use crate::process::PATIENCE;
use crate::{Engine, Site};

type Settings = &'static [(&'static str, &'static str)];

/// Logging a statement's duration checks for a cancel, even when that statement has committed.
const LOGGED: (&str, &str) = ("log_min_duration_statement", "0");
const FLUSHED: (&str, &str) = ("innodb_flush_log_at_trx_commit", "1");

// Each makes a commit last a moment, as it does in production, so that a fault can land in it.
const REPLICATED: Settings = &[LOGGED];
const SYNCED: Settings = &[
    LOGGED,
    ("fsync", "on"),
    ("commit_delay", "2000"),
    ("commit_siblings", "0"),
];
const WITHOUT_BINARY_LOG: Settings = &[FLUSHED, ("debug_no_sync", "OFF")];
const WITH_BINARY_LOG: Settings = &[
    FLUSHED,
    ("log_bin", "log"),
    ("sync_binlog", "1"),
    ("binlog_commit_wait_count", "2"),
    ("binlog_commit_wait_usec", "2000"),
];
const ON_MYSQL: Settings = &[
    FLUSHED,
    ("sync_binlog", "1"),
    ("binlog_group_commit_sync_delay", "2000"),
];

/// The host that is MySQL itself, if `TXN_MYSQL_BIN` says where that is.
pub(super) const MYSQL: &str = "mysql";

/// Longer than a commit is waited for.
const OUTAGE: Duration = Duration::from_secs(15);

pub(super) struct Host {
    pub name: &'static str,
    pub engine: Engine,
    server: Server,
    standby: Option<Server>,
    /// The URL that the workers' login has on `server`.
    login: String,
}

impl Host {
    pub fn start_all() -> Vec<Host> {
        let mut starting: Vec<fn() -> Host> = vec![
            || {
                Host::on(
                    "pg",
                    Engine::Postgres,
                    Server::start_with(Kind::Postgres, REPLICATED),
                )
                .with_standby()
            },
            || {
                Host::on(
                    "pg2",
                    Engine::Postgres,
                    Server::start_with(Kind::Postgres, SYNCED),
                )
            },
            || {
                Host::on(
                    "maria",
                    Engine::MariaDb,
                    Server::mariadb(WITHOUT_BINARY_LOG),
                )
            },
            || Host::on("maria2", Engine::MariaDb, Server::mariadb(WITH_BINARY_LOG)),
        ];
        if std::env::var_os("TXN_MYSQL_BIN").is_some_and(|it| !it.is_empty()) {
            starting.push(|| Host::on(MYSQL, Engine::MariaDb, Server::mysql(ON_MYSQL)));
        }
        let starting = Vec::from_iter(starting.into_iter().map(thread::spawn));
        starting.into_iter().map(|it| it.join().unwrap()).collect()
    }

    fn on(name: &'static str, engine: Engine, server: Server) -> Host {
        Host {
            name,
            engine,
            login: restricted_login(&server.url()),
            server,
            standby: None,
        }
    }

    fn with_standby(mut self) -> Host {
        self.standby = Some(self.server.synchronous_standby());
        self
    }

    pub fn at(&self, address: String) -> Site {
        Site {
            name: self.name.to_owned(),
            engine: self.engine,
            address,
        }
    }

    pub fn as_administrator(&self) -> Site {
        self.at(self.server.url())
    }

    pub fn as_worker(&self) -> Site {
        self.at(self.login.clone())
    }

    pub fn user(&self) -> &str {
        let (_, rest) = self.login.split_once("://").unwrap();
        rest.split([':', '@']).next().unwrap()
    }

    pub fn can_suffer(&self, fault: Fault) -> bool {
        use Fault::*;
        match fault {
            Cancel | KillSession | Cut | Silence | Restart => true,
            Promote | PromoteAfterOutage | PromoteAfterCancel => self.standby.is_some(),
            KillTeller | KillRecoverer => false,
        }
    }

    pub fn restart(&mut self) {
        self.server.restart();
    }

    /// Replaces the primary with its standby, and gives that a standby of its own.
    pub fn fail_over(&mut self, fault: Fault, network: &Network) {
        let mut standby = self.standby.take().expect("a standby");
        self.wait_for_replication();
        if fault == Fault::Promote {
            self.server.kill();
        } else {
            standby.kill();
            match fault {
                Fault::PromoteAfterCancel => sessions::cancel_wait_for_standby(self),
                _ => thread::sleep(OUTAGE),
            }
            self.server.kill();
            standby.restart();
        }
        standby.promote();
        let old = mem::replace(&mut self.server, standby);
        let port = |server: &Server| format!(":{}/", server.port());
        self.login = self.login.replace(&port(&old), &port(&self.server));
        // No worker may commit here before there is a standby to wait for.
        self.standby = Some(self.server.synchronous_standby());
        network.retarget(&self.login);
    }

    /// A cancel, a kill or a restart ends a commit's wait for the standby, and PostgreSQL then shows
    /// it as committed. Only `PromoteAfterCancel` is meant to promote a standby that lacks one.
    fn wait_for_replication(&self) {
        Plain::with(&self.as_administrator(), |plain| {
            let now = plain
                .texts("SELECT pg_current_wal_flush_lsn()::text")
                .remove(0);
            let caught_up = format!(
                "SELECT state FROM pg_stat_replication WHERE sync_state = 'sync' AND flush_lsn >= '{now}'"
            );
            let deadline = Instant::now() + PATIENCE;
            while plain.texts(&caught_up).is_empty() {
                assert!(Instant::now() < deadline, "the standby never catches up");
                thread::sleep(Duration::from_millis(10));
            }
        })
    }
}
