//! Promoted transactions when nothing breaks.

use std::time::Duration;

use txn_core::{ErrorKind, Mode, Scope, transactional};

use crate::support::Engine::{self, MariaDb, Postgres, Rusqlite, Sqlite};
use crate::support::{Handle, Outcome, World, assert_fails, failure, record_steps, watched};

#[transactional]
async fn add(dbs: &[&Handle], item: u32, succeeds: bool) -> Outcome {
    for db in dbs {
        db.add(item).await?;
    }
    succeeds.then_some(()).ok_or("declined".into())
}

async fn add_with_nested_scopes(dbs: &[&Handle], item: u32) -> Outcome {
    // The later databases join inside a scope that is rolled back.
    dbs[0].add(item).await?;
    let undone = Scope::new(Mode::Nested).run_async(add(dbs, item + 1000, false));
    assert_eq!(undone.await.unwrap_err().to_string(), "declined");
    let kept = Scope::new(Mode::Nested).run_async(add(&dbs[1..], item, true));
    kept.await?;
    // This rollback is still queued when the commit starts.
    let undone = Scope::new(Mode::Nested).run_async(add(dbs, item + 2000, false));
    assert_eq!(undone.await.unwrap_err().to_string(), "declined");
    Ok(())
}

async fn add_raw(dbs: &[&Handle], item: u32, succeeds: bool) -> Outcome {
    for db in dbs {
        let insert = format!("INSERT INTO item (id) VALUES ({item})");
        db.run_raw(&insert).await?;
    }
    succeeds.then_some(()).ok_or("declined".into())
}

fn all_or_nothing_in_every_order(engines: &'static [Engine]) {
    watched(async move || {
        let world = World::new(engines).await;
        let orders: &[&[usize]] = match engines.len() {
            2 => &[&[0, 1], &[1, 0]],
            _ => &[
                &[0, 1, 2],
                &[0, 2, 1],
                &[1, 0, 2],
                &[1, 2, 0],
                &[2, 0, 1],
                &[2, 1, 0],
            ],
        };
        let (scope, mut kept) = (Scope::default(), Vec::new());
        for (order, item) in orders.iter().zip((0..).step_by(10)) {
            let dbs: Vec<_> = order.iter().map(|&index| &world.dbs[index]).collect();

            let first =
                |kinds: &[Engine]| order.iter().position(|&it| kinds.contains(&engines[it]));
            if first(&[MariaDb]).is_some_and(|it| Some(it) < first(&[Sqlite, Rusqlite])) {
                assert_fails(
                    add(&dbs, item, true).await,
                    ErrorKind::CannotPromote,
                    " first",
                );
                world.assert_everywhere(&kept);
                continue;
            }
            add(&dbs, item, false).await.unwrap_err();
            scope
                .run_async(add_raw(&dbs, item, false))
                .await
                .unwrap_err();
            let too_slow = scope.timeout(Duration::from_millis(100)).run_async(async {
                add(&dbs, item, true).await?;
                tokio::time::sleep(Duration::from_millis(150)).await;
                Outcome::Ok(())
            });
            assert_eq!(failure(too_slow.await).kind(), ErrorKind::TimedOut);
            world.assert_everywhere(&kept);

            add(&dbs, item, true).await.unwrap();
            scope
                .run_async(add_raw(&dbs, item + 1, true))
                .await
                .unwrap();
            scope
                .run_async(add_with_nested_scopes(&dbs, item + 2))
                .await
                .unwrap();
            let in_time = scope.timeout(Duration::from_secs(60));
            in_time.run_async(add(&dbs, item + 3, true)).await.unwrap();
            kept.extend(item..item + 4);
            world.assert_everywhere(&kept);
        }
        assert_eq!(world.decision_count(), kept.len());
        let report = world.recover();
        assert_eq!((report.deleted, report.unresolved), (kept.len(), vec![]));
        assert_eq!(world.decision_count(), 0);
    });
}

macro_rules! combinations {
    ($($name:ident: $engines:expr,)*) => {$(
        #[test]
        #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
        fn $name() {
            all_or_nothing_in_every_order(&$engines);
        }
    )*};
}

