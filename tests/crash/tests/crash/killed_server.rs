//! A server is killed at each step of a commit and of recovery.
//!
//! Restarts are slow, so one process waits at each step, each with a bank of its own, and the
//! server dies under them all.

use std::thread;

use txn_crash_tests::{Bank, Outcome, Process, Scratch};
use txn_test_servers::{Kind, Server, shared_url};

use crate::shape::{Shape, server_of};
use crate::staging::{crash_prepared, pause_recovery, pause_transfer, recovery_steps};

struct Stage {
    victim: &'static str,
    databases: Vec<Scratch>,
    server: Server,
}

struct Case {
    label: String,
    bank: Bank,
    process: Process,
    commits: bool,
    /// What a paused transfer must give. `None` for a paused recovery.
    outcome: Option<Outcome>,
    _shape: Shape,
}

impl Stage {
    fn new(victim: &'static str, other: [&str; 2]) -> Stage {
        let (engine, kind) = server_of(victim);
        let server = match kind {
            Kind::Postgres => Server::start(kind),
            Kind::MySql => {
                // The harder case: with a binary log, InnoDB leaves some flushes out.
                let durable = [
                    ("innodb_flush_log_at_trx_commit", "1"),
                    ("log_bin", "log"),
                    ("sync_binlog", "1"),
                ];
                Server::start_with(kind, &durable)
            }
        };
        let mut databases = vec![Scratch::on_server(victim, engine, &server.url())];
        for name in other {
            let (engine, kind) = server_of(name);
            databases.push(Scratch::on_server(name, engine, &shared_url(kind)));
        }
        Stage {
            victim,
            databases,
            server,
        }
    }

    fn shape(&self, names: &str) -> Shape {
        Shape::new(names, |name, _| {
            let mut sites = self.databases.iter().map(|it| &it.site);
            sites.find(|site| site.name == name).unwrap().clone()
        })
    }

    fn paused_commits(&self, names: &str, stays_down: bool) -> Vec<Case> {
        let steps = self.shape(names).steps();
        let case = |(index, step)| {
            let shape = self.shape(names);
            let bank = shape.bank(1);
            let mut process = bank.start();
            pause_transfer(&mut process, &shape, 1, index);
            let is_safe = shape.holder() != self.victim && shape.prepared_after(index) > 0;
            let commits = is_safe || index >= shape.commit_point();
            // The commit is sent to a dead holder, which cannot be asked afterwards.
            let is_lost = stays_down && shape.holder() == self.victim && index > 0;
            let outcome = match (commits, is_lost) {
                (true, _) => Outcome::Acknowledged,
                (false, true) => Outcome::InDoubt,
                (false, false) => Outcome::Refused,
            };
            let label = format!("{names} at {step}");
            Case {
                label,
                bank,
                process,
                commits,
                outcome: Some(outcome),
                _shape: shape,
            }
        };
        steps.iter().enumerate().map(case).collect()
    }

    fn paused_recoveries(&self, names: &str, commits: bool) -> Vec<Case> {
        let trial = self.shape(names);
        let case = |step| {
            let shape = self.shape(names);
            let bank = shape.bank(1);
            crash_prepared(&bank, &shape, 1, commits);
            let process = pause_recovery(&bank, &step);
            let label = format!("{names} at {step:?}; commits: {commits}");
            Case {
                label,
                bank,
                process,
                commits,
                outcome: None,
                _shape: shape,
            }
        };
        recovery_steps(&trial.bank(1), &trial, 1, commits)
            .into_iter()
            .map(case)
            .collect()
    }

    /// With `stays_down`, the processes go on without the server, which returns only afterwards.
    fn crash_under(&mut self, mut cases: Vec<Case>, stays_down: bool) {
        match stays_down {
            true => self.server.kill(),
            false => self.server.restart(),
        }
        cases
            .iter_mut()
            .for_each(|case| case.process.send("resume"));
        for Case {
            label,
            process,
            outcome,
            ..
        } in &mut cases
        {
            match outcome {
                Some(outcome) => assert_eq!(process.result().1, *outcome, "{label}: {process}"),
                None => drop(process.expect("pass")),
            }
        }
        if stays_down {
            self.server.restart();
        }
        // The processes live on, so a lock that one of them keeps fails the audit.
        thread::scope(|scope| {
            for case in &mut cases {
                scope.spawn(|| match case.outcome {
                    Some(_) => drop(case.bank.recover()),
                    None => {
                        case.process.heard();
                        case.process.expect("pass clean");
                    }
                });
            }
        });
        for case in cases {
            println!("auditing {}; stays down: {stays_down}", case.label);
            let bank = case.bank;
            if case.outcome.is_none() {
                case.process.kill();
            }
            assert_eq!(bank.audit(&[]).contains(&1), case.commits);
        }
    }
}

fn crash_at_each_step(mut stage: Stage, shapes: &[&str]) {
    for stays_down in [false, true] {
        let cases = shapes
            .iter()
            .flat_map(|names| stage.paused_commits(names, stays_down));
        stage.crash_under(cases.collect(), stays_down);
    }
    // The first two shapes have the victim as holder and as branch.
    for (commits, stays_down) in [(true, false), (false, true)] {
        let cases = shapes[..2]
            .iter()
            .flat_map(|names| stage.paused_recoveries(names, commits));
        stage.crash_under(cases.collect(), stays_down);
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_result_matches_the_data_whenever_postgres_dies() {
    let shapes = [
        "pg pg2",
        "maria pg",
        "pg maria",
        "pg2 pg",
        "rusqlite pg",
        "sqlx maria pg",
    ];
    crash_at_each_step(Stage::new("pg", ["pg2", "maria"]), &shapes);
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_result_matches_the_data_whenever_mariadb_dies() {
    let shapes = [
        "maria pg",
        "maria2 maria",
        "sqlx maria pg",
        "rusqlite pg maria",
    ];
    crash_at_each_step(Stage::new("maria", ["pg", "maria2"]), &shapes);
}
