//! Every interleaving and crash, within a number of other faults.

use std::collections::HashSet;

use txn_exploration_tests::call::Told;
use txn_exploration_tests::live::Live;
use txn_exploration_tests::scenario::{Defect, Kind::*, Scenario, Use::*};
use txn_exploration_tests::search::explore;
use txn_exploration_tests::world::SPLIT;

const ONE_BRANCH: Scenario = Scenario::of(&[(Sqlite, Writes), (Files, Writes)]);
const TWO_BRANCHES: Scenario =
    Scenario::of(&[(Sqlite, Writes), (Postgres, Writes), (Files, Writes)]);
/// The branch of `c` lists two holders, and the first of them decides.
const FIRST_HOLDER: Scenario = Scenario::of(&[
    (Postgres, Reads),
    (Sqlite, Writes),
    (EarlierXa("b+a"), Writes),
]);
/// Here it is the second.
const SECOND_HOLDER: Scenario =
    Scenario::of(&[(Xa, Writes), (EarlierXa("c+a"), Writes), (Sqlite, Idle)]);
const BORROWED_HOLDER: Scenario = Scenario::of(&[(Files, Writes), (Files, Writes), (Sqlite, Idle)]);

#[test]
fn no_crash_or_interleaving_breaks_the_promise() {
    assert_all_sound(&[
        ("one branch", with_faults(3, ONE_BRANCH), 20_000),
        (
            "failing recovery",
            with_failing_recovery(2, ONE_BRANCH),
            30_000,
        ),
        ("two branches", with_faults(1, TWO_BRANCHES), 180_000),
        ("first of two holders", with_faults(1, FIRST_HOLDER), 8000),
        (
            "second of two holders",
            with_failing_recovery(1, SECOND_HOLDER),
            25_000,
        ),
        ("borrowed holder", with_faults(1, BORROWED_HOLDER), 60_000),
    ]);
}

#[test]
fn nor_does_an_earlier_releases_holder_that_prepares_on_the_way_to_its_commit() {
    let alone = Scenario::of(&[(LoggedXa("a"), Writes), (Postgres, Writes)]);
    // The holder's own id lists only `c`.
    let beside_another =
        Scenario::of(&[(LoggedXa("c"), Writes), (Postgres, Writes), (Sqlite, Idle)]);
    assert_all_sound(&[
        ("the only holder", with_failing_recovery(1, alone), 90_000),
        ("one of two holders", with_faults(1, beside_another), 36_000),
    ]);
}

#[test]
#[ignore = "takes half a minute in a debug build"]
fn no_crash_or_interleaving_breaks_the_promise_with_more_faults() {
    let servers = Scenario::of(&[(Xa, Writes), (Postgres, Writes), (Xa, Writes)]);
    assert_all_sound(&[
        ("two branches", with_faults(2, TWO_BRANCHES), 800_000),
        (
            "two branches, failing recovery",
            with_failing_recovery(1, TWO_BRANCHES),
            400_000,
        ),
        (
            "first of two holders",
            with_failing_recovery(2, FIRST_HOLDER),
            180_000,
        ),
        ("three servers", with_faults(1, servers), 150_000),
    ]);
}

fn with_faults(faults: u8, scenario: Scenario) -> Scenario {
    Scenario { faults, ..scenario }
}

fn with_failing_recovery(faults: u8, scenario: Scenario) -> Scenario {
    Scenario {
        faults,
        recovery_fails: true,
        ..scenario
    }
}

/// Side by side, because much of the time goes to the protocol's pauses.
fn assert_all_sound(cases: &[(&str, Scenario, usize)]) {
    std::thread::scope(|threads| {
        for &(name, scenario, floor) in cases {
            threads.spawn(move || assert_sound(name, scenario, floor));
        }
    });
}

fn assert_sound(name: &str, scenario: Scenario, floor: usize) {
    let explored = explore(scenario).unwrap_or_else(|violation| panic!("{name}: {violation:#?}"));
    println!(
        "{name}: {} states, from {} runs of the real code",
        explored.states, explored.runs
    );
    assert!(explored.states >= floor, "{name}: the search has shrunk");
    let possible = HashSet::from([
        (Some(Told::Committed), true),
        (Some(Told::Aborted), false),
        (Some(Told::InDoubt), true),
        (Some(Told::InDoubt), false),
        (None, true),
        (None, false),
    ]);
    assert_eq!(explored.endings, possible, "{name}");
}

fn assert_splits(scenario: Scenario, defect: Defect) {
    let violation = explore(Scenario {
        defect: Some(defect),
        ..scenario
    })
    .unwrap_err();
    println!("{defect:?}: {violation:#?}");
    assert_eq!(violation.flaw, SPLIT);
}

#[test]
fn a_plain_read_in_place_of_the_insert_splits_a_transaction() {
    assert_splits(ONE_BRANCH, Defect::PlainRead);
    assert_splits(TWO_BRANCHES, Defect::PlainRead);
}

#[test]
fn a_listing_from_before_the_decisions_were_read_splits_a_transaction() {
    assert_splits(ONE_BRANCH, Defect::StaleListing);
    assert_splits(SECOND_HOLDER, Defect::StaleListing);
}

#[test]
fn the_first_or_the_second_of_the_listed_holders_decides_these_scenarios() {
    for (scenario, holder) in [(FIRST_HOLDER, 1), (SECOND_HOLDER, 0)] {
        let live = Live::new(scenario, &[]);
        live.process.transact(|| Ok(())).unwrap();
        assert_eq!(live.world().decision, Some(holder));
    }
}
