//! Statements of one scope under `join!`, on PostgreSQL.

use std::time::Duration;

use diesel::prelude::*;
use diesel::result::{DatabaseErrorKind, Error};
use diesel_async::{AsyncPgConnection, RunQueryDsl};
use txn_conformance::Sql;
use txn_core::ErrorKind;
use txn_diesel_async::Db;
use txn_test_servers::Proxy;

use crate::support::{PoolKind, Shop, handle, item, kind_of, required};

async fn add(db: &Db<AsyncPgConnection>, id: i64, name: &str) -> QueryResult<usize> {
    let insert = diesel::insert_into(item::table).values((item::id.eq(id), item::name.eq(name)));
    insert.execute(&mut db.connection().await?).await
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn later_statements_are_sent_while_the_first_waits() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let proxy = Proxy::start(shop.server.direct_url());
    let db = handle(PoolKind::Deadpool, &proxy.url());
    let named = |name| item::table.select(item::id).filter(item::name.eq(name));
    // The driver waits for the answer when it prepares a statement.
    add(&db, 0, "warm").await.unwrap();
    let mut guard = db.connection().await.unwrap();
    named("warm").load::<i64>(&mut guard).await.unwrap();
    drop(guard);

    let block = "BEGIN;INSERT INTO item (id) VALUES (1)";
    shop.outsider.run(block).await.unwrap();
    let root = required(async {
        let guard = db.connection().await?;
        let read = named("third").load::<i64>(&mut &guard);
        tokio::try_join!(add(&db, 1, "first"), add(&db, 2, "second"), read)
    });
    let unblock = async {
        let is_sent = |text| proxy.sent().contains(text);
        while !["first", "second", "third"].into_iter().all(is_sent) {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        shop.outsider.run("ROLLBACK").await.unwrap();
    };
    let both = tokio::time::timeout(Duration::from_secs(30), async {
        tokio::join!(root, unblock)
    });
    let (results, ()) = both.await.expect("the statements took turns");
    assert_eq!(results, Ok((1, 1, vec![])));
    shop.close_with(&[0, 1, 2]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_failure_in_any_place_is_seen_and_is_the_roots_cause() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    add(&shop.db, 0, "taken").await.unwrap();
    for ids in [[0, 1, 2], [1, 0, 2], [1, 2, 0]] {
        let root = required(async {
            let each = ids.map(|id| add(&shop.db, id, "new"));
            let results = futures_util::future::join_all(each).await;
            let is_duplicate = |it: &&QueryResult<usize>| {
                matches!(
                    it,
                    Err(Error::DatabaseError(DatabaseErrorKind::UniqueViolation, _))
                )
            };
            assert_eq!(
                results.iter().filter(is_duplicate).count(),
                1,
                "{results:?}"
            );
            Ok(())
        });
        let result = root.await;
        assert!(
            format!("{result:?}").contains("duplicate key"),
            "{result:?}"
        );
        assert_eq!(kind_of(result), ErrorKind::Aborted);
    }
    shop.close_with(&[0]).await;
}
