//! What is particular to MySQL and MariaDB.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use diesel::connection::InstrumentationEvent;
use diesel_async::pooled_connection::ManagerConfig;
use diesel_async::{AsyncConnection, AsyncMysqlConnection, SimpleAsyncConnection};
use futures_util::FutureExt;
use txn_conformance::Sql;
use txn_diesel_async::Db;

use crate::support::{PoolKind, Shop, Tested, insert, required};

type Connection = AsyncMysqlConnection;

#[tokio::test]
#[ignore = "needs MariaDB; run scripts/test"]
async fn a_procedures_error_after_its_first_results_is_its_own_and_not_the_next_statements() {
    let shop = Shop::<Connection>::open().await;
    let procedure = "CREATE PROCEDURE chatty() BEGIN SELECT 1 AS n; SELECT 2 AS n; \
                     SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'too late'; END";
    shop.outsider.run(procedure).await.unwrap();
    let root = required(async {
        let mut guard = shop.db.connection().await?;
        let called = Connection::integers(&mut guard, "CALL chatty()").await;
        assert_eq!(called.unwrap_err().to_string(), "too late");
        insert(&mut guard, 1).await
    });
    root.await.unwrap();
    shop.close_with(&[1]).await;
}

#[tokio::test]
#[ignore = "needs MariaDB; run scripts/test"]
async fn a_pools_own_instrumentation_stays_on_its_connections() {
    let shop = Shop::<Connection>::open().await;
    let inserts = Arc::new(AtomicUsize::new(0));
    let (counter, mut config) = (Arc::clone(&inserts), ManagerConfig::default());
    config.custom_setup = Box::new(move |url| {
        let counter = Arc::clone(&counter);
        Box::pin(async move {
            let mut connection = Connection::establish(url).await?;
            connection.set_instrumentation(move |event: InstrumentationEvent<'_>| {
                if matches!(event, InstrumentationEvent::StartQuery { query, .. } if query.to_string().starts_with("INSERT")) {
                    counter.fetch_add(1, Ordering::Relaxed);
                }
            });
            Ok(connection)
        })
    });
    let url = Connection::url(shop.server.direct_url());
    let db = Db::new(Connection::pool(PoolKind::Deadpool, &url, 1, config), &url);
    for id in [1, 2] {
        required(async { insert(&mut db.connection().await?, id).await })
            .await
            .unwrap();
    }
    assert_eq!(inserts.load(Ordering::Relaxed), 2);
    shop.close_with(&[1, 2]).await;
}

#[tokio::test]
#[ignore = "needs MariaDB; run scripts/test"]
async fn the_answer_to_a_query_dropped_on_the_raw_connection_is_not_taken_for_the_commits() {
    let shop = Shop::<Connection>::open().await;
    let root = required(async {
        let mut raw = shop.db.raw_connection().await?;
        insert(&mut raw, 1).await?;
        assert!(raw.batch_execute("DO SLEEP(0.1)").now_or_never().is_none());
        Ok(())
    });
    let error = root.await.unwrap_err();
    // The connection is closed, so nothing says that the dropped query was no `COMMIT`.
    let kind = txn_core::Error::find(&error).map(txn_core::Error::kind);
    assert_eq!(kind, Some(txn_core::ErrorKind::InDoubt), "{error:?}");
    let next = required(async { insert(&mut shop.db.connection().await?, 2).await });
    next.await.unwrap();
    shop.close_with(&[2]).await;
}
