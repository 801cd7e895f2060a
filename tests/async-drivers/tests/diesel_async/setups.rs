//! The conformance suite in other [`Setup`]s: a sample in four of them, or with `TXN_SETUP_CASES` set, the
//! cases whose names contain its value, in all of them.

#[path = "../../../adapters/tests/adapters/setups/harness.rs"]
mod harness;
#[path = "../../../adapters/tests/adapters/setups/ruled_out.rs"]
mod ruled_out;

use crate::fixtures::Setup;

/// The cases that lean most on the pool, and on txn's questions to the server.
const SAMPLE: &[&str] = &[
    "handles::two_handles_on_one_pool_share_one_connection_and_one_fate",
    "own_control::no_way_to_end_the_transaction_splits_it_silently",
    "savepoints::nested_scopes_fail_alone_at_any_depth",
    "suspension::a_callee_that_waits_for_the_lock_of_a_caller_further_up_fails_too",
    "timeouts::a_roots_timeout_stops_the_statement_and_frees_the_locks",
    "two_phase::as_a_branch_left_prepared_it_is_finished_by_recovery",
];

fn chosen_cases() -> Option<String> {
    std::env::var("TXN_SETUP_CASES").ok()
}

fn check(setup: Setup) {
    let mut tests = harness::conformance_tests(setup.kinds());
    tests.retain(|test| match chosen_cases() {
        Some(filter) => test.name.contains(&filter),
        None => SAMPLE.contains(&test.case()),
    });
    let chosen = tests.len();
    tests.retain(|test| ruled_out::reason(setup, test.case()).is_none());
    assert!(!tests.is_empty(), "no case is left to run");

    let servers = match setup {
        // The shared ones will do.
        Setup::PgBouncer | Setup::Restricted => Vec::new(),
        _ => setup.start(),
    };
    let run = harness::run(setup, &servers, &tests);
    let (name, ruled_out) = (setup.name(), chosen - tests.len());
    println!(
        "{name}: {} of {} passed, {ruled_out} ruled out",
        run.passed,
        tests.len()
    );
    assert!(run.succeeded && run.passed == tests.len(), "{}", run.output);
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn the_suite_passes_behind_pgbouncer() {
    check(Setup::PgBouncer);
}

/// Here the pool is bb8's.
#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_suite_passes_as_a_restricted_login() {
    check(Setup::Restricted);
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn the_suite_passes_without_xa_and_in_mariadbs_other_set_ups() {
    check(Setup::WithoutXa);
    if chosen_cases().is_some() {
        check(Setup::Galera);
        check(Setup::Replicated);
    }
}

#[test]
#[ignore = "needs MySQL; run scripts/test"]
fn the_suite_passes_on_mysql_itself() {
    check(Setup::MySqlItself);
}
