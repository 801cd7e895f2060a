//! What is not prepared or logged, and what must be.

use std::time::Duration;

use txn_core::{ErrorKind, Scope};

use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::{Outcome, Plain, World, assert_fails, record_steps, watched};

const READ: &str = "SELECT count(*) FROM item";

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn an_unpromoted_transaction_commits_in_one_phase_and_logs_nothing() {
    watched(async || {
        for (engine, ending) in [(Postgres, "COMMIT"), (MariaDb, "COMMIT AND")] {
            let (world, network) = World::proxied(&[engine, Sqlite], 0).await;
            let before = network.sent().len();

            for db in &world.dbs {
                Scope::default().run_async(db.add(1)).await.unwrap();
            }

            let sent = network.sent().split_off(before);
            assert!(sent.contains(ending), "{sent}");
            for text in [
                "PREPARE",
                "XA ",
                "txn_decision",
                "lock_timeout",
                "lock_wait",
                "txid_current_if_assigned",
            ] {
                assert!(!sent.contains(text), "{sent}");
            }
            world.assert_everywhere(&[1]);
            assert_eq!(world.decision_count(), 0);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_postgres_database_that_was_only_read_is_not_prepared() {
    watched(async || {
        let (world, network) = World::proxied(&[Postgres, Postgres, MariaDb], 0).await;
        let before = network.sent().len();
        // With one writer there is no decision either.
        for (writers, decisions) in [(1..2, 0), (2..3, 0), (1..3, 1)] {
            let item = writers.len() as u32;
            let outcome = Scope::default().run_async(async {
                world.dbs[0].run(READ).await?;
                world.dbs[0].run_raw(READ).await?;
                for db in &world.dbs[writers] {
                    db.add(item).await?;
                }
                Outcome::Ok(())
            });
            outcome.await.unwrap();
            assert_eq!(world.decision_count(), decisions);
        }
        let sent = network.sent().split_off(before);
        assert!(sent.contains(READ) && !sent.contains("PREPARE"), "{sent}");
        assert_eq!(
            [world.stores[1].items(), world.stores[2].items()],
            [[1, 2]; 2]
        );
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_reader_keeps_its_locks_until_the_commit_point() {
    watched(async || {
        let world = World::new(&[Postgres, Postgres, MariaDb]).await;
        let reader = world.stores[0].clone();
        let try_lock = move || reader.run("SELECT pg_try_advisory_xact_lock(1)");
        let (sender, seen) = std::sync::mpsc::channel();
        let during = try_lock.clone();
        let outcome = Scope::default().run_async(async {
            world.dbs[0].run("SELECT pg_advisory_xact_lock(1)").await?;
            let step = txn_core::observer::CommitStep::Decided;
            crate::support::at_step(step, move || sender.send(during()).unwrap());
            world.dbs[1].add(1).await?;
            world.dbs[2].add(1).await
        });
        outcome.await.unwrap();
        assert_eq!([seen.try_recv().unwrap(), try_lock()], [["f"], ["t"]]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_query_that_writes_or_locks_a_row_is_prepared() {
    watched(async || {
        let world = World::new(&[Sqlite, Postgres]).await;
        world.stores[1].run(
            "CREATE FUNCTION add() RETURNS INT LANGUAGE sql AS 'INSERT INTO item VALUES (7) RETURNING id'",
        );
        for (query, item) in [("SELECT add()", 1), ("SELECT * FROM item FOR UPDATE", 2)] {
            let steps = Scope::default().run_async(async {
                world.dbs[0].add(item).await?;
                world.dbs[1].run(query).await.map(|()| record_steps())
            });
            assert_eq!(steps.await.unwrap().lock().unwrap()[1], "Prepared b");
        }
        assert_eq!(world.stores[1].items(), [7]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_write_to_a_foreign_table_aborts_however_it_was_sent() {
    watched(async || {
        let world = World::new(&[Sqlite, Postgres]).await;
        let (store, db) = (&world.stores[1], &world.dbs[1]);
        // The foreign table is this database's own `item`.
        store.run(
            "CREATE EXTENSION postgres_fdw;
             DO $$ BEGIN EXECUTE format(
                 'CREATE SERVER own FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host %L, port %L, dbname %L)',
                 host(inet_server_addr()), inet_server_port(), current_database());
             EXECUTE format('CREATE USER MAPPING FOR PUBLIC SERVER own OPTIONS (user %L)', current_user);
             END $$;
             CREATE FOREIGN TABLE far (id INT) SERVER own OPTIONS (table_name 'item');
             CREATE FUNCTION add() RETURNS void LANGUAGE sql AS 'INSERT INTO far VALUES (1)'",
        );
        let insert = "INSERT INTO far VALUES (1)";
        for (sql, raw) in [(insert, false), (insert, true), ("SELECT add()", false)] {
            let outcome = Scope::default().run_async(async {
                world.dbs[0].add(1).await?;
                if raw {
                    db.run_raw(sql).await
                } else {
                    db.run(sql).await
                }
            });
            assert_fails(outcome.await, ErrorKind::Aborted, "foreign tables");
            world.assert_everywhere(&[]);
        }

        let only_reads = Scope::default().run_async(async {
            world.dbs[0].add(1).await?;
            db.run("SELECT * FROM far").await
        });
        only_reads.await.unwrap();
        assert_eq!(world.stores[0].items(), [1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_mariadb_branch_is_prepared_after_a_read_unless_the_transaction_is_read_only() {
    watched(async || {
        let (world, network) = World::proxied(&[Postgres, MariaDb, Sqlite], 1).await;
        let reads = Scope::default().read_only().run_async(async {
            for db in &world.dbs {
                db.run(READ).await?;
            }
            Outcome::Ok(())
        });
        reads.await.unwrap();
        assert!(!network.sent().contains("XA PREPARE"));
        assert_eq!(world.decision_count(), 0);

        let writes_elsewhere = Scope::default().run_async(async {
            world.dbs[2].add(1).await?;
            world.dbs[1].run(READ).await
        });
        writes_elsewhere.await.unwrap();
        assert!(network.sent().contains("XA PREPARE"));
        assert_eq!(world.stores[2].items(), [1]);
        world.settle();
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_transaction_on_one_database_sends_the_same_with_a_coordinator_as_without() {
    watched(async || {
        for engine in [Postgres, MariaDb] {
            let (world, network) = World::proxied(&[engine, Postgres], 0).await;
            let (db, coordinator) = (&world.dbs[0], world.coordinator);
            // The text between the two queries is the end of one transaction and the start of the next.
            let between_two = async || {
                let before = network.sent().len();
                for _ in 0..10 {
                    Scope::default().run_async(db.run(READ)).await.unwrap();
                }
                let sent = network.sent().split_off(before);
                let gaps = sent.split(READ).skip(1).take(9);
                // In the others, some connection may have been opened or closed meanwhile.
                let shortest = gaps.min_by_key(|it| it.len()).unwrap();
                // The pool's pings come when they will, and have no text.
                let texts = shortest.split(char::is_control).filter(|it| it.len() > 2);
                String::from_iter(texts)
            };

            let with = between_two().await;
            drop(coordinator);

            assert!(with.contains("COMMIT"), "{with}");
            assert_eq!(with, between_two().await);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn only_a_transaction_that_has_changed_its_role_has_the_server_compile_a_block() {
    watched(async || {
        for at in 0..2 {
            let (world, network) = World::proxied(&[Postgres, Postgres], at).await;
            let before = network.sent().len();
            world.commit(1).await.unwrap();
            let sent = network.sent().split_off(before);
            assert!(sent.contains("COMMIT") && !sent.contains("DO E"), "{sent}");

            let as_another = Scope::default().run_async(async {
                world.add_everywhere(2).await?;
                world.dbs[at].run("SET LOCAL ROLE pg_monitor").await
            });
            as_another.await.unwrap();

            assert!(network.sent().split_off(before).contains("DO E"));
            world.assert_everywhere(&[1, 2]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_branch_is_prepared_while_another_still_waits_to_be() {
    watched(async || {
        let world = World::with(&[Postgres; 3], |it| it.lock_wait_limit(None)).await;
        world.stores[1].run("CREATE TABLE once (n INT UNIQUE INITIALLY DEFERRED)");
        let mut rival = Plain::open(&world.stores[1].url);
        rival.run("BEGIN;INSERT INTO once VALUES (1)");
        let commit = Scope::default().run_async(async {
            world.add_everywhere(1).await?;
            world.dbs[1].run("INSERT INTO once VALUES (1)").await
        });
        let let_through = async {
            while world.stores[2].prepared().is_empty() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            assert!(world.stores[1].prepared().is_empty());
            rival.run("ROLLBACK");
        };

        tokio::join!(commit, let_through).0.unwrap();

        world.assert_everywhere(&[1]);
    });
}
