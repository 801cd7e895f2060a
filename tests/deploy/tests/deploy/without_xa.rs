//! MariaDB with plain transactions: on a Galera node, which refuses XA, and by choice.

use std::sync::LazyLock;
use std::thread;

use sea_orm::ConnectionTrait;
use txn_core::{ErrorKind, Mode, Scope};
use txn_test_servers::{Proxy, Server};

use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::*;

/// It is stopped when the process ends.
static GALERA: LazyLock<Server> = LazyLock::new(Server::galera);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reason {
    Galera,
    Choice,
}

impl Reason {
    fn store(self) -> Store {
        match self {
            Reason::Galera => Store::on(&GALERA.url()),
            Reason::Choice => Store::new(MariaDb),
        }
    }

    async fn open(self, via: Via) -> (Store, Handle) {
        let store = self.store();
        let db = Handle::open(via, &store.url, 1).await;
        match self {
            Reason::Galera => (store, db),
            Reason::Choice => (store, db.without_xa()),
        }
    }
}

#[track_caller]
fn each_reason(case: impl AsyncFn(Via, Reason) + Send + Sync + 'static) {
    each_with(
        Via::drivers(&[MariaDb]),
        &[Reason::Galera, Reason::Choice],
        case,
    );
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn one_database_commits_rolls_back_and_nests() {
    each_reason(async |via, reason| {
        let (store, db) = reason.open(via).await;
        let failing = async |id| db.insert(id).await.and(give_up());
        let outcome = via.transaction(async {
            db.insert(1).await?;
            via.scope(Scope::new(Mode::Nested), failing(2))
                .await
                .unwrap_err();
            via.scope(Scope::new(Mode::Nested), db.insert(3)).await?;
            // Only the statement fails.
            db.insert(1).await.unwrap_err();
            assert!(store.committed().is_empty());
            Ok(())
        });
        outcome.await.unwrap();
        assert_eq!(kind(&via.transaction(failing(4)).await), None);
        via.scope(Scope::default().read_only(), db.insert(5))
            .await
            .unwrap_err();
        db.insert(6).await.unwrap();
        assert_eq!(store.committed(), [1, 3, 6]);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_handle_without_xa_sends_none_and_leaves_its_source_as_it_was() {
    each(Via::pools(&[MariaDb]), async |via| {
        let stores = [Store::new(MariaDb), Store::new(MariaDb)];
        let proxy = Proxy::start(&stores[1].url);
        let first = Handle::open(via, &stores[0].url, 1).await;
        let with_xa = Handle::open(via, &proxy.url(), 1).await;
        let pair = Pair::with(stores, [first, with_xa.clone()]).await;
        let (db, before) = (
            with_xa.without_xa(),
            proxy.sent().matches("XA START").count(),
        );
        via.transaction(db.insert(1)).await.unwrap();
        let second = via.transaction(async { pair.dbs[0].insert(3).await.and(db.insert(3).await) });
        assert!(second.await.unwrap_err().to_string().contains("without XA"));
        assert_eq!(proxy.sent().matches("XA START").count(), before);

        via.transaction(pair.insert(2)).await.unwrap();
        assert_eq!(proxy.sent().matches("XA START").count(), before + 1);
        assert_eq!(pair.stores[1].committed(), [1, 2]);
    });
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn statements_that_would_commit_implicitly_are_refused() {
    let statements = [
        "CREATE TABLE made (id INT)",
        "/* why */ create or replace view made as select 1",
        "/*!50000 DROP TABLE spare */",
        "SELECT 1; DROP TABLE spare",
        "ALTER TABLE spare ADD more INT",
        "CREATE INDEX made ON spare (id)",
        "RENAME TABLE spare TO made",
        "TRUNCATE spare",
        "LOCK TABLES spare WRITE",
        "ANALYZE TABLE spare",
        "CHECK TABLE spare",
        "OPTIMIZE TABLE spare",
        "REPAIR TABLE spare",
        "FLUSH TABLES spare",
        "GRANT SELECT ON spare TO nobody",
        "SET STATEMENT lock_wait_timeout = 5 FOR DROP TABLE spare",
        "START TRANSACTION",
        "SELECT 1; BEGIN",
        "SELECT 1; COMMIT",
    ];
    each_reason(async move |via, reason| {
        let (store, db) = reason.open(via).await;
        store.admin.run("CREATE TABLE spare (id INT PRIMARY KEY)");
        for (sql, id) in statements.into_iter().zip(1..) {
            let outcome = via.transaction(async {
                db.insert(id).await?;
                assert_eq!(kind(&db.run(sql).await), Some(ErrorKind::Misuse), "{sql}");
                Ok(())
            });
            assert_eq!(kind(&outcome.await), Some(ErrorKind::Aborted), "{sql}");
            assert!(!store.has(id), "{sql}");
        }
        assert_eq!(store.admin.run("SHOW TABLES"), ["item", "spare"]);

        let temporary = "CREATE TEMPORARY TABLE draft (id INT); DROP TEMPORARY TABLE draft";
        via.transaction(db.run(temporary)).await.unwrap();
        db.run(statements[0]).await.unwrap();
    });
}

#[derive(Clone, Copy, Debug)]
enum Victim {
    Statement,
    RawConnection,
    ProcedureThatSwallowsIt,
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn a_deadlock_never_leads_to_autocommit() {
    each_reason(async |via, reason| {
        let (store, db) = reason.open(via).await;
        store.admin.run(
            "CREATE PROCEDURE swallow() BEGIN
                 DECLARE CONTINUE HANDLER FOR SQLEXCEPTION BEGIN END;
                 INSERT INTO item VALUES (100); INSERT INTO item VALUES (2);
             END",
        );
        for victim in [
            Victim::Statement,
            Victim::RawConnection,
            Victim::ProcedureThatSwallowsIt,
        ] {
            // InnoDB sacrifices the transaction that has written less.
            let rival = Plain::connect(&store.admin_url);
            rival.run("BEGIN; INSERT INTO item SELECT seq FROM seq_100_to_200");
            let mut waiter = None;
            let outcome = via.transaction(async {
                db.insert(1).await?;
                let sql = "INSERT INTO item VALUES (1); ROLLBACK";
                waiter = Some(thread::spawn(move || rival.run(sql)));
                let (clash, then) = (
                    "INSERT INTO item VALUES (100)",
                    "INSERT INTO item VALUES (2)",
                );
                let _ignored = match victim {
                    Victim::Statement => db.run(clash).await,
                    Victim::RawConnection => db.run_raw_ignoring_errors(&[clash, then]).await,
                    Victim::ProcedureThatSwallowsIt => db.run("CALL swallow()").await,
                };
                let _ignored = db.insert(3).await;
                Ok(())
            });
            let outcome = outcome.await;
            waiter.expect("the body began").join().unwrap();

            assert!(outcome.is_err(), "{victim:?}");
            assert_eq!(store.committed(), [0; 0], "{victim:?}: {outcome:?}");
            if let (Victim::Statement, Err(error)) = (victim, &outcome) {
                assert!(
                    txn_core::Error::find(&**error).unwrap().is_retryable(),
                    "{error}"
                );
            }
        }
        db.insert(4).await.unwrap();
        assert_eq!(store.committed(), [4]);
    });
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn a_procedure_that_commits_gives_in_doubt() {
    let bodies = [
        "COMMIT",
        "COMMIT AND CHAIN",
        "START TRANSACTION",
        "DROP TABLE IF EXISTS absent",
        "COMMIT; START TRANSACTION; INSERT INTO item VALUES (UUID_SHORT() % 1000000 + 1000)",
        "COMMIT; SIGNAL SQLSTATE '45000'",
    ];
    each_reason(async move |via, reason| {
        let (store, db) = reason.open(via).await;
        let mut ids = 1..;
        for body in bodies {
            store.admin.run(&format!(
                "CREATE OR REPLACE PROCEDURE work() BEGIN {body}; END"
            ));
            for (gives_up, id) in [false, true].into_iter().zip(&mut ids) {
                let outcome = via.transaction(async {
                    db.insert(id).await?;
                    let _ignored = db.run("CALL work()").await;
                    let _ignored = db.insert(-id).await;
                    if gives_up { give_up() } else { Ok(()) }
                });
                let outcome = outcome.await;
                assert!(is_in_doubt(&outcome), "{body}: {outcome:?}");
                assert_eq!([store.has(id), store.has(-id)], [true, false], "{body}");
            }
        }
    });
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn a_procedure_that_rolls_back_fails_the_call_and_a_harmless_one_does_not() {
    each_reason(async |via, reason| {
        let (store, db) = reason.open(via).await;
        let bodies = [
            ("ROLLBACK", false),
            ("ROLLBACK AND CHAIN", false),
            ("DO 1", true),
        ];
        for ((body, is_harmless), id) in bodies.into_iter().zip(1..) {
            store.admin.run(&format!(
                "CREATE OR REPLACE PROCEDURE work() BEGIN {body}; END"
            ));
            let outcome = via.transaction(async {
                db.insert(id).await?;
                let _ignored = db.run("CALL work()").await;
                let _ignored = db.insert(-id).await;
                Ok(())
            });
            let outcome = outcome.await;
            assert_eq!(outcome.is_ok(), is_harmless, "{body}: {outcome:?}");
        }
        assert_eq!(store.committed(), [-3, 3]);
    });
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn a_promotion_that_needs_it_to_prepare_fails_clearly() {
    each_reason(async |via, reason| {
        for other in [MariaDb, Sqlite] {
            let (store, db) = reason.open(via).await;
            let (other_store, other_db) = match other {
                MariaDb => reason.open(via).await,
                _ => {
                    let store = Store::new(Sqlite);
                    let db = Handle::open(via.on(Sqlite), &store.url, 1).await;
                    (store, db)
                }
            };
            let pair = Pair::with([store, other_store], [db, other_db]).await;
            for order in [[0, 1], [1, 0]] {
                let outcome = via.transaction(async {
                    pair.dbs[order[0]].insert(1).await?;
                    pair.dbs[order[1]].insert(1).await
                });
                let outcome = outcome.await;
                assert_kind(&outcome, ErrorKind::CannotPromote);
                assert!(format!("{outcome:?}").contains("XA"), "{outcome:?}");
                assert_eq!(pair.has(1), [false; 2]);
            }
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL, MariaDB and Galera; run scripts/test"]
fn it_decides_beside_a_database_that_prepares() {
    each_reason(async |via, reason| {
        for other in [Postgres, MariaDb] {
            let ((store, db), branch) = (reason.open(via).await, Store::new(other));
            let proxy = Proxy::start(&branch.url);
            let dbs = [db, Handle::open(via.on(other), &proxy.url(), 1).await];
            let pair = Pair::with([store, branch], dbs).await;
            let finish = if other == Postgres {
                "COMMIT PREPARED"
            } else {
                "XA COMMIT"
            };

            for (id, order) in [(1, [0, 1]), (2, [1, 0])] {
                if (other, id) == (MariaDb, 2) {
                    // The other has begun as the holder.
                    let refused = async {
                        pair.dbs[1]
                            .insert(id)
                            .await
                            .and(pair.dbs[0].insert(id).await)
                    };
                    assert_kind(&via.transaction(refused).await, ErrorKind::CannotPromote);
                    continue;
                }
                // So that recovery has to find the decision.
                proxy.cut_before(finish);
                let outcome = via.transaction(async {
                    pair.dbs[order[0]].insert(id).await?;
                    pair.dbs[order[1]].insert(id).await
                });
                outcome.await.unwrap();
                pair.settle();
                assert_eq!(pair.has(id), [true; 2]);
            }

            proxy.cut_after("PREPARE");
            via.transaction(pair.insert(3)).await.unwrap_err();
            pair.settle();
            assert!(!pair.stores.iter().any(|store| store.is_taken(3)));
        }
    });
}

#[test]
#[ignore = "needs MariaDB and Galera; run scripts/test"]
fn sea_orm_works_without_xa() {
    let vias = Via::these(&[Adapter::Sqlx], &[MariaDb]);
    each_with(
        vias,
        &[Reason::Galera, Reason::Choice],
        async |via, reason| {
            let store = reason.store();
            let mut db = txn_sea_orm::Db::connect(&store.url).await.unwrap();
            if reason == Reason::Choice {
                db = db.without_xa();
            }
            store.admin.run("CREATE PROCEDURE work() COMMIT");
            let insert_and = async |id: i64, sql: &str| {
                db.execute_unprepared(&format!("INSERT INTO item VALUES ({id})"))
                    .await?;
                db.execute_unprepared(sql).await?;
                Ok(())
            };
            via.transaction(insert_and(1, "DO 1")).await.unwrap();
            assert_kind(
                &via.transaction(insert_and(2, "TRUNCATE item")).await,
                ErrorKind::Misuse,
            );
            assert_kind(
                &via.transaction(insert_and(3, "CALL work()")).await,
                ErrorKind::InDoubt,
            );
            assert_eq!(store.committed(), [1, 3]);
        },
    );
}
