//! Listing and running this program's own tests.

use std::env;
use std::process::Command;

use txn_test_servers::{Kind, Server};

use crate::fixtures::Setup;

/// One case on one adapter and database.
pub struct Test {
    pub name: String,
}

impl Test {
    /// The name without its adapter and database: `topic::case`.
    pub fn case(&self) -> &str {
        self.name.split_once("::").unwrap().1
    }
}

pub struct Run {
    pub succeeded: bool,
    pub passed: usize,
    pub output: String,
}

pub fn conformance_tests(kinds: &[Kind]) -> Vec<Test> {
    let is_wanted = |name: &&str| {
        let suite = name.split("::").next().unwrap();
        kinds.iter().any(|kind| match kind {
            Kind::Postgres => suite.ends_with("_postgres"),
            Kind::MySql => suite.ends_with("_mysql"),
        })
    };
    let list = this_program().arg("--list").output().unwrap();
    let list = String::from_utf8(list.stdout).unwrap();
    let names = list.lines().filter_map(|line| line.strip_suffix(": test"));
    names
        .filter(is_wanted)
        .map(|name| Test { name: name.into() })
        .collect()
}

pub fn run(setup: Setup, servers: &[(Kind, Server)], tests: &[Test]) -> Run {
    let ended = this_program()
        .args(["--include-ignored", "--color=never", "--exact"])
        .args(tests.iter().map(|test| &test.name))
        .env(Setup::VARIABLE, setup.name())
        .envs(
            servers
                .iter()
                .rev()
                .map(|(kind, server)| (kind.variable(), server.url())),
        )
        // What a case prints would come between its name and its result.
        .env_remove("RUST_TEST_NOCAPTURE")
        .output()
        .unwrap();
    let output = String::from_utf8_lossy(&[ended.stdout, ended.stderr].concat()).into_owned();
    if let (Setup::Replicated, [(_, primary), (_, replica)]) = (setup, servers) {
        replica.catch_up_with(primary);
    }
    let has_passed = |test: &&Test| output.contains(&format!("test {} ... ok\n", test.name));
    Run {
        succeeded: ended.status.success(),
        passed: tests.iter().filter(has_passed).count(),
        output,
    }
}

fn this_program() -> Command {
    Command::new(env::current_exe().unwrap())
}
