//! Existing sqlx code with `&db` in place of `&pool`. The checked queries use the data in `.sqlx`.

use futures::TryStreamExt;
use sqlx::{Result, Sqlite, SqlitePool};
use txn_core::transactional;
use txn_sqlx::Db;

use crate::fixture::*;

#[transactional]
async fn add_and_list(db: &Db<Sqlite>, id: i64, keep: bool) -> Result<Vec<i64>> {
    sqlx::query!("INSERT INTO item VALUES (?)", id)
        .execute(db)
        .await?;
    let ids = sqlx::query_scalar!("SELECT id FROM item")
        .fetch(db)
        .try_collect()
        .await?;
    if keep { Ok(ids) } else { refusal() }
}

#[test]
fn migrations_and_checked_queries_take_the_handle() {
    run(async {
        let db = Db::new(SqlitePool::connect("sqlite::memory:").await.unwrap());
        sqlx::migrate!().run(&db).await.unwrap();
        add_and_list(&db, 1, false).await.unwrap_err();
        assert_eq!(add_and_list(&db, 2, true).await.unwrap(), [2]);
    });
}

#[test]
fn migrations_go_around_a_strict_handle() {
    run(async {
        let db = Db::new(SqlitePool::connect("sqlite::memory:").await.unwrap()).strict();
        sqlx::migrate!().run(&db).await.unwrap_err();
        sqlx::migrate!().run(db.pool()).await.unwrap();
        assert_eq!(add_and_list(&db, 2, true).await.unwrap(), [2]);
    });
}

#[test]
fn a_callee_that_would_block_on_a_shared_memory_database_is_refused() {
    run(async {
        let db = Db::new(SqlitePool::connect("sqlite::memory:").await.unwrap());
        sqlx::migrate!().run(&db).await.unwrap();
        let root = txn_core::Scope::default().run_async(async {
            add_and_list(&db, 1, true).await?;
            let read = sqlx::query("SELECT id FROM item").fetch_all(&db);
            txn_core::Scope::new(txn_core::Mode::Suppress)
                .run_async(read)
                .await
                .map(drop)
        });
        assert_eq!(kind(root.await), txn_core::ErrorKind::SelfDeadlock);
    });
}
