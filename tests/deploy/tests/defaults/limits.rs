//! txn never loosens a limit, nor takes one that it cannot keep.

use std::time::Duration;

use txn_core::{Error, ErrorKind, Mode, Scope};

use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn promotion_keeps_a_stricter_limit_on_lock_waits() {
    each_with(
        Via::all(Engine::SERVERS),
        &[true, false],
        async |via, is_stricter| {
            let (set, read) = match via.engine {
                Postgres => (
                    "SET lock_timeout = '1s'",
                    "current_setting('lock_timeout')::interval",
                ),
                _ => (
                    "SET innodb_lock_wait_timeout = 1",
                    "@@innodb_lock_wait_timeout",
                ),
            };
            let seconds = async |db: &Handle| -> Outcome<f64> {
                Ok(db.value(read).await?.rsplit(':').next().unwrap().parse()?)
            };
            let pair = Pair::new(via).await;
            for db in pair.dbs.iter().filter(|_| is_stricter) {
                db.run(set).await.unwrap();
            }
            let own = seconds(&pair.dbs[0]).await.unwrap();
            let body = async {
                pair.insert(1).await?;
                Ok([seconds(&pair.dbs[0]).await?, seconds(&pair.dbs[1]).await?])
            };
            for limit in via.transaction(body).await.unwrap() {
                assert!(
                    if is_stricter {
                        limit == 1.0
                    } else {
                        (5.0..=7.0).contains(&limit)
                    },
                    "{limit}"
                );
            }
            assert_eq!(seconds(&pair.dbs[0]).await.unwrap(), own);
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_timeout_keeps_a_stricter_limit_that_the_body_sets() {
    each(Via::all(Engine::SERVERS), async |via| {
        let (set, read, expected) = match via.engine {
            Postgres => (
                "SET LOCAL statement_timeout = '7s'",
                "current_setting('statement_timeout')",
                "7s",
            ),
            _ => (
                "SET max_statement_time = 7",
                "ROUND(@@max_statement_time)",
                "7",
            ),
        };
        let store = Store::new(via.engine);
        let db = Handle::open(via, &store.url, 1).await;
        let timed = |seconds| Scope::default().timeout(Duration::from_secs(seconds));
        let body = async {
            db.run(set).await?;
            // Each changes txn's own limit, as the passing of time would.
            assert_eq!(via.scope(timed(60), db.value(read)).await?, expected);
            assert_ne!(via.scope(timed(4), db.value(read)).await?, expected);
            assert_eq!(db.value(read).await?, expected);
            Ok(())
        };
        via.scope(timed(600), body).await.unwrap();
        if via.engine == MariaDb {
            assert_eq!(db.value(read).await.unwrap(), expected);
        }
    });
}

#[test]
fn a_timeout_with_no_transaction_to_limit_is_refused() {
    for mode in [Mode::Supported, Mode::Suppress, Mode::Never] {
        let scope = Scope::new(mode).timeout(Duration::from_millis(300));
        let error = scope
            .run(|| -> Result<(), Error> { panic!("it ran with no limit") })
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misuse);
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_conflict_among_joined_statements_is_always_retried() {
    let vias = Via::these(&[Adapter::TokioPostgres, Adapter::DieselAsync], &[Postgres]);
    each_with(vias, &[0, 3, 6, 11], async |via, place| {
        let store = Store::new(Postgres);
        store.admin.run(
            "CREATE FUNCTION lose() RETURNS int LANGUAGE plpgsql AS $$ BEGIN RAISE serialization_failure; END $$",
        );
        let db = Handle::open(via, &store.url, 1).await;
        for _ in 0..150 {
            let body = || async {
                let loses = txn_core::Transaction::require()?.attempt() == 1;
                let sql = |at| {
                    if loses && at == place {
                        "SELECT lose()"
                    } else {
                        "SELECT 1"
                    }
                };
                futures::future::try_join_all((0..12).map(|at| db.run_prepared(sql(at)))).await
            };
            Scope::default().retry(5).run_async(body).await.unwrap();
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_dropped_stream_that_has_a_transaction_of_its_own_frees_its_connection() {
    use futures::{StreamExt, TryStreamExt};

    let vias = Via::these(&[Adapter::Sqlx], &[Postgres]);
    each_with(vias, &[false, true], async |via, has_hook| {
        let store = Store::new(Postgres);
        let plain = Handle::open(via, &store.url, 1).await;
        let hooked = plain.on_begin(|| "SET LOCAL app.tenant = 'a'".to_owned());
        let Handle::SqlxPostgres(db) = (if has_hook { &hooked } else { &plain }) else {
            unreachable!();
        };
        let endless = sqlx::query("SELECT generate_series(1, 1000000000000)").persistent(has_hook);
        let rows: Vec<_> = endless.fetch(db).take(1000).try_collect().await.unwrap();
        assert_eq!(rows.len(), 1000);
        plain.insert(1).await.unwrap();
    });
}
