//! The conformance suite in each [`Setup`]: a sample, or with `TXN_SETUP_CASES` set, the cases whose
//! names contain its value. `scripts/check-setups` sets it to `::`, which they all contain.
//!
//! Each test here starts its set-up's servers, and runs this program again on them.

mod harness;
mod ruled_out;

use std::env;

use txn_test_servers::Kind;

use self::ruled_out::RULED_OUT;
use crate::fixtures::Setup;

/// The cases that lean most on the server: beginning, ending, cancelling, locks and recovery.
const SAMPLE: &[&str] = &[
    "commits::a_commit_whose_answer_is_lost_is_in_doubt_and_not_retried",
    "enlistment::two_databases_share_one_fate_though_the_body_ignores_the_second",
    "isolation::serializable_is_the_default_and_stops_write_skew",
    "modes::in_a_transaction_each_mode_shares_its_callers_fate_or_does_not",
    "own_control::ddl_is_never_reported_as_rolled_back",
    "own_control::no_way_to_end_the_transaction_splits_it_silently",
    "procedures::a_procedure_cannot_commit_its_callers_transaction",
    "retry::a_deadlock_is_retried_even_when_its_error_became_a_string",
    "savepoints::nested_scopes_fail_alone_at_any_depth",
    "suspension::a_callee_that_waits_for_the_lock_of_a_caller_further_up_fails_too",
    "timeouts::a_roots_timeout_stops_the_statement_and_frees_the_locks",
    "two_phase::as_the_holder_it_tells_recovery_how_to_finish_a_branch",
    "two_phase::as_a_branch_left_prepared_it_is_finished_by_recovery",
];

fn check(setup: Setup) {
    let filter = env::var("TXN_SETUP_CASES").ok();
    let mut tests = harness::conformance_tests(setup.kinds());
    tests.retain(|test| match &filter {
        Some(filter) => test.name.contains(filter),
        None => SAMPLE.contains(&test.case()),
    });

    let (name, chosen) = (setup.name(), tests.len());
    tests.retain(|test| {
        let reason = ruled_out::reason(setup, test.case());
        reason
            .inspect(|reason| println!("{name}: ruled out {}: {reason}", test.name))
            .is_none()
    });
    assert!(!tests.is_empty(), "no case is left to run");

    let run = harness::run(setup, &setup.start(), &tests);
    let (passed, failed, ruled_out) = (run.passed, tests.len() - run.passed, chosen - tests.len());
    println!("{name}: {passed} passed, {failed} failed, {ruled_out} ruled out");
    assert!(run.succeeded && failed == 0, "{}", run.output);
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn the_suite_passes_behind_pgbouncer() {
    check(Setup::PgBouncer);
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_suite_passes_as_a_restricted_login() {
    check(Setup::Restricted);
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn the_suite_passes_on_galera() {
    check(Setup::Galera);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn the_suite_passes_with_a_binary_log_and_a_replica() {
    check(Setup::Replicated);
}

#[test]
#[ignore = "needs MySQL; run scripts/test"]
fn the_suite_passes_on_mysql_itself() {
    check(Setup::MySqlItself);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn the_suite_passes_without_xa() {
    check(Setup::WithoutXa);
}

#[test]
fn the_sample_and_the_table_name_only_cases_that_exist() {
    let assert_exist = |cases: &[&str], kinds| {
        let tests = harness::conformance_tests(kinds);
        for case in cases {
            assert!(
                tests.iter().any(|test| test.case() == *case),
                "no {case} on {kinds:?}"
            );
        }
    };
    assert_exist(SAMPLE, &[Kind::Postgres, Kind::MySql]);
    for rule in RULED_OUT {
        for setup in rule.setups {
            assert_exist(rule.cases, setup.kinds());
        }
    }
}
