//! The conformance suite behind PgBouncer: a sample, or with `TXN_SETUP_CASES` set, the cases whose
//! names contain its value.

#[path = "../../../adapters/tests/adapters/setups/harness.rs"]
mod harness;
#[path = "../../../adapters/tests/adapters/setups/ruled_out.rs"]
mod ruled_out;

use txn_test_servers::Kind;

use crate::fixtures::Setup;

const SAMPLE: &[&str] = &[
    "commits::a_commit_whose_answer_is_lost_is_in_doubt_and_not_retried",
    "concurrency::a_root_dropped_in_a_statement_stops_it_and_commits_nothing",
    "savepoints::nested_scopes_fail_alone_at_any_depth",
    "timeouts::a_roots_timeout_stops_the_statement_and_frees_the_locks",
    "two_phase::as_a_branch_left_prepared_it_is_finished_by_recovery",
];

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn the_suite_passes_behind_pgbouncer() {
    let mut tests = harness::conformance_tests(&[Kind::Postgres]);
    if let Ok(filter) = std::env::var("TXN_SETUP_CASES") {
        tests.retain(|test| test.name.contains(&filter));
    } else {
        tests.retain(|test| SAMPLE.contains(&test.case()));
        assert_eq!(tests.len(), SAMPLE.len());
    }
    tests.retain(|test| {
        let reason = ruled_out::reason(Setup::PgBouncer, test.case());
        (reason.inspect(|it| println!("pgbouncer: ruled out {}: {it}", test.name))).is_none()
    });
    assert!(!tests.is_empty(), "no case is left to run");

    let run = harness::run(Setup::PgBouncer, &[], &tests);
    println!("pgbouncer: {} of {} passed", run.passed, tests.len());
    assert!(run.succeeded && run.passed == tests.len(), "{}", run.output);
}
