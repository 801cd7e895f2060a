//! Deadlocks that span databases, and the limit that ends them.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use tokio::sync::Barrier;
use txn_core::{Isolation, Mode, Scope, Transaction};

use crate::support::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::support::{Handle, Outcome, Plain, Store, World, builder, failure, watched};

const SHORT: Duration = Duration::from_millis(200);
const BUMP: &str = "UPDATE item SET n = n + 1";

/// Two transactions take the databases in opposite orders. Gives their outcomes and attempts.
async fn cross(world: &World, retries: u32) -> ([Outcome; 2], u32) {
    let (barrier, attempts) = (Barrier::new(2), AtomicU32::new(0));
    let side = |first: usize| {
        let (barrier, attempts) = (&barrier, &attempts);
        let scope = Scope::default().isolation(Isolation::ReadCommitted);
        scope.retry(retries).run_async(move || async move {
            let is_first_try = attempts.fetch_add(1, Ordering::SeqCst) < 2;
            world.dbs[first].run(BUMP).await?;
            if is_first_try {
                barrier.wait().await;
            }
            world.dbs[1 - first].run(BUMP).await
        })
    };
    (tokio::join!(side(0), side(1)).into(), attempts.into_inner())
}

fn assert_counts(world: &World, expected: usize) {
    for store in &world.stores {
        assert_eq!(store.run("SELECT n FROM item"), [expected.to_string()]);
    }
}

