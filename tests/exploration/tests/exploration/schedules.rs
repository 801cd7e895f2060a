//! Single runs with chosen faults, each through the sync and the async trait.

use std::sync::{Arc, Mutex};

use txn_core::participant::{Volatile, Vote};
use txn_core::{BoxError, Transaction};
use txn_exploration_tests::call::{Answer, Op, Op::*, Told};
use txn_exploration_tests::live::{Fault, Live};
use txn_exploration_tests::scenario::{Kind, Kind::*, Scenario, Use, Use::*};
use txn_exploration_tests::world::Work;

type Resources = &'static [(Kind, Use)];

const THREE: Resources = &[(Sqlite, Writes), (Postgres, Writes), (Xa, Writes)];

#[derive(Clone, Default)]
struct Listener {
    heard: Arc<Mutex<Vec<&'static str>>>,
    vetoes: bool,
}

impl Listener {
    fn hear(&self, what: &'static str) {
        self.heard.lock().unwrap().push(what);
    }
}

impl Volatile for Listener {
    fn prepare(&self) -> Result<Vote, BoxError> {
        if self.vetoes {
            Err("no".into())
        } else {
            Ok(Vote::Prepared)
        }
    }

    fn commit(&self) {
        self.hear("commit");
    }

    fn rollback(&self) {
        self.hear("rollback");
    }

    fn in_doubt(&self) {
        self.hear("in_doubt");
    }
}

/// Checks what the caller, a volatile participant and the hooks hear, and that one recovery pass
/// leaves a state that agrees. Gives the transaction's calls, without those of `changes`.
fn run(resources: Resources, faults: &[Fault], told: Told) -> Vec<Op> {
    let [sync, not_sync] = [false, true].map(|is_async| {
        let (live, listener) = (
            Live::new(Scenario::of(resources), faults),
            Listener::default(),
        );
        let listen = || {
            let (one, other) = (listener.clone(), listener.clone());
            txn_core::after_commit(move || one.hear("after_commit"));
            txn_core::after_rollback(move || other.hear("after_rollback"));
            Transaction::require()?.enlist(listener.clone())
        };
        let result = match is_async {
            true => live.process.transact_async(listen),
            false => live.process.transact(listen),
        };
        let mut calls = live.calls();
        let context = format!("{faults:?} gave {result:?} after {calls:?}");
        assert_eq!(
            (Told::of(&result), live.unused_faults()),
            (told, 0),
            "{context}"
        );
        let expected: &[&str] = match told {
            Told::Committed => &["commit", "after_commit"],
            Told::Aborted => &["rollback", "after_rollback"],
            Told::InDoubt => &["in_doubt"],
        };
        assert_eq!(*listener.heard.lock().unwrap(), expected, "{context}");
        let report = live.process.recover();
        assert!(
            report.unresolved.is_empty() && report.errors.is_empty(),
            "{context}: {report:?}"
        );
        assert_eq!(live.world().flaw(Some(told)), None, "{context}");
        calls.retain(|op| !matches!(op, Changes(_)));
        calls
    });
    assert_eq!(sync, not_sync);
    sync
}

fn fault(op: Op, answer: Answer, takes_effect: bool) -> Fault {
    Fault {
        op,
        answer,
        takes_effect,
    }
}

/// An error and a panic, each before and after the call has taken effect.
fn failures(op: Op) -> impl Iterator<Item = Fault> {
    [Answer::Fail, Answer::Panic]
        .into_iter()
        .flat_map(move |answer| [fault(op, answer, false), fault(op, answer, true)])
}

#[test]
fn the_decision_is_recorded_before_any_prepare_and_committed_before_any_branch() {
    let calls = run(THREE, &[], Told::Committed);
    assert_eq!(
        calls,
        [
            Record(0),
            Prepare(1),
            Prepare(2),
            Commit(0),
            CommitPrepared(1),
            CommitPrepared(2)
        ]
    );
}

#[test]
fn a_transaction_without_a_holder_borrows_a_registered_one() {
    let calls = run(
        &[(Files, Writes), (Files, Writes), (Sqlite, Idle)],
        &[],
        Told::Committed,
    );
    assert_eq!(
        calls,
        [
            Record(2),
            Prepare(0),
            Prepare(1),
            Commit(2),
            CommitPrepared(0),
            CommitPrepared(1)
        ]
    );
}

#[test]
fn the_first_resource_that_would_need_an_early_id_holds_the_decision_instead() {
    let resources = &[(Postgres, Writes), (Xa, Writes), (Xa, Writes)];
    let calls = run(resources, &[], Told::Committed);
    assert_eq!(calls[..4], [Record(1), Prepare(0), Prepare(2), Commit(1)]);
}

#[test]
fn a_branch_that_was_named_early_prepares_even_as_the_lone_writer() {
    let calls = run(&[(Sqlite, Reads), (Xa, Writes)], &[], Told::Committed);
    assert_eq!(calls, [Record(0), Prepare(1), Commit(0), CommitPrepared(1)]);
}

#[test]
fn a_branch_that_votes_read_only_is_called_no_more() {
    let resources = &[(Sqlite, Writes), (Files, VotesReadOnly), (Files, Writes)];
    let calls = run(resources, &[], Told::Committed);
    assert_eq!(
        calls,
        [
            Record(0),
            Prepare(1),
            Prepare(2),
            Commit(0),
            CommitPrepared(2)
        ]
    );
    let calls = run(
        resources,
        &[fault(Commit(0), Answer::No, false)],
        Told::Aborted,
    );
    assert_eq!(calls[3..], [Commit(0), Probe(0), RollbackPrepared(2)]);
}

