//! The cases that a set-up makes impossible for any library. They are reported, and not run.

use crate::fixtures::Setup;

pub struct Rule {
    pub setups: &'static [Setup],
    pub reason: &'static str,
    pub cases: &'static [&'static str],
}

pub const RULED_OUT: &[Rule] = &[
    Rule {
        setups: &[Setup::PgBouncer],
        reason: "a session lasts one transaction, and what it leaves goes to another client",
        cases: &[
            "kept_connections::a_temporary_table_lasts_across_transactions_and_is_private",
            "kept_connections::a_session_setting_holds_for_the_whole_call",
            "kept_connections::an_advisory_lock_is_held_across_transactions_until_the_call_frees_it",
            "kept_connections::a_panic_does_not_leave_an_advisory_lock_in_the_pool",
            "kept_connections::a_panic_does_not_leave_a_temporary_table_in_the_pool",
            "kept_connections::in_either_attribute_order_the_connection_is_kept_past_the_commit",
        ],
    },
    Rule {
        setups: &[Setup::PgBouncer],
        reason: "between transactions a client has no session to identify or to kill",
        cases: &[
            "isolation::the_connections_next_borrower_gets_the_databases_own_level",
            "enlistment::an_ignored_failure_to_connect_dooms_the_transaction",
            "kept_connections::a_lost_connection_is_not_silently_replaced",
        ],
    },
    Rule {
        setups: &[Setup::Galera, Setup::WithoutXa],
        reason: "the database must prepare, which takes XA",
        cases: &[
            "two_phase::two_databases_commit_and_roll_back_as_one",
            "two_phase::a_nested_rollback_reaches_both_databases",
            "two_phase::as_a_branch_left_prepared_it_is_finished_by_recovery",
            "sandbox::two_databases_under_a_coordinator_share_one_fate",
            "sandbox_limits::one_transaction_on_two_pools_of_one_database_fails_the_test",
        ],
    },
];

pub fn reason(setup: Setup, case: &str) -> Option<&'static str> {
    let applies = |rule: &&Rule| rule.setups.contains(&setup) && rule.cases.contains(&case);
    RULED_OUT.iter().find(applies).map(|rule| rule.reason)
}
