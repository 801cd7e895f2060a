//! A stream's rows are read into memory to make way for another statement, up to a limit.

use futures::{StreamExt, TryStreamExt};
use sea_orm::{ConnectionTrait, Statement, StreamTrait};
use sqlx::{AssertSqlSafe, Executor};
use txn_core::{ErrorKind, Mode, Scope};
use txn_sqlx::Db;

use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::*;

const MIB: usize = 1 << 20;

/// A query for `count` rows of 64 KiB.
fn rows(engine: Engine, count: usize) -> String {
    match engine {
        Postgres => format!("SELECT repeat('x', 65536) FROM generate_series(1, {count})"),
        MariaDb => format!("SELECT repeat('x', 65536) FROM seq_1_to_{count}"),
        Sqlite => format!(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {count})
             SELECT hex(zeroblob(32768)) FROM n"
        ),
    }
}

fn limited(db: &Handle, bytes: usize) -> Handle {
    match db {
        Handle::SqlxPostgres(db) => Handle::SqlxPostgres(db.with_stream_limit(bytes)),
        Handle::SqlxMariaDb(db) => Handle::SqlxMariaDb(db.with_stream_limit(bytes)),
        Handle::SqlxSqlite(db) => Handle::SqlxSqlite(db.with_stream_limit(bytes)),
        _ => panic!("only sqlx has streams"),
    }
}

/// Counts the rows of `sql`, and sends `meanwhile` after the first.
async fn count(db: &Handle, sql: String, meanwhile: Option<&str>) -> Outcome<usize> {
    fn stream<DB: txn_sqlx::Backend>(
        db: &Db<DB>,
        sql: String,
    ) -> futures::stream::BoxStream<'_, sqlx::Result<()>> {
        db.fetch(AssertSqlSafe(sql)).map_ok(drop).boxed()
    }
    let mut stream = match db {
        Handle::SqlxPostgres(db) => stream(db, sql),
        Handle::SqlxMariaDb(db) => stream(db, sql),
        Handle::SqlxSqlite(db) => stream(db, sql),
        _ => panic!("only sqlx has streams"),
    };
    let mut count = 0;
    while stream.try_next().await?.is_some() {
        count += 1;
        if let (1, Some(sql)) = (count, meanwhile) {
            // If this is what overflows, the stream says so.
            let _ = db.run(sql).await;
        }
    }
    Ok(count)
}

#[track_caller]
fn assert_names_the_remedies(error: &dyn std::fmt::Display) {
    let text = error.to_string();
    assert!(text.contains("pag") && text.contains("cursor"), "{text}");
}

/// The body ignores the stream's error.
async fn assert_overflows(via: Via, store: &Store, db: &Handle, row_count: usize) {
    let outcome = via.transaction(async {
        db.insert(1).await?;
        let counted = count(db, rows(via.engine, row_count), Some("SELECT 1")).await;
        assert_names_the_remedies(&counted.unwrap_err());
        Ok(())
    });
    assert_kind(&outcome.await, ErrorKind::Aborted);
    via.transaction(db.insert(2)).await.unwrap();
    assert_eq!(store.committed(), [2]);
}

fn sqlx_on(engines: &[Engine]) -> Vec<Via> {
    Via::these(&[Adapter::Sqlx], engines)
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn by_default_a_stream_may_not_put_300_mib_in_memory() {
    each(sqlx_on(&[Postgres]), async |via| {
        let store = Store::new(via.engine);
        assert_overflows(
            via,
            &store,
            &Handle::open(via, &store.url, 1).await,
            300 * 16,
        )
        .await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_stream_past_its_handles_limit_fails_and_dooms_the_transaction() {
    each(sqlx_on(&[Postgres, MariaDb, Sqlite]), async |via| {
        let store = Store::new(via.engine);
        let db = limited(&Handle::open(via, &store.url, 1).await, MIB);
        assert_overflows(via, &store, &db, 200).await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_limit_counts_only_rows_that_wait_in_memory() {
    each(sqlx_on(&[Postgres, MariaDb, Sqlite]), async |via| {
        let store = Store::new(via.engine);
        let roomy = Handle::open(via, &store.url, 1).await;
        let db = limited(&roomy, MIB);
        let outcome = via.transaction(async {
            assert_eq!(count(&db, rows(via.engine, 200), None).await?, 200);
            for _ in 0..5 {
                assert_eq!(count(&db, rows(via.engine, 8), Some("SELECT 1")).await?, 8);
            }
            // The handle that it came from keeps its own limit.
            assert_eq!(
                count(&roomy, rows(via.engine, 200), Some("SELECT 1")).await?,
                200
            );
            db.insert(1).await
        });
        outcome.await.unwrap();
        assert!(store.has(1));
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn an_overflow_in_a_nested_scope_loses_the_whole_transaction() {
    each(sqlx_on(&[Postgres, MariaDb, Sqlite]), async |via| {
        let store = Store::new(via.engine);
        let db = limited(&Handle::open(via, &store.url, 1).await, MIB);
        let outcome = via.transaction(async {
            db.insert(1).await?;
            let nested = via.scope(Scope::new(Mode::Nested), async {
                db.insert(2).await?;
                count(&db, rows(via.engine, 200), Some("SELECT 1")).await
            });
            assert_names_the_remedies(&nested.await.unwrap_err());
            db.insert(3).await
        });
        assert_names_the_remedies(&outcome.await.unwrap_err());
        assert!(store.committed().is_empty());
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn sea_orm_has_the_limit_too() {
    each(sqlx_on(&[Postgres]), async |via| {
        let store = Store::new(via.engine);
        let db = txn_sea_orm::Db::connect(&store.url)
            .await
            .unwrap()
            .with_stream_limit(MIB);
        let outcome = via.transaction(async {
            db.execute_unprepared("INSERT INTO item VALUES (1)").await?;
            let query = Statement::from_string(db.get_database_backend(), rows(via.engine, 200));
            let mut stream = db.stream_raw(query).await?;
            stream.try_next().await?;
            let _ = db.execute_unprepared("SELECT 1").await;
            let rest: Result<Vec<_>, _> = stream.map_ok(drop).try_collect().await;
            assert_names_the_remedies(&rest.unwrap_err());
            Ok(())
        });
        assert_kind(&outcome.await, ErrorKind::Aborted);
        assert!(!store.has(1));
    });
}
