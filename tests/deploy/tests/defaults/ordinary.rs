//! To MariaDB, its log, its replicas and its backups, a transaction on one database is ordinary.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::thread;

use txn_core::{Coordinator, ErrorKind, Isolation, Mode, Scope};
use txn_test_servers::{Server, unique_name};

use crate::reports::Reports;
use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::*;

fn logged() -> Server {
    Server::mariadb(&[("log_bin", "binlog"), ("binlog_format", "ROW")])
}

/// What `work` adds to the binary log, with the numbers taken out.
async fn events(store: &Store, work: impl Future<Output = ()>) -> Vec<String> {
    store.admin.run("FLUSH BINARY LOGS");
    work.await;
    let log = store.admin.run("SHOW BINARY LOGS").pop().unwrap();
    let listing = format!("SHOW BINLOG EVENTS IN '{log}'");
    let (kinds, texts) = (
        store.admin.column(&listing, 2),
        store.admin.column(&listing, 5),
    );
    let is_work = |(kind, _): &(String, String)| kind != "Binlog_checkpoint" && kind != "Gtid_list";
    let plain = |(kind, text)| format!("{kind} {text}").replace(char::is_numeric, "");
    kinds
        .into_iter()
        .zip(texts)
        .filter(is_work)
        .map(plain)
        .collect()
}