combinations! {
    two_postgres_databases_end_as_one: [Postgres, Postgres],
    two_mariadb_databases_end_as_one: [MariaDb, MariaDb],
    postgres_and_mariadb_end_as_one: [Postgres, MariaDb],
    postgres_and_sqlite_end_as_one: [Postgres, Sqlite],
    postgres_and_rusqlite_end_as_one: [Postgres, Rusqlite],
    mariadb_and_sqlite_end_as_one: [MariaDb, Sqlite],
    mariadb_and_rusqlite_end_as_one: [MariaDb, Rusqlite],
    postgres_mariadb_and_sqlite_end_as_one: [Postgres, MariaDb, Sqlite],
    rusqlite_mariadb_and_postgres_end_as_one: [Rusqlite, MariaDb, Postgres],
    two_mariadb_databases_and_postgres_end_as_one: [MariaDb, MariaDb, Postgres],
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_holder_is_the_one_that_cannot_prepare_or_else_the_first_mysql_or_else_the_first_written() {
    watched(async || {
        let world = World::new(&[Postgres, MariaDb, Sqlite, Postgres]).await;
        let cases: [(&[usize], &str); 4] = [
            (
                &[3, 0],
                "DecisionRecorded d,Prepared a,Decided d,Committed a",
            ),
            (
                &[0, 1],
                "DecisionRecorded b,Prepared a,Decided b,Committed a",
            ),
            (
                &[1, 0],
                "DecisionRecorded b,Prepared a,Decided b,Committed a",
            ),
            (
                &[0, 2, 1],
                "DecisionRecorded c,Prepared a,Prepared b,Decided c,Committed a,Committed b",
            ),
        ];
        for ((order, expected), item) in cases.into_iter().zip(1..) {
            let dbs: Vec<_> = order.iter().map(|&index| &world.dbs[index]).collect();
            let steps = Scope::default()
                .run_async(async { add(&dbs, item, true).await.map(|()| record_steps()) });
            assert_eq!(steps.await.unwrap().lock().unwrap().join(","), expected);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_panic_rolls_every_database_back() {
    watched(async || {
        let world = std::sync::Arc::new(World::new(&[Postgres, Sqlite, MariaDb]).await);
        let shared = world.clone();
        let panicking = tokio::spawn(Scope::default().run_async(async move {
            shared.add_everywhere(1).await?;
            assert!(shared.dbs.is_empty(), "on purpose");
            Outcome::Ok(())
        }));
        assert!(panicking.await.unwrap_err().is_panic());

        world.commit(1).await.unwrap();
        world.assert_everywhere(&[1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_deferred_constraint_on_the_holder_or_a_branch_rolls_all_back() {
    watched(async || {
        let world = World::new(&[Postgres, Postgres, Postgres]).await;
        for index in [0, 2] {
            world.stores[index].run("CREATE TABLE once (n INT UNIQUE INITIALLY DEFERRED)");
            let outcome = Scope::default().run_async(async {
                world.add_everywhere(1).await?;
                world.dbs[index]
                    .run("INSERT INTO once VALUES (1), (1)")
                    .await
            });
            assert_fails(outcome.await, ErrorKind::Aborted, "duplicate key");
            world.assert_everywhere(&[]);
            assert_eq!(world.decision_count(), 0);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn an_ignored_error_on_postgres_rolls_all_back() {
    watched(async || {
        let world = World::new(&[Postgres, MariaDb, Postgres]).await;
        for (db, raw) in [(0, false), (0, true), (2, false), (2, true)] {
            let (db, sql) = (&world.dbs[db], "SELECT 1 / 0");
            let outcome = Scope::default().run_async(async {
                world.add_everywhere(1).await?;
                if raw {
                    db.run_raw(sql).await
                } else {
                    db.run(sql).await
                }
                .unwrap_err();
                Outcome::Ok(())
            });
            assert_eq!(failure(outcome.await).kind(), ErrorKind::Aborted);
            world.assert_everywhere(&[]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_branch_that_used_notify_or_a_temporary_table_aborts_with_that_reason() {
    watched(async || {
        let world = World::new(&[Sqlite, MariaDb, Postgres]).await;
        for (sql, reason) in [
            ("NOTIFY news", "NOTIFY"),
            ("CREATE TEMP TABLE t (n INT)", "temporary"),
        ] {
            for also_writes in [true, false] {
                let outcome = Scope::default().run_async(async {
                    let dbs: Vec<_> = world
                        .dbs
                        .iter()
                        .take(2 + usize::from(also_writes))
                        .collect();
                    add(&dbs, 1, true).await?;
                    world.dbs[2].run(sql).await
                });
                assert_fails(outcome.await, ErrorKind::Aborted, reason);
                world.assert_everywhere(&[]);
            }
        }
        world.commit(1).await.unwrap();
        world.assert_everywhere(&[1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_changed_search_path_does_not_move_the_decision() {
    watched(async || {
        let world = World::new(&[Postgres, Postgres]).await;
        let ddl = txn_sqlx::Db::<sqlx::Postgres>::decision_table_ddl();
        world.stores[0].run(&format!(
            "CREATE SCHEMA tenant;SET LOCAL search_path = tenant;{ddl}"
        ));

        let outcome = Scope::default().run_async(async {
            world.add_everywhere(1).await?;
            world.dbs[0].run("SET LOCAL search_path = tenant").await
        });
        outcome.await.unwrap();

        world.assert_everywhere(&[1]);
        let count =
            |schema| world.stores[0].run(&format!("SELECT count(*) FROM {schema}.txn_decision"));
        assert_eq!([count("public"), count("tenant")], [["1"], ["0"]]);
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn the_holder_commits_durably_even_with_synchronous_commit_off() {
    watched(async || {
        let world = World::new(&[Postgres, Postgres]).await;
        // A deferred trigger sees the setting that the commit runs with.
        world.stores[0].run(
            "CREATE TABLE seen (setting TEXT);
             CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 INSERT INTO seen VALUES (current_setting('synchronous_commit')); RETURN NULL;
             END $$;
             CREATE CONSTRAINT TRIGGER look AFTER INSERT ON item INITIALLY DEFERRED
                 FOR EACH ROW EXECUTE FUNCTION look()",
        );
        for (setting, item) in [("off", 1), ("remote_apply", 2)] {
            let outcome = Scope::default().run_async(async {
                world.add_everywhere(item).await?;
                world.dbs[0]
                    .run(&format!("SET LOCAL synchronous_commit = {setting}"))
                    .await
            });
            outcome.await.unwrap();
        }
        assert_eq!(
            world.stores[0].run("SELECT * FROM seen ORDER BY 1"),
            ["on", "remote_apply"]
        );
    });
}
