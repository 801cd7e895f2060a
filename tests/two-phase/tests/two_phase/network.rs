//! Lost answers and unreachable databases.

use std::thread;

use txn_core::observer::CommitStep::{Decided, DecisionRecorded, Prepared};
use txn_core::{ErrorKind, Scope};

use crate::support::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::support::{World, assert_fails, eventually, failure, standings, watched};

/// Each a holder and a branch.
const PAIRS: [[Engine; 2]; 3] = [
    [Postgres, Postgres],
    [MariaDb, Postgres],
    [MariaDb, MariaDb],
];

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_call_succeeds_when_a_branch_is_unreachable_after_the_commit_point() {
    watched(async || {
        for engines in PAIRS {
            let (world, network) = World::proxied(&engines, 1).await;
            let outage = network.clone();

            let outcome = world.commit_with(1, Decided, move || outage.go_down());
            outcome.await.unwrap();

            // A reader sees one database before the other.
            assert_eq!(
                [world.stores[0].items(), world.stores[1].items()],
                [vec![1], vec![]]
            );
            let report = world.coordinator.recover().await.unwrap();
            assert_eq!(standings(&report), ["Commit b"]);
            assert!(report.errors[0].to_string().contains("`b`"), "{report:?}");
            assert_eq!(world.decision_count(), 1);

            network.admit_connections(true);
            world.settle();
            world.assert_everywhere(&[1]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_branch_whose_connection_breaks_at_its_commit_is_finished_on_another() {
    watched(async || {
        for engines in PAIRS {
            let (world, network) = World::proxied(&engines, 1).await;
            let (before, after) = (network.clone(), network.clone());

            let outcome = world.commit_with(1, Decided, move || before.cut_before("COMMIT "));
            outcome.await.unwrap();
            world.assert_everywhere(&[1]);

            let outcome = world.commit_with(2, Decided, move || after.cut_after("COMMIT "));
            outcome.await.unwrap();
            world.assert_everywhere(&[1, 2]);
            world.settle();
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_branch_that_never_answers_its_commit_does_not_hang_the_call() {
    watched(async || {
        let stall = async |engine| {
            let (world, network) = World::proxied(&[Sqlite, engine], 1).await;
            let stalled = network.clone();
            let outcome = world.commit_with(1, Decided, move || stalled.stall_after("COMMIT "));
            outcome.await.unwrap();
            world.assert_everywhere(&[1]);
            world.commit(2).await.unwrap();
            world.assert_everywhere(&[1, 2]);
        };
        tokio::join!(stall(Postgres), stall(MariaDb));
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_holder_whose_answer_is_lost_is_asked_again() {
    watched(async || {
        for engines in PAIRS {
            let (world, network) = World::proxied(&engines, 0).await;
            let (before, after) = (network.clone(), network.clone());

            let never_arrived = world.commit_with(1, Prepared, move || before.cut_before("COMMIT"));
            assert_eq!(failure(never_arrived.await).kind(), ErrorKind::Aborted);
            world.assert_everywhere(&[]);

            let arrived = world.commit_with(2, Prepared, move || after.cut_after("COMMIT"));
            arrived.await.unwrap();
            world.assert_everywhere(&[2]);
            assert!(!network.sent().contains("PREPARE"));
        }
    });
}

async fn in_doubt_until_the_holder_is_back(engines: [Engine; 2], arrives: bool) {
    let (world, network) = World::proxied(&engines, 0).await;
    // Takes away the coordinator's own connection.
    network.cut_all();
    let outage = network.clone();
    let outcome = world.commit_with(1, Prepared, move || {
        outage.admit_connections(false);
        match arrives {
            true => outage.cut_after("COMMIT"),
            false => outage.cut_before("COMMIT"),
        }
    });
    let error = failure(outcome.await);
    assert_eq!(
        (error.kind(), error.is_retryable()),
        (ErrorKind::InDoubt, false)
    );

    let report = world.coordinator.recover().await.unwrap();
    assert_eq!(standings(&report), ["Undecided b"]);
    assert_eq!(world.stores[1].prepared().len(), 1);

    network.admit_connections(true);
    world.settle();
    world.assert_everywhere(if arrives { &[1] } else { &[] });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_holder_that_cannot_be_asked_gives_in_doubt_and_recovery_follows_it() {
    watched(async || {
        tokio::join!(
            in_doubt_until_the_holder_is_back(PAIRS[0], true),
            in_doubt_until_the_holder_is_back(PAIRS[0], false),
            in_doubt_until_the_holder_is_back(PAIRS[1], true),
            in_doubt_until_the_holder_is_back(PAIRS[1], false),
            in_doubt_until_the_holder_is_back(PAIRS[2], true),
            in_doubt_until_the_holder_is_back(PAIRS[2], false),
        );
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_decision_that_recovery_has_carried_out_and_deleted_is_not_taken_for_an_abort() {
    watched(async || {
        let (world, network) = World::proxied(&[Postgres, Postgres], 0).await;
        let (other, stalled) = (world.twin().await, network.clone());
        let recovery = thread::spawn(move || {
            eventually("the holder has committed", || {
                other.stores[0].items() == [1]
            });
            other.settle();
            network.cut_all();
            (other, network)
        });

        let outcome = world.commit_with(1, Prepared, move || stalled.stall_after("COMMIT"));

        assert_eq!(failure(outcome.await).kind(), ErrorKind::InDoubt);
        recovery.join().unwrap();
        world.assert_everywhere(&[1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_lost_prepare_aborts_and_recovery_rolls_back_what_arrived() {
    watched(async || {
        for engines in PAIRS {
            let (world, network) = World::proxied(&engines, 1).await;
            let (before, after) = (network.clone(), network.clone());

            let outcome =
                world.commit_with(1, DecisionRecorded, move || before.cut_before("PREPARE"));
            assert_fails(outcome.await, ErrorKind::Aborted, "`b` could not prepare");
            world.assert_everywhere(&[]);

            let outcome =
                world.commit_with(1, DecisionRecorded, move || after.cut_after("PREPARE"));
            assert_fails(outcome.await, ErrorKind::Aborted, "`b` could not prepare");
            eventually("the branch is listed", || {
                world.stores[1].prepared().len() == 1
            });
            world.settle();
            world.assert_everywhere(&[]);

            world.commit(1).await.unwrap();
            world.assert_everywhere(&[1]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_branch_left_by_a_failed_commit_brings_the_next_pass_forward() {
    watched(async || {
        let (
            World {
                coordinator,
                dbs,
                stores,
            },
            network,
        ) = World::proxied(&[Sqlite, Postgres], 1).await;
        drop(coordinator);
        let hourly =
            crate::support::builder(&dbs).recovery_interval(std::time::Duration::from_secs(3600));
        let coordinator = hourly.start().await.unwrap();
        let world = World {
            coordinator,
            dbs,
            stores,
        };

        network.cut_after("PREPARE");
        world.commit(1).await.unwrap_err();

        eventually("the branch is rolled back", || {
            world.stores[1].prepared().is_empty()
        });
        world.assert_everywhere(&[]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_holder_lost_before_it_records_the_decision_aborts_with_nothing_prepared() {
    watched(async || {
        for engines in PAIRS {
            let (world, network) = World::proxied(&engines, 0).await;
            network.cut_after("txn_decision");
            let outcome = Scope::default().run_async(world.add_everywhere(1)).await;
            assert_fails(
                outcome,
                ErrorKind::Aborted,
                "`a` could not record the decision",
            );
            world.assert_everywhere(&[]);
            assert_eq!(world.decision_count(), 0);
        }
    });
}