pub fn assert_the_log_looks_hand_written(server: &Server) {
    let store = Store::on(&server.url());
    for (via, first) in Via::all(&[MariaDb]).into_iter().zip((0_i64..).step_by(10)) {
        via.block_on(async {
            let by_hand = format!("BEGIN; INSERT INTO item VALUES ({first}); COMMIT");
            let expected = events(&store, async { drop(store.admin.run(&by_hand)) }).await;
            assert!(
                expected.iter().any(|it| it.starts_with("Xid")),
                "{expected:?}"
            );

            let db = Handle::open(via, &store.url, 1).await;
            let insert = async |id: i64| via.transaction(db.insert(first + id)).await.unwrap();
            assert_eq!(events(&store, insert(1)).await, expected, "{via:?}");

            let other = Store::new(Sqlite);
            let file = Handle::open(Via::drivers(&[Sqlite])[1], &other.url, 1).await;
            let builder = Coordinator::builder(unique_name("shop")).recovery_interval(None);
            let start = builder.resource("db", &db).resource("file", &file).start();
            let _coordinator = start.await.unwrap();
            assert_eq!(events(&store, insert(2)).await, expected, "{via:?}");
        });
    }
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn the_binary_log_looks_hand_written_with_or_without_a_coordinator() {
    assert_the_log_looks_hand_written(&logged());
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_snapshot_and_the_log_after_it_have_every_committed_row() {
    let server = logged();
    let store = Store::on(&server.url());
    let (next, is_over) = (AtomicI64::new(0), AtomicBool::new(false));
    let write = async |via: Via| {
        let db = Handle::open(via, &store.url, 1).await;
        while !is_over.load(Ordering::Relaxed) && next.load(Ordering::Relaxed) < 5000 {
            let id = next.fetch_add(1, Ordering::Relaxed);
            via.transaction(db.insert(id)).await.unwrap();
        }
    };
    let snapshot = |_| {
        pause(15);
        store
            .admin
            .run("START TRANSACTION WITH CONSISTENT SNAPSHOT");
        let position = store
            .admin
            .column("SHOW STATUS LIKE 'binlog_snapshot_position'", 1);
        let rows = store.admin.numbers("SELECT COUNT(*) FROM item")[0];
        store.admin.run("COMMIT");
        (position[0].parse::<u64>().unwrap(), rows)
    };
    let snapshots: Vec<_> = thread::scope(|threads| {
        for via in Via::all(&[MariaDb]) {
            threads.spawn(move || via.block_on(write(via)));
        }
        eventually("the writers have begun", || {
            next.load(Ordering::Relaxed) > 20
        });
        let snapshots = (0..30).map(snapshot).collect();
        is_over.store(true, Ordering::Relaxed);
        snapshots
    });
    let log = |column| store.admin.column("SHOW BINLOG EVENTS", column);
    let writes = log(1)
        .into_iter()
        .zip(log(2))
        .filter(|it| it.1.starts_with("Write_rows"));
    let writes: Vec<u64> = writes.map(|it| it.0.parse().unwrap()).collect();
    for (position, rows) in snapshots {
        let later = writes.iter().filter(|&&at| at >= position).count();
        assert_eq!(rows as usize + later, store.committed().len());
    }
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_replica_keeps_up_with_clients_that_delete_and_insert_by_a_unique_key() {
    let settings = [
        ("innodb_lock_wait_timeout", "2"),
        ("slave_transaction_retries", "0"),
        ("binlog_format", "ROW"),
    ];
    let (primary, replica) = Server::mariadb_with_replica(&settings);
    let store = Store::on(&primary.url());
    store
        .admin
        .run("CREATE TABLE slot (id BIGINT AUTO_INCREMENT PRIMARY KEY, name INT UNIQUE)");
    let url = store.url.clone();
    each_with(Via::all(&[MariaDb]), &[0, 1], async move |via, half| {
        let db = Handle::open(via, &url, 1).await;
        let name = via.adapter as u8 * 2 + half;
        for _ in 0..60 {
            let replace = async {
                db.run(&format!("DELETE FROM slot WHERE name = {name}"))
                    .await?;
                db.run(&format!("INSERT INTO slot (name) VALUES ({name})"))
                    .await
            };
            let result = via
                .scope(
                    Scope::default().isolation(Isolation::ReadCommitted),
                    replace,
                )
                .await;
            assert!(
                result.is_ok() || format!("{result:?}").contains("Deadlock"),
                "{result:?}"
            );
        }
    });
    replica.catch_up_with(&primary);
    let rows = format!("SELECT id FROM {}.slot ORDER BY id", store.name);
    assert_eq!(
        Plain::connect(&replica.url()).run(&rows),
        store.admin.run(&rows)
    );
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_commit_that_a_read_only_server_refuses_is_really_rolled_back() {
    let server = logged();
    let store = Store::on(&server.url());
    for via in Via::all(&[MariaDb]) {
        via.block_on(async {
            let db = Handle::open(via, &store.url, 1).await;
            let result = via.transaction(async {
                db.insert(1).await?;
                store.admin.run("SET GLOBAL read_only = 1");
                Ok(())
            });
            assert_kind(&result.await, ErrorKind::Aborted);
            assert_eq!(store.admin.run("XA RECOVER"), [""; 0]);
            assert!(!store.is_taken(1));
            store.admin.run("SET GLOBAL read_only = 0");
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn beside_postgresql_it_holds_the_decision_in_either_order_and_never_uses_xa() {
    let server = logged();
    let url = server.url();
    each(Via::all(&[MariaDb]), async move |via| {
        let pair = Pair::on(via, [Store::on(&url), Store::new(Postgres)], 1).await;
        for (id, order) in [(1, [0, 1]), (2, [1, 0])] {
            let body = async {
                pair.dbs[order[0]].insert(id).await?;
                pair.dbs[order[1]].insert(id).await
            };
            via.transaction(body).await.unwrap();
            assert_eq!(pair.has(id), [true; 2]);
        }
        let admin = &pair.stores[0].admin;
        assert_eq!(admin.numbers("SELECT COUNT(*) FROM txn_decision"), [2]);
        assert_eq!(
            admin.column("SHOW GLOBAL STATUS LIKE 'Com_xa_prepare'", 1),
            ["0"]
        );
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn an_order_that_cannot_be_promoted_names_the_one_that_can() {
    each(Via::drivers(&[MariaDb]), async |via| {
        let pair = Pair::on(via, [Store::new(MariaDb), Store::new(Sqlite)], 1).await;
        let refused = via.transaction(pair.insert(1)).await;
        assert_kind(&refused, ErrorKind::CannotPromote);
        assert!(refused.unwrap_err().to_string().contains("store.db first"));
        let reversed = async {
            pair.dbs[1].insert(2).await?;
            pair.dbs[0].insert(2).await
        };
        via.transaction(reversed).await.unwrap();
        assert_eq!([pair.has(1), pair.has(2)], [[false; 2], [true; 2]]);

        let read = async {
            pair.dbs[0]
                .value("1")
                .await
                .and(pair.dbs[1].run("SELECT 1").await)
        };
        via.scope(Scope::default().read_only(), read).await.unwrap();
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_commit_that_an_earlier_release_left_prepared_is_rolled_back_or_reported() {
    for via in Via::drivers(&[MariaDb]) {
        let mut server = logged();
        let store = Store::on(&server.url());
        let ours = "'txn.0123456789abcdefghijklmnop','1.7'";
        // As a promoted replica has it.
        let replicated = format!("'txn.0123456789abcdefghijklmnop','2.{}'", server.port());
        let reports = Reports::about(&replicated);
        for (id, xid) in [(1, ours), (2, &replicated), (3, "'other'")] {
            let half = format!(
                "XA START {xid};INSERT INTO item VALUES ({id});XA END {xid};XA PREPARE {xid}"
            );
            Plain::connect(&store.admin_url).run(&half);
        }
        server.restart();

        let admin = Plain::connect(&store.admin_url);
        let db = via.block_on(Handle::open(via, &store.url, 1));
        via.block_on(via.transaction(db.insert(4))).unwrap();
        eventually("ours is rolled back", || admin.run("XA RECOVER").len() == 2);
        eventually("the other is reported", || !reports.all().is_empty());
        assert!(reports.all()[0].contains(&format!("XA COMMIT {replicated}")));
        admin.run(&format!("XA COMMIT {replicated};XA COMMIT 'other'"));
        assert_eq!(admin.numbers("SELECT id FROM item ORDER BY id"), [2, 3, 4]);
    }
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_server_whose_default_is_not_to_autocommit_loses_no_lone_statement() {
    let server = Server::mariadb(&[("autocommit", "0")]);
    let url = server.url();
    each(Via::all(&[MariaDb]), async move |via| {
        let stores = [Store::on(&url), Store::on(&url)];
        stores
            .iter()
            .for_each(|it| drop(it.admin.run("SET autocommit = 1")));
        let db = Handle::open(via, &stores[0].url, 1).await;
        db.insert(1).await.unwrap();
        Handle::open(via, &stores[0].url, 1)
            .await
            .run_raw("INSERT INTO item VALUES (2)")
            .await
            .unwrap();
        assert_eq!(stores[0].committed(), [1, 2]);
        via.transaction(db.insert(3)).await.unwrap();

        let pair = Pair::on(via, stores, 1).await;
        via.transaction(pair.insert(4)).await.unwrap();
        assert_eq!(pair.stores[0].committed(), [1, 2, 3, 4]);
    });
}

pub async fn assert_a_row_that_cannot_roll_back_is_in_doubt(via: Via, store: &Store) {
    store
        .admin
        .run("CREATE TABLE note (id BIGINT) ENGINE = MyISAM");
    let db = Handle::open(via, &store.url, 1).await;
    let write = async || db.run("INSERT INTO note VALUES (1)").await.and(give_up());
    let alone = via.transaction(write()).await;
    let nested = via.transaction(async {
        let _contained = via.scope(Scope::new(Mode::Nested), write()).await;
        Ok(())
    });
    let nested = nested.await;
    let after_a_guard = via.transaction(async {
        db.run_raw("SELECT 1").await?;
        let _contained = via.scope(Scope::new(Mode::Nested), write()).await;
        Ok(())
    });
    for result in [alone, nested, after_a_guard.await] {
        assert_kind(&result, ErrorKind::InDoubt);
        assert!(result.unwrap_err().to_string().contains("MyISAM"));
    }
    let temporary = via.transaction(async {
        db.run("CREATE TEMPORARY TABLE scratch (id BIGINT)").await?;
        let undone = via.scope(Scope::new(Mode::Nested), async {
            db.insert(1).await.and(give_up())
        });
        assert_eq!(kind(&undone.await), None);
        db.insert(2).await.and(give_up())
    });
    assert_eq!(kind(&temporary.await), None);
    // What one transaction was warned of is nothing to the next on its connection.
    for first in ["CREATE TEMPORARY TABLE draft (id BIGINT)", "SELECT 1"] {
        let committed = via.transaction(async {
            db.run(first).await?;
            let undone = async { db.insert(1).await.and(give_up()) };
            let _contained = via.scope(Scope::new(Mode::Nested), undone).await;
            Ok(())
        });
        committed.await.unwrap();
    }
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_row_that_cannot_roll_back_is_in_doubt() {
    each(Via::all(&[MariaDb]), async |via| {
        assert_a_row_that_cannot_roll_back_is_in_doubt(via, &Store::new(MariaDb)).await;
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_row_that_outlasts_a_deadlock_is_in_doubt_and_so_is_not_written_again() {
    each(Via::all(&[MariaDb]), async |via| {
        let store = Store::new(MariaDb);
        store
            .admin
            .run("CREATE TABLE note (id BIGINT) ENGINE = MyISAM; INSERT INTO item VALUES (1), (2)");
        let db = Handle::open(via, &store.url, 1).await;
        let lock = |id| format!("SELECT id FROM item WHERE id = {id} FOR UPDATE");
        // The server spares the side that has written to such a table, or else the one that has done more.
        let rival = Plain::connect(&store.admin_url);
        rival.run(
            "BEGIN; INSERT INTO note VALUES (0); INSERT INTO item VALUES (3), (4), (5), (6), (7)",
        );
        rival.run(&lock(2));
        let result = via.transaction(async {
            db.run("INSERT INTO note VALUES (1)").await?;
            db.run(&lock(1)).await?;
            let (rival, wait) = (rival.clone(), lock(1));
            thread::spawn(move || rival.try_run(&wait));
            db.run(&lock(2)).await
        });
        assert_kind(&result.await, ErrorKind::InDoubt);
        rival.run("ROLLBACK");
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_deadlock_that_a_procedure_swallows_is_a_conflict_on_an_async_driver() {
    let vias = Via::these(&[Adapter::Sqlx, Adapter::DieselAsync], &[MariaDb]);
    each(vias, async |via| {
        let store = Store::new(MariaDb);
        store.admin.run("INSERT INTO item VALUES (1), (2)");
        store.admin.run(
            "CREATE PROCEDURE take(x BIGINT) BEGIN DECLARE CONTINUE HANDLER FOR SQLEXCEPTION BEGIN END; \
             DELETE FROM item WHERE id = x; END",
        );
        let db = Handle::open(via, &store.url, 1).await;
        // The server spares the side that has done more.
        let rival = Plain::connect(&store.admin_url);
        rival.run(
            "BEGIN; INSERT INTO item VALUES (3), (4), (5), (6); DELETE FROM item WHERE id = 2",
        );
        let result = via.transaction(async {
            db.run("CALL take(1)").await?;
            let rival = rival.clone();
            thread::spawn(move || rival.try_run("DELETE FROM item WHERE id = 1"));
            db.run("CALL take(2)").await
        });
        let error = result.await.unwrap_err();
        assert!(
            txn_core::Error::find(&*error).unwrap().is_retryable(),
            "{error}"
        );
        rival.run("ROLLBACK");
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_branch_that_must_prepare_refuses_a_procedures_ending_even_if_that_is_hidden() {
    each_with(
        Via::all(&[MariaDb]),
        &["COMMIT", "ROLLBACK"],
        async |via, ending| {
            let pair = Pair::new(via).await;
            let handler = if ending == "ROLLBACK" {
                "DECLARE CONTINUE HANDLER FOR SQLEXCEPTION BEGIN END;"
            } else {
                ""
            };
            pair.stores[1].admin.run(&format!(
                "CREATE PROCEDURE work() BEGIN {handler} INSERT INTO item VALUES (2); {ending}; END"
            ));
            let body = async {
                pair.insert(1).await?;
                let call = async { pair.dbs[1].run("CALL work()").await.or(Ok(())) };
                via.scope(Scope::new(Mode::Nested), call).await.unwrap_err();
                Ok(())
            };
            via.transaction(body).await.unwrap();
            assert_eq!([pair.has(1), pair.has(2)], [[true; 2], [false; 2]]);
        },
    );
}
