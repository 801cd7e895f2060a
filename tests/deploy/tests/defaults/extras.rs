//! What txn adds to a transaction never keeps it from working, and never outlasts its use.

use std::time::Duration;

use txn_core::{ErrorKind, Mode, Scope};
use txn_test_servers::{Pooler, Proxy};

use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_transaction_works_on_a_server_that_refuses_an_extra() {
    let extras = [
        (MariaDb, "UUID"),
        (MariaDb, ":="),
        (MariaDb, "GET DIAGNOSTICS"),
        (MariaDb, "max_statement_time"),
        (Postgres, "SET LOCAL"),
        (Postgres, "pg_backend_pid"),
        (Postgres, "statement_timeout"),
    ];
    for (engine, extra) in extras {
        each_with(
            Via::all(&[engine]),
            &[false, true],
            async move |via, is_timed| {
                let store = Store::new(engine);
                let proxy = Proxy::start(&store.url);
                let db = Handle::open(via, &proxy.url(), 1).await;
                proxy.garble(extra);
                let scope = || match is_timed {
                    true => Scope::default().timeout(Duration::from_secs(60)),
                    false => Scope::default(),
                };
                let body = async {
                    db.insert(1).await?;
                    let nested = Scope::new(Mode::Nested).timeout(Duration::from_secs(30));
                    via.scope(nested, db.insert(2)).await
                };
                via.scope(scope(), body)
                    .await
                    .unwrap_or_else(|it| panic!("{extra}: {it}"));
                let undone = via
                    .scope(scope(), async { db.insert(3).await.and(give_up()) })
                    .await;
                assert_eq!((undone.is_err(), kind(&undone)), (true, None), "{extra}");
                db.insert(4).await.unwrap();
                assert_eq!(store.committed(), [1, 2, 4], "{extra}");
            },
        );
    }
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_cancel_still_works_after_many_calls_of_uuid_short() {
    each(Via::all(&[MariaDb]), async |via| {
        let store = Store::new(MariaDb);
        let db = Handle::open(via, &store.url, 1).await;
        db.run_prepared("SELECT 1").await.unwrap();
        via.transaction(db.insert(1)).await.unwrap();
        store.admin.run("DO BENCHMARK(1 << 24, UUID_SHORT())");
        let body = db.holding_the_connection(|| {
            eventually("the session is ended", || {
                store.admin.try_run(
                "SET STATEMENT innodb_lock_wait_timeout = 0 FOR INSERT INTO item VALUES (2)",
            ).is_ok()
            });
        });
        let body = async { db.insert(2).await.and(body.await) };
        let timed = Scope::default().timeout(Duration::from_secs(2));
        via.scope(timed, body).await.unwrap_err();
    });
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn a_full_pooler_is_waited_for_once() {
    let vias = Via::these(
        &[Adapter::SqlxBuilt, Adapter::Diesel, Adapter::TokioPostgres],
        &[Postgres],
    );
    each(vias, async |via| {
        let store = Store::new(Postgres);
        let pooler = Pooler::start_with(&store.url, 1, &[("query_wait_timeout", "0.3")]);
        let proxy = Proxy::start(&via.through(&pooler));
        let db = Handle::open(via, &proxy.url(), 5).await;
        via.transaction(db.insert(1)).await.unwrap();
        let hog = Plain::connect(&pooler.sqlx_url());
        hog.run("BEGIN");
        let before = proxy.sent().matches("BEGIN").count();
        let error = via.transaction(db.insert(2)).await.unwrap_err();
        assert!(
            format!("{error:?}").contains("query_wait_timeout"),
            "{error:?}"
        );
        assert!(proxy.sent().matches("BEGIN").count() <= before + 1);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_slow_beginning_does_not_cost_a_transaction_that_then_lies_idle() {
    each(Via::all(&[MariaDb]), async |via| {
        let store = Store::new(MariaDb);
        let proxy = Proxy::start(&store.url);
        let db = Handle::open(via, &proxy.url(), 1).await;
        proxy.delay("SET TRANSACTION", Duration::from_millis(3500));
        let result = via.transaction(async {
            db.holding_the_connection(|| pause(8000)).await?;
            db.insert(1).await
        });
        result.await.unwrap();
        assert_eq!(store.committed(), [1]);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn group_replications_refusal_is_a_conflict() {
    each(Via::all(&[MariaDb]), async |via| {
        let store = Store::new(MariaDb);
        store.admin.run(
            "CREATE TRIGGER refuse BEFORE INSERT ON item FOR EACH ROW SIGNAL SQLSTATE '40000' SET \
             MYSQL_ERRNO = 3101, MESSAGE_TEXT = 'Plugin instructed the server to rollback the current transaction.'",
        );
        let db = Handle::open(via, &store.url, 1).await;
        let result = via
            .transaction(async { db.insert(1).await.or(Ok(())) })
            .await;
        assert_kind(&result, ErrorKind::Aborted);
        assert!(
            txn_core::Error::find(&*result.unwrap_err())
                .unwrap()
                .is_retryable()
        );
    });
}
