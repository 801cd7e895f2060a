//! Dropped futures and timeouts in the middle of a promoted commit.

use std::future::poll_fn;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use txn_core::observer::CommitStep;
use txn_core::{ErrorKind, Scope};

use crate::support::Engine::{self, MariaDb, Postgres, Rusqlite, Sqlite};
use crate::support::{Outcome, Plain, Store, World, at_step, eventually, failure, watched};

/// Drops `work` when it wants a poll beyond `polls`.
async fn poll_at_most<T>(polls: usize, work: impl Future<Output = T>) -> Option<T> {
    let (mut work, mut polls) = (Box::pin(work), 0..polls);
    poll_fn(|cx| match polls.next() {
        Some(_) => work.as_mut().poll(cx).map(Some),
        None => Poll::Ready(None),
    })
    .await
}

/// Waits for the counter's lock, so that a commit which is going on in the background is over.
fn count(store: &Store) -> u32 {
    store.run("UPDATE item SET n = n");
    store.run("SELECT n FROM item")[0].parse().unwrap()
}

async fn drop_at_every_poll(engines: &[Engine]) {
    let world = World::new(engines).await;
    world.commit(1).await.unwrap();
    let (mut last, mut finished, mut committed_unseen) = (0, 0, 0);
    // A server that answers before the driver reads saves a poll, so it takes several sweeps.
    let mut polls = 0;
    while finished < 3 || committed_unseen < 3 {
        assert!(finished < 200, "too few drops came during the commit");
        let work = Scope::default().run_async(async {
            for db in &world.dbs {
                db.run("UPDATE item SET n = n + 1").await?;
            }
            Outcome::Ok(())
        });
        let outcome = poll_at_most(polls, work).await;

        let counts: Vec<_> = world.stores.iter().map(count).collect();
        assert!(
            counts.iter().all(|it| *it == counts[0]),
            "{counts:?} at poll {polls}"
        );
        match outcome {
            Some(outcome) => {
                outcome.unwrap();
                assert_eq!(counts[0], last + 1);
                (finished, polls) = (finished + 1, 0);
            }
            None => {
                committed_unseen += counts[0] - last;
                polls += 1;
            }
        }
        last = counts[0];
    }
    eventually("nothing is prepared", || {
        world.stores.iter().all(|it| it.prepared().is_empty())
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn dropping_the_future_at_any_poll_is_all_or_nothing_and_frees_the_locks() {
    watched(async || {
        drop_at_every_poll(&[MariaDb, MariaDb]).await;
        drop_at_every_poll(&[MariaDb, Postgres]).await;
        drop_at_every_poll(&[Postgres, Sqlite, MariaDb]).await;
        drop_at_every_poll(&[Postgres, Rusqlite, MariaDb]).await;
    });
}

const LIMIT: Duration = Duration::from_millis(700);

/// Holds the commit up at `step` until the timeout has passed.
async fn expire_at(world: &World, step: CommitStep) -> Outcome {
    let work = async {
        world.add_everywhere(1).await?;
        at_step(step, || thread::sleep(LIMIT + Duration::from_millis(50)));
        Ok(())
    };
    Scope::default().timeout(LIMIT).run_async(work).await
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_between_the_steps_rolls_back_until_the_commit_point() {
    watched(async || {
        // The first prepare is the last in one world, and has another after it in the other.
        for engines in [&[Postgres, MariaDb][..], &[Sqlite, Postgres, MariaDb]] {
            let world = World::new(engines).await;
            for step in [CommitStep::DecisionRecorded, CommitStep::Prepared] {
                assert_eq!(
                    failure(expire_at(&world, step).await).kind(),
                    ErrorKind::TimedOut
                );
                world.assert_everywhere(&[]);
                assert_eq!(world.decision_count(), 0);
            }
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_after_the_commit_point_changes_nothing() {
    watched(async || {
        let world = World::new(&[Sqlite, Postgres, MariaDb]).await;
        // On a busy machine the time may run out before the commit point.
        while let Err(error) = expire_at(&world, CommitStep::Decided).await {
            assert_eq!(failure(Err(error)).kind(), ErrorKind::TimedOut);
        }
        world.assert_everywhere(&[1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_stops_a_prepare_that_is_waiting_for_a_lock() {
    watched(async || {
        let world = World::with(&[Sqlite, MariaDb, Postgres], |it| it.lock_wait_limit(None)).await;
        let store = &world.stores[2];
        store.run("CREATE TABLE once (n INT UNIQUE INITIALLY DEFERRED)");
        let mut rival = Plain::open(&store.url);
        rival.run("BEGIN;INSERT INTO once VALUES (1)");

        let outcome = Scope::default().timeout(LIMIT).run_async(async {
            world.add_everywhere(1).await?;
            world.dbs[2].run("INSERT INTO once VALUES (1)").await
        });
        assert_eq!(failure(outcome.await).kind(), ErrorKind::TimedOut);

        // The rival is still there, so a prepare that was only abandoned would still hold its locks.
        store.run("BEGIN;SET LOCAL lock_timeout = '10s';LOCK item;ROLLBACK");
        rival.run("ROLLBACK");
        world.assert_everywhere(&[]);
        world.commit(1).await.unwrap();
        world.assert_everywhere(&[1]);
    });
}
