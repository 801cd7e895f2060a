//! One coordinator's tables. Banks can share databases.

use std::process::Command;

use txn_test_servers::unique_name;

use crate::{Driver, Process, Site};

pub struct Bank {
    /// The coordinator's name, and the start of its tables' names.
    pub name: String,
    /// In the order of registration.
    pub sites: Vec<Site>,
    program: String,
}

impl Bank {
    /// Every account starts at zero. Given `worker` first, `program` must run [`crate::worker`].
    pub fn found(program: &str, sites: Vec<Site>, accounts: usize) -> Bank {
        let name = unique_name("b");
        let rows: Vec<_> = (0..accounts).map(|id| format!("({id}, 0, 0)")).collect();
        for site in &sites {
            let tables = format!(
                "CREATE TABLE {name}_account (id BIGINT PRIMARY KEY, balance BIGINT, entries BIGINT);\
                 CREATE TABLE {name}_entry (id BIGINT PRIMARY KEY, account BIGINT, amount BIGINT, parts BIGINT);\
                 INSERT INTO {name}_account VALUES {}",
                rows.join(",")
            );
            site.run(&tables);
        }
        Bank {
            name,
            sites,
            program: program.to_owned(),
        }
    }

    /// A process whose coordinator has not started yet.
    pub fn spawn(&self) -> Process {
        self.spawn_with(Driver::Sqlx, &self.sites)
    }

    /// Like [`spawn`](Self::spawn), for a process that has its own way to the same databases.
    pub(crate) fn spawn_with(&self, driver: Driver, sites: &[Site]) -> Process {
        let mut command = Command::new(&self.program);
        command
            .args(["worker", &self.name, &format!("{driver:?}")])
            .args(sites.iter().map(Site::to_argument));
        Process::spawn(command)
    }

    /// A process whose coordinator has started, and recovers only when told to.
    pub fn start(&self) -> Process {
        let mut process = self.spawn();
        process.send("start");
        process.expect("started");
        process
    }

    /// Has a new process recover until nothing is left. Gives all that it said.
    pub fn recover(&self) -> Vec<String> {
        let mut process = self.start();
        if !process.heard().iter().any(|line| line == "pass clean") {
            process.recover();
        }
        process.kill()
    }
}
