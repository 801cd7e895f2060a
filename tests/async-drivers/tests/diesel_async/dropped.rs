//! A future that is dropped, at each of its polls in turn.

use std::future::poll_fn;
use std::task::Poll;

use diesel::QueryResult;
use diesel_async::AsyncConnection;
use futures_util::future::LocalBoxFuture;
use txn_conformance::Sql;
use txn_diesel_async::{Db, Pool};
use txn_test_servers::Kind;

use crate::support::{PoolKind, Shop, Tested, handle, insert, on_both_servers, required};

on_both_servers!(
    a_transactional_function,
    the_guards_transaction,
    the_guards_transaction_inside_a_scope,
    the_raw_connections_transaction,
    the_raw_connections_transaction_inside_a_scope,
);

/// Writes the rows 1 and 2, with a script and a prepared query.
async fn write_pair<C: Tested>(
    connection: &mut impl AsyncConnection<Backend = C::Backend>,
) -> QueryResult<()> {
    insert(connection, 1).await?;
    C::integers(connection, "SELECT id AS n FROM item").await?;
    insert(connection, 2).await
}

async fn a_transactional_function<C: Tested>() {
    drop_at_every_poll::<C>(|db| {
        Box::pin(required(async {
            write_pair::<C>(&mut db.connection().await?).await
        }))
    })
    .await;
}

async fn in_the_guards<C: Tested>(db: &Db<C>) -> QueryResult<()> {
    let mut guard = db.connection().await?;
    guard
        .transaction(async |it| write_pair::<C>(it).await)
        .await
}

async fn the_guards_transaction<C: Tested>() {
    drop_at_every_poll::<C>(|db| Box::pin(in_the_guards(db))).await;
}

async fn the_guards_transaction_inside_a_scope<C: Tested>() {
    drop_at_every_poll::<C>(|db| Box::pin(required(in_the_guards(db)))).await;
}

async fn in_the_raw_connections<C: Tested>(db: &Db<C>) -> QueryResult<()> {
    let raw: &mut C = &mut *db.raw_connection().await?;
    raw.transaction(async |it| write_pair::<C>(it).await).await
}

async fn the_raw_connections_transaction<C: Tested>() {
    drop_at_every_poll::<C>(|db| Box::pin(in_the_raw_connections(db))).await;
}

async fn the_raw_connections_transaction_inside_a_scope<C: Tested>() {
    drop_at_every_poll::<C>(|db| Box::pin(required(in_the_raw_connections(db)))).await;
}

async fn drop_at_every_poll<C: Tested>(work: fn(&Db<C>) -> LocalBoxFuture<'_, QueryResult<()>>) {
    let shop = Shop::<C>::open().await;
    let limit_waits = match C::KIND {
        Kind::Postgres => "SET lock_timeout = '20s'",
        Kind::MySql => "SET innodb_lock_wait_timeout = 20",
    };
    shop.outsider.run(limit_waits).await.unwrap();
    for kind in [PoolKind::Deadpool, PoolKind::Bb8] {
        let db = handle::<C>(kind, shop.server.direct_url());
        let mut undone = 0;
        for polls in 1.. {
            let result = poll_at_most(polls, work(&db)).await;

            // This waits for any lock that the work has left, before the pool can clean up.
            let contend = "BEGIN;INSERT INTO item (id) VALUES (1)";
            drop(shop.outsider.run(contend).await.inspect_err(|error| {
                assert!(
                    error.to_string().contains("uplicate"),
                    "poll {polls}: {error}"
                );
            }));
            shop.outsider.run("ROLLBACK").await.unwrap();
            // In a transaction, the next borrower's row would not be seen.
            insert_past_txn(db.pool(), 3).await;
            let ids = shop.ids().await;
            let is_whole = ids == [1, 2, 3] || ids == [3] && result.is_none();
            assert!(is_whole, "{kind:?}, poll {polls}: {ids:?} after {result:?}");

            undone += usize::from(ids == [3]);
            shop.outsider.run("DELETE FROM item").await.unwrap();
            if let Some(result) = result {
                result.unwrap();
                break;
            }
        }
        assert!(
            undone >= 4,
            "{kind:?}: only {undone} drops came before the commit"
        );
    }
    shop.close_with(&[]).await;
}

async fn poll_at_most<T>(mut polls: usize, mut work: LocalBoxFuture<'_, T>) -> Option<T> {
    poll_fn(|cx| {
        polls -= 1;
        match work.as_mut().poll(cx) {
            Poll::Pending if polls == 0 => Poll::Ready(None),
            poll => poll.map(Some),
        }
    })
    .await
}

async fn insert_past_txn<C: Tested>(pool: &Pool<C>, id: i64) {
    match pool {
        Pool::Deadpool(pool) => insert(&mut *pool.get().await.unwrap(), id).await.unwrap(),
        Pool::Bb8(pool) => insert(&mut *pool.get().await.unwrap(), id).await.unwrap(),
        _ => unreachable!(),
    }
}
