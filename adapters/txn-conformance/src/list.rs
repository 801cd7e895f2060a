//! Every case, with what it needs of the database, the driver and the pool.

/// Calls `$callback!` with `$argument` and the list.
#[doc(hidden)]
#[macro_export]
macro_rules! __with_cases {
    ($callback:path, $argument:tt) => {
        $callback! {
            $argument
            commits {
                [server] a_commit_whose_answer_is_lost_is_in_doubt_and_not_retried,
                [server] a_commit_that_is_lost_on_its_way_is_in_doubt_and_not_retried,
                [server] a_session_that_ended_before_the_commit_never_gives_ok,
                [not_mysql] a_commit_that_the_database_refuses_is_a_plain_abort,
                [postgres] deferred_work_runs_as_at_a_plain_commit_after_a_contained_failure,
                [server] the_applications_error_is_returned_when_the_rollback_fails,
                [server] a_nested_rollback_that_fails_loses_the_whole_transaction,
                [server] a_connection_that_died_in_the_pool_is_replaced,
            }
            concurrency {
                [async] joined_calls_take_turns_on_the_connection,
                [async] two_roots_in_one_task_have_separate_fates,
                [async] a_nested_rollback_never_takes_a_siblings_work,
                [async] a_write_under_way_when_nested_starts_is_not_undone_with_it,
                [async] a_root_dropped_in_a_statement_stops_it_and_commits_nothing,
                [async] a_dropped_callee_is_undone_alone_if_nested_and_dooms_the_root_if_joined,
                [async] an_async_resource_under_a_sync_root_is_a_clear_error,
                [async] a_guard_held_across_an_await_captures_no_other_tasks_work,
            }
            disguises {
                [postgres] an_ending_after_a_continued_string_never_splits_the_transaction,
                [server] an_ending_after_a_backslash_never_splits_the_transaction,
                [postgres] backslashes_that_escape_by_default_never_split_the_transaction,
                [mysql] an_insert_is_refused_or_committed_however_autocommit_was_turned_off,
                [] in_read_only_a_commit_after_a_query_is_an_error_like_any_other,
            }
            enlistment {
                [] an_ignored_refusal_of_a_second_database_dooms_the_transaction,
                [] an_ignored_refusal_inside_nested_loses_that_scopes_work,
                [] two_databases_share_one_fate_though_the_body_ignores_the_second,
                [bounded] an_ignored_lack_of_connections_dooms_the_transaction,
                [server] an_ignored_failure_to_connect_dooms_the_transaction,
                [] an_ignored_failure_to_begin_on_a_kept_connection_dooms_the_transaction,
                [server] a_connection_that_breaks_at_the_beginning_never_costs_only_a_statement,
                [sqlite] an_ignored_failure_to_begin_on_a_busy_file_dooms_the_transaction,
            }
            failed_statements {
                [postgres] an_ignored_failure_aborts_the_root_and_is_its_cause,
                [postgres] an_ignored_failure_of_a_query_aborts_the_root_wherever_it_arose,
                [postgres] an_ignored_failure_inside_nested_loses_only_that_scope,
                [not_postgres] an_ordinary_failure_loses_only_its_statement,
                [sqlite] a_transaction_that_sqlite_ends_is_doomed_at_once_and_nothing_autocommits,
                [server] a_deadlocks_victim_is_doomed_at_once_and_nothing_autocommits,
                [server] work_after_a_lost_connection_is_refused_and_not_sent_on_another,
            }
            giving_up {
                [async] a_root_frees_everything_in_a_statement,
                [async] a_root_frees_everything_with_a_stream_open,
                [async] a_root_frees_everything_with_a_guard_held,
                [async] a_root_frees_everything_in_a_statement_on_a_guard,
                [] a_root_frees_everything_while_its_dependent_is_in_a_statement,
                [async] a_root_frees_everything_while_its_dependent_has_a_stream_open,
                [server] a_root_frees_everything_while_its_dependent_holds_a_guard,
                [] a_root_frees_everything_while_its_dependent_is_in_a_statement_on_a_guard,
                [async] a_stream_that_is_dropped_outside_a_transaction_frees_its_connection,
            }
            handles {
                [] a_strict_handle_refuses_to_autocommit,
                [] two_handles_on_one_pool_share_one_connection_and_one_fate,
                [] a_second_resource_with_no_coordinator_is_refused_and_nothing_commits,
                [] helper_code_finds_the_default_of_its_call_tree_before_that_of_the_process,
                [] the_drivers_error_type_carries_a_transaction_errors_kind_and_text,
            }
            hooks {
                [] after_hooks_write_outside_the_finished_transaction_and_are_kept,
                [bounded] an_after_hook_can_have_the_pools_only_connection,
                [] a_before_commit_hook_writes_inside_the_transaction_even_as_its_first_user,
                [] a_before_commit_hook_that_swallows_a_doom_is_rolled_back,
                [] the_hooks_of_a_nested_scope_that_rolled_back_never_write,
                [] a_hook_that_a_hook_registers_runs,
                [] a_panic_after_the_outcome_changes_nothing_and_stops_no_other_hook,
            }
            isolation {
                [] read_committed_and_above_stop_dirty_reads,
                [mysql] read_uncommitted_allows_dirty_reads,
                [server] read_committed_and_below_allow_non_repeatable_reads,
                [] repeatable_read_and_above_stop_non_repeatable_reads,
                [server] read_committed_allows_lost_updates,
                [] snapshot_and_above_stop_lost_updates,
                [server] repeatable_read_allows_write_skew,
                [postgres] snapshot_allows_write_skew,
                [] serializable_is_the_default_and_stops_write_skew,
                [server] the_connections_next_borrower_gets_the_databases_own_level,
                [] a_joined_scope_cannot_ask_for_more_than_the_transaction_has,
            }
            kept_connections {
                [] a_temporary_table_lasts_across_transactions_and_is_private,
                [] a_session_setting_holds_for_the_whole_call,
                [server] an_advisory_lock_is_held_across_transactions_until_the_call_frees_it,
                [server] a_panic_does_not_leave_an_advisory_lock_in_the_pool,
                [] a_panic_does_not_leave_a_temporary_table_in_the_pool,
                [] in_either_attribute_order_the_connection_is_kept_past_the_commit,
                [] inside_a_transaction_it_is_that_transactions_connection,
                [server] work_that_suspends_a_transaction_never_uses_its_kept_connection,
                [server] a_lost_connection_is_not_silently_replaced,
            }
            modes {
                [] nobody_sees_the_work_until_the_root_returns,
                [] an_error_deep_down_rolls_everything_back,
                [] a_panic_deep_down_rolls_everything_back,
                [] a_swallowed_failure_of_a_joined_scope_aborts_the_root_and_is_named,
                [] with_no_transaction_each_mode_begins_one_or_autocommits,
                [] in_a_transaction_each_mode_shares_its_callers_fate_or_does_not,
                [] a_scope_that_refuses_to_start_runs_nothing_and_dooms_nothing,
                [] a_disabled_scope_does_not_vote,
                [] commit_on_keeps_the_work_and_still_returns_the_error,
                [] a_dry_run_returns_what_it_saw_and_keeps_nothing,
                [] a_manual_scope_commits_only_with_a_vote,
            }
            own_control {
                [] the_bodys_own_commit_is_a_clear_error,
                [] no_way_to_end_the_transaction_splits_it_silently,
                [] a_transaction_left_open_by_hand_does_not_reach_the_next_borrower,
                [] a_scope_does_not_begin_inside_a_transaction_left_open_by_hand,
                [] a_script_that_breaks_off_takes_no_later_work_with_it,
                [mysql] the_next_borrower_autocommits_whatever_the_last_one_set,
                [mysql] ddl_is_never_reported_as_rolled_back,
                [mysql] refused_ddl_says_why_and_what_to_do,
                [not_mysql] ddl_rolls_back_with_the_rest,
            }
            procedures {
                [server] a_procedure_shares_the_fate_of_its_scope,
                [server] a_procedure_that_fails_half_way_is_undone_with_its_nested_scope,
                [server] a_procedure_may_run_its_own_transaction_outside_any_scope,
                [server] a_procedure_cannot_commit_its_callers_transaction,
                [server] a_procedure_that_tries_to_roll_back_never_has_its_work_committed,
                [mysql] a_rollback_that_a_procedure_hides_still_keeps_its_work_out,
                [mysql] a_deadlock_that_a_procedure_swallows_still_fails_the_transaction,
                [mysql] a_transaction_that_a_procedure_left_open_does_not_reach_the_next_borrower,
            }
            read_only {
                [] the_database_refuses_writes,
                [] the_connections_next_borrower_may_write,
                [] the_next_statement_on_a_kept_connection_may_write,
                [] a_reader_does_not_block_a_callee_that_writes_other_rows,
            }
            retry {
                [] a_conflict_names_retry_and_isolation,
                [] a_conflict_is_retried_even_when_its_error_became_a_string,
                [] a_conflict_is_retried_even_when_the_body_ignored_it,
                [not_mysql] nested_does_not_contain_a_conflict,
                [] the_last_attempts_conflict_is_returned,
                [] other_failures_are_not_retried,
                [] the_hooks_of_a_failed_attempt_never_hear_of_the_commit,
                [postgres] a_serialization_failure_at_commit_is_retried,
                [server] a_deadlock_is_retried_even_when_its_error_became_a_string,
                [sqlite] readers_that_go_on_to_write_never_meet_a_busy_database,
            }
            sandbox {
                [] commits_are_seen_inside_and_never_outside,
                [] a_panic_fails_the_test_and_leaves_nothing,
                [] a_root_is_a_root_and_its_hooks_fire,
                [] independent_work_outlives_a_caller_that_has_not_written,
                [server] independent_work_outlives_a_caller_that_has_only_read,
                [] nested_fails_alone_and_a_joined_failure_dooms_the_root,
                [not_mysql] read_only_refuses_writes_and_ends_with_its_transaction,
                [] a_failed_statement_costs_what_it_does_in_production,
                [not_mysql] a_deferred_constraint_is_checked_at_each_commit_and_no_sooner,
                [] a_timeout_loses_only_its_own_scope,
                [server] two_databases_under_a_coordinator_share_one_fate,
                [] tests_in_parallel_do_not_see_each_other,
                [] actors_that_are_let_in_work_inside_it,
            }
            sandbox_limits {
                [server] a_commit_that_must_outlive_a_writers_rollback_fails_the_test,
                [server] a_write_inside_a_query_is_never_lost_in_silence,
                [server] a_callee_that_meets_its_callers_rows_fails_the_test,
                [server] a_callee_that_might_wait_for_its_callers_lock_fails_the_test,
                [postgres] ddl_between_a_caller_and_its_callee_fails_the_test,
                [server] a_read_that_a_snapshot_would_hide_fails_the_test,
                [server] transactions_that_must_overlap_fail_the_test,
                [server] a_timeout_that_would_stop_a_callee_fails_the_test,
                [server] a_script_that_ends_the_transaction_fails_the_test,
                [server] a_statement_that_no_transaction_allows_fails_the_test,
                [server] giving_up_on_a_strangers_lock_fails_the_test,
                [server] a_lost_connection_fails_the_test,
                [mysql] a_write_in_read_only_that_mysql_cannot_refuse_fails_the_test,
                [postgres] deferred_work_that_needs_a_real_commit_fails_the_test,
                [server] one_transaction_on_two_pools_of_one_database_fails_the_test,
                [] an_actor_that_escapes_is_refused_and_fails_the_test,
                [] an_actor_that_outlives_the_test_writes_nothing,
            }
            savepoints {
                [] nested_scopes_fail_alone_at_any_depth,
                [] the_first_or_the_last_use_of_the_database_may_be_rolled_back,
                [] a_scope_that_sent_nothing_does_not_undo_its_neighbours,
                [] nested_contains_the_doom_of_a_joined_scope,
                [] nested_cannot_be_entered_in_a_doomed_transaction,
                [] a_caught_panic_loses_only_its_nested_scope,
                [] a_batch_skips_the_rows_that_the_database_refuses,
                [postgres] a_nested_rollback_frees_its_locks_while_the_transaction_goes_on,
            }
            spring {
                [server] all_700_trees_give_springs_rows_and_result,
                [sqlite] the_trees_that_need_one_writer_give_springs_rows_and_result,
                [server] in_a_sandbox_a_tree_that_suspends_gives_springs_outcome_or_fails_the_test,
                [] in_a_sandbox_the_trees_that_need_one_writer_all_pass,
            }
            suspension {
                [] a_callee_that_waits_for_its_callers_lock_fails_and_names_both,
                [] a_callee_that_waits_for_the_lock_of_a_caller_further_up_fails_too,
                [server] callees_may_wait_for_a_stranger_and_hide_no_wait_for_a_caller,
                [server] a_callee_whose_caller_has_only_read_may_wait_for_a_stranger_that_has_too,
                [server] a_callee_that_waits_for_a_row_its_caller_has_only_read_fails,
                [] a_callee_reads_what_was_committed_and_not_its_callers_work,
                [bounded] n_callers_on_a_pool_of_n_are_told_instead_of_stalling,
                [bounded] callers_that_keep_the_pools_last_connection_are_told_too,
                [bounded] a_pool_with_one_connection_to_spare_serves_every_caller,
            }
            tasks {
                [] a_spawned_actor_inherits_nothing,
                [] dependents_take_turns_in_one_transaction_and_the_commit_waits_for_them,
                [] an_actor_that_outlives_its_transaction_gets_an_error_and_not_an_autocommit,
            }
            timeouts {
                [] a_roots_timeout_stops_the_statement_and_frees_the_locks,
                [] a_joined_scopes_timeout_stops_the_statement_and_loses_the_transaction,
                [] a_nested_timeout_stops_the_statement_and_loses_only_that_scope,
                [sqlite] a_nested_timeout_in_a_write_aborts_the_root_because_sqlite_rolls_back,
                [] a_timeout_frees_the_locks_while_the_body_is_busy_elsewhere,
                [] a_timeout_ends_a_wait_for_a_lock,
                [bounded] a_timeout_ends_a_wait_for_a_connection,
                [] a_cancellation_never_reaches_the_connections_next_borrower,
            }
            two_phase {
                [] a_second_database_with_no_coordinator_is_refused_and_nothing_commits,
                [server] two_databases_commit_and_roll_back_as_one,
                [server] a_nested_rollback_reaches_both_databases,
                [postgres] a_database_that_cannot_prepare_rolls_back_both,
                [sqlite] a_second_database_that_cannot_prepare_is_refused,
                [] as_the_holder_it_shares_one_fate_with_a_branch,
                [] as_the_holder_it_tells_recovery_how_to_finish_a_branch,
                [server] as_a_branch_left_prepared_it_is_finished_by_recovery,
            }
        }
    };
}