async fn deadlock_ends_and_retry_succeeds(world: World) {
    world.commit(1).await.unwrap();

    let (outcomes, _) = cross(&world, 0).await;
    let (won, lost): (Vec<_>, Vec<_>) = outcomes.into_iter().partition(Result::is_ok);
    assert!(!lost.is_empty());
    for error in lost.into_iter().map(failure) {
        assert!(error.is_retryable(), "{error}");
    }
    assert_counts(&world, won.len());

    let (outcomes, attempts) = cross(&world, 30).await;
    outcomes.into_iter().for_each(Result::unwrap);
    assert!(attempts > 2);
    assert_counts(&world, won.len() + 2);
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_deadlock_across_databases_gives_a_retryable_error_and_retry_gets_through() {
    watched(async || {
        let case = async |engines: [Engine; 2]| {
            let world = World::with(&engines, |it| it.lock_wait_limit(SHORT)).await;
            deadlock_ends_and_retry_succeeds(world).await;
        };
        tokio::join!(
            case([Postgres, Postgres]),
            case([Postgres, MariaDb]),
            case([MariaDb, MariaDb]),
            case([Postgres, Sqlite]),
        );
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_deadlock_over_the_last_connections_of_two_pools_ends_the_same_way() {
    watched(async || {
        let stores = vec![Store::new(Postgres), Store::new(MariaDb)];
        let dbs: Vec<_> = stores
            .iter()
            .map(|it| Handle::at(it.engine, &it.url, 1))
            .collect();
        let coordinator = builder(&dbs).lock_wait_limit(SHORT).start().await.unwrap();
        deadlock_ends_and_retry_succeeds(World {
            coordinator,
            dbs,
            stores,
        })
        .await;
    });
}

const SETTINGS: [&str; 2] = [
    "SELECT setting FROM pg_settings WHERE name = 'lock_timeout'",
    "SELECT CONCAT(@@innodb_lock_wait_timeout, ' ', @@lock_wait_timeout)",
];

async fn limits(world: &World) -> Outcome<[String; 2]> {
    Ok([
        world.dbs[0].value(SETTINGS[0]).await?,
        world.dbs[1].value(SETTINGS[1]).await?,
    ])
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_limit_can_be_changed_and_the_next_borrower_does_not_see_it() {
    watched(async || {
        let stores = vec![Store::new(Postgres), Store::new(MariaDb)];
        let dbs: Vec<_> = stores
            .iter()
            .map(|it| Handle::at(it.engine, &it.url, 1))
            .collect();
        dbs[1]
            .run("SET innodb_lock_wait_timeout = 77, lock_wait_timeout = 88")
            .await
            .unwrap();
        let own = ["0", "77 88"];
        let cases = [
            (builder(&dbs), Some(5000)),
            (
                builder(&dbs).lock_wait_limit(Duration::from_secs(20)),
                Some(20_000),
            ),
            (builder(&dbs).lock_wait_limit(None), None),
        ];
        let mut items = 0..;
        for (builder, least) in cases {
            let coordinator = builder.start().await.unwrap();
            let world = World {
                coordinator,
                dbs: dbs.clone(),
                stores: stores.clone(),
            };
            for (order, commits) in [([0, 1], true), ([1, 0], true), ([0, 1], false)] {
                let item = items.next().unwrap();
                let outcome = Scope::default().run_async(async {
                    for index in order {
                        world.dbs[index].add(item).await?;
                    }
                    let seen = limits(&world).await?;
                    if let Some(least) = least {
                        let millis: u32 = seen[0].parse()?;
                        assert!((least..=least + least / 4).contains(&millis), "{millis}");
                        assert_eq!(seen[1], format!("{0} {0}", millis.div_ceil(1000)));
                    } else {
                        assert_eq!(seen, own);
                    }
                    commits.then_some(()).ok_or("declined".into())
                });
                let outcome: Outcome = outcome.await;
                assert_eq!(outcome.is_ok(), commits, "{outcome:?}");
                assert_eq!(limits(&world).await.unwrap(), own);
            }
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_limit_outlasts_the_nested_scope_that_promoted_the_transaction() {
    watched(async || {
        let world = World::new(&[Postgres, MariaDb]).await;
        let outcome = Scope::default().run_async(async {
            world.dbs[0].add(1).await?;
            assert_eq!(Transaction::require()?.lock_wait_limit(), None);
            let mut inside = None;
            let nested = Scope::new(Mode::Nested).run_async(async {
                world.dbs[1].add(1).await?;
                inside = Some(limits(&world).await?);
                Outcome::<()>::Err("declined".into())
            });
            nested.await.unwrap_err();
            assert_eq!(Some(limits(&world).await?), inside);
            assert_ne!(inside.unwrap()[0], "0");
            Outcome::Ok(())
        });
        outcome.await.unwrap();
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_limit_covers_a_deferred_check_on_the_holder_and_on_a_branch() {
    watched(async || {
        let world = World::with(&[Postgres, Postgres], |it| it.lock_wait_limit(SHORT)).await;
        for (store, db) in world.stores.iter().zip(&world.dbs) {
            store.run("CREATE TABLE once (n INT UNIQUE INITIALLY DEFERRED)");
            let mut rival = Plain::open(&store.url);
            rival.run("BEGIN;INSERT INTO once VALUES (1)");
            let outcome = Scope::default().run_async(async {
                world.dbs[0].add(1).await?;
                db.run("INSERT INTO once VALUES (1)").await?;
                world.dbs[1].add(1).await
            });
            assert!(failure(outcome.await).is_retryable());
            world.assert_everywhere(&[]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_limit_covers_a_connection_that_was_borrowed_before_the_promotion() {
    watched(async || {
        let world = World::with(&[Postgres, Postgres], |it| it.lock_wait_limit(SHORT)).await;
        world.commit(1).await.unwrap();
        let borrow = async |at: usize| match &world.dbs[at] {
            Handle::Postgres(db) => db.connection().await,
            _ => unreachable!(),
        };
        // The limit covers connecting too, which must not be what reaches it.
        for at in 0..2 {
            drop([borrow(at).await.unwrap(), borrow(at).await.unwrap()]);
        }
        let (barrier, attempts) = (Barrier::new(2), AtomicU32::new(0));
        let side = |first: usize| {
            let (world, barrier, attempts, borrow) = (&world, &barrier, &attempts, &borrow);
            let scope = Scope::default().isolation(Isolation::ReadCommitted);
            scope.retry(30).run_async(move || async move {
                let is_first_try = attempts.fetch_add(1, Ordering::SeqCst) < 2;
                let mut borrowed = borrow(first).await?;
                world.dbs[1 - first].run(BUMP).await?;
                if is_first_try {
                    barrier.wait().await;
                }
                sqlx::query(BUMP).execute(&mut *borrowed).await?;
                Outcome::Ok(())
            })
        };

        let (one, other) = tokio::join!(side(0), side(1));

        one.and(other).unwrap();
        assert!(attempts.into_inner() > 2);
        assert_counts(&world, 2);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_limit_covers_a_statement_that_was_running_at_the_promotion() {
    watched(async || {
        for (engine, unlimited) in [
            (Postgres, "lock_timeout = 0"),
            (MariaDb, "innodb_lock_wait_timeout = 9999"),
        ] {
            let world = World::with(&[engine, Postgres], |it| it.lock_wait_limit(SHORT)).await;
            world.commit(1).await.unwrap();
            let mut rival = Plain::open(&world.stores[0].url);
            rival.run(&format!("BEGIN;{BUMP}"));

            let outcome = Scope::default().run_async(async {
                world.dbs[0].run(&format!("SET {unlimited}")).await?;
                let promote = async {
                    tokio::time::sleep(SHORT).await;
                    world.dbs[1].add(2).await
                };
                let (blocked, promoted) = tokio::join!(world.dbs[0].run(BUMP), promote);
                blocked.and(promoted)
            });

            assert!(failure(outcome.await).is_retryable());
            world.assert_everywhere(&[1]);
        }
    });
}