#[test]
fn a_resource_without_changes_is_not_prepared_and_ends_last() {
    let resources = &[(Postgres, Reads), (Postgres, Writes), (Files, Writes)];
    let calls = run(resources, &[], Told::Committed);
    assert_eq!(calls[..3], [Record(1), Prepare(2), Commit(1)]);
    assert!(calls[3..].contains(&Commit(0)), "{calls:?}");
    for failure in failures(Commit(0)) {
        run(resources, &[failure], Told::Committed);
    }
}

#[test]
fn a_lone_writer_commits_in_one_phase_and_its_lost_answer_is_in_doubt() {
    let resources = &[(Postgres, Reads), (Files, Writes)];
    assert_eq!(run(resources, &[], Told::Committed), [Commit(1), Commit(0)]);
    for failure in failures(Commit(1)) {
        assert_eq!(
            run(resources, &[failure], Told::InDoubt),
            [Commit(1), Rollback(0)]
        );
    }
}

#[test]
fn an_error_or_panic_before_the_commit_point_aborts() {
    let ops = [Changes(0), Changes(2), Record(0), Prepare(1), Prepare(2)];
    for failure in ops.into_iter().flat_map(failures) {
        assert!(!run(THREE, &[failure], Told::Aborted).contains(&Commit(0)));
    }
}

#[test]
fn an_error_or_panic_while_aborting_still_aborts() {
    for failure in [Rollback(0), RollbackPrepared(1), Rollback(2)]
        .into_iter()
        .flat_map(failures)
    {
        run(
            THREE,
            &[fault(Prepare(2), Answer::Fail, true), failure],
            Told::Aborted,
        );
    }
}

#[test]
fn an_error_or_panic_in_the_deciding_commit_is_settled_by_asking_the_holder() {
    for failure in failures(Commit(0)) {
        let told = if failure.takes_effect {
            Told::Committed
        } else {
            Told::Aborted
        };
        assert_eq!(run(THREE, &[failure], told)[3..5], [Commit(0), Probe(0)]);
    }
}

#[test]
fn an_error_or_panic_after_the_commit_point_still_commits() {
    for failure in [CommitPrepared(1), CommitPrepared(2)]
        .into_iter()
        .flat_map(failures)
    {
        run(THREE, &[failure], Told::Committed);
    }
    for failure in failures(StoreCommit(1)) {
        run(
            THREE,
            &[fault(CommitPrepared(1), Answer::Fail, false), failure],
            Told::Committed,
        );
    }
}

#[test]
fn a_holder_that_never_answers_leaves_the_branches_to_recovery() {
    let mut faults: Vec<_> = failures(Probe(0)).collect();
    faults.extend([
        fault(Commit(0), Answer::Fail, true),
        fault(LetGo(1), Answer::Panic, false),
    ]);
    let calls = run(THREE, &faults, Told::InDoubt);
    assert_eq!(calls[8..], [LetGo(1), LetGo(2)]);
}

#[test]
fn a_volatile_veto_comes_before_any_durable_work() {
    let live = Live::new(Scenario::of(THREE), &[]);
    let listener = Listener {
        vetoes: true,
        ..Listener::default()
    };
    let result = live
        .process
        .transact(|| Transaction::require()?.enlist(listener));
    assert_eq!(Told::of(&result), Told::Aborted);
    assert_eq!(live.calls(), [Rollback(0), Rollback(1), Rollback(2)]);
}

#[test]
fn an_error_or_panic_in_recovery_is_reported_and_the_next_pass_finishes() {
    let left_prepared =
        [CommitPrepared(1), StoreCommit(1)].map(|op| fault(op, Answer::Fail, false));
    let ops = [
        List(1),
        Probe(0),
        StoreCommit(1),
        Read(0),
        Fate(1),
        Delete(0),
    ];
    for failure in ops.into_iter().flat_map(failures) {
        let live = Live::new(
            Scenario::of(THREE),
            &[left_prepared[0], left_prepared[1], failure],
        );
        live.process.transact(|| Ok(())).unwrap();
        assert_eq!(live.process.recover().errors.len(), 1, "{failure:?}");
        live.process.recover();
        assert_eq!(
            live.world().flaw(Some(Told::Committed)),
            None,
            "{failure:?}"
        );
    }
}

#[test]
fn a_decision_is_kept_if_a_store_leaves_out_the_fate_of_its_branch() {
    let live = Live::new(
        Scenario::of(THREE),
        &[fault(Fate(1), Answer::Nothing, false)],
    );
    live.process.transact(|| Ok(())).unwrap();
    let report = live.process.recover();
    assert_eq!((report.deleted, report.errors.len()), (0, 1));
    assert_eq!(live.process.recover().deleted, 1);
}

#[test]
fn a_newer_coordinator_that_shares_one_resource_does_not_stop_promotion() {
    let early: Resources = &[(Xa, Writes), (Files, Writes), (Files, Writes)];
    for resources in [THREE, early] {
        let live = Live::new(Scenario::of(resources), &[]);
        let _newer = live.process.start_overlapping_coordinator();
        live.process.transact(|| Ok(())).unwrap();
        assert_eq!(live.world().work, [Work::Committed; 3]);
        assert_eq!(live.process.recover().deleted, 1);
    }
}
