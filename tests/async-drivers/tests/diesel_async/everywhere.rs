//! The guard and the raw connection, on both servers.

use std::sync::{Arc, Mutex};

use diesel::connection::InstrumentationEvent;
use diesel::prelude::*;
use diesel::result::Error::RollbackTransaction;
use diesel_async::{AsyncConnection, RunQueryDsl, SimpleAsyncConnection};
use futures_util::TryStreamExt;
use txn_conformance::Sql;
use txn_core::{ErrorKind, Scope, transactional};
use txn_diesel_async::Db;
use txn_test_servers::Kind;

use crate::support::{Shop, Tested, insert, item, kind_of, on_both_servers, required};

on_both_servers!(
    the_guards_transaction_fails_alone_and_takes_other_guards_with_it,
    with_no_transaction_the_guards_begins_one_on_the_connection_that_it_has,
    a_wrapped_guard_has_its_transaction_when_it_is_dereferenced,
    a_guard_that_outlives_its_transaction_commits_nothing,
    the_raw_connections_transaction_nests,
    a_savepoint_left_open_on_the_raw_connection_dooms_the_transaction,
    a_hook_runs_in_each_transaction_and_for_each_lone_statement,
    readers_go_to_the_replica,
    a_sandboxed_handle_commits_nothing_from_another_task,
    a_guards_instrumentation_hears_its_queries,
    connecting_fails_early_and_gives_a_handle_that_works,
);

async fn the_guards_transaction_fails_alone_and_takes_other_guards_with_it<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let db = &shop.db;
    let root = required(async {
        let mut guard = db.connection().await?;
        insert(&mut guard, 1).await?;
        let failed = guard.transaction(async |it| {
            insert(it, 2).await?;
            insert(&mut db.connection().await?, 3).await?;
            insert(it, 1).await
        });
        assert!(failed.await.is_err());
        guard.transaction(async |it| insert(it, 4).await).await?;
        assert_eq!(shop.ids().await, [0; 0]);
        Ok(())
    });
    root.await.unwrap();
    let undone = required(async {
        let mut guard = db.connection().await?;
        guard.transaction(async |it| insert(it, 5).await).await?;
        Err::<(), _>(RollbackTransaction)
    });
    assert_eq!(undone.await, Err(RollbackTransaction));
    shop.close_with(&[1, 4]).await;
}

async fn with_no_transaction_the_guards_begins_one_on_the_connection_that_it_has<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let url = C::url(shop.server.direct_url());
    // A pool that gives out its two connections in turn.
    let pool = C::pool(
        crate::support::PoolKind::Deadpool,
        &url,
        2,
        Default::default(),
    );
    let db = Db::new(pool, &url);
    drop(tokio::try_join!(db.raw_connection(), db.raw_connection()).unwrap());
    let session = match C::KIND {
        Kind::Postgres => "SELECT pg_backend_pid()::int8 AS n",
        Kind::MySql => "SELECT CAST(CONNECTION_ID() AS SIGNED) AS n",
    };

    let mut guard = db.connection().await.unwrap();
    let first = C::integers(&mut guard, session).await.unwrap();
    let inside = guard.transaction(async |it| {
        insert(it, 1).await?;
        C::integers(it, session).await
    });
    assert_eq!(inside.await.unwrap(), first);
    let undone =
        guard.transaction(async |it| insert(it, 2).await.and(Err::<(), _>(RollbackTransaction)));
    assert_eq!(undone.await, Err(RollbackTransaction));
    assert_eq!(C::integers(&mut guard, session).await.unwrap(), first);
    insert(&mut guard, 3).await.unwrap();
    let through_another =
        guard.transaction(async |_| C::integers(&mut db.connection().await?, session).await);
    assert_eq!(through_another.await.unwrap(), first);

    let mut other = db.connection().await.unwrap();
    assert_ne!(C::integers(&mut other, session).await.unwrap(), first);
    shop.close_with(&[1, 3]).await;
}

/// The call on the wrapper itself does not build, which the guard's documentation tests.
async fn a_wrapped_guard_has_its_transaction_when_it_is_dereferenced<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let mut boxed = Box::new(shop.db.connection().await.unwrap());
    let undone = (*boxed).transaction(async |it| {
        insert(it, 1).await?;
        insert(&mut shop.db.connection().await?, 2).await?;
        Err::<(), _>(RollbackTransaction)
    });
    assert_eq!(undone.await, Err(RollbackTransaction));
    insert(&mut boxed, 3).await.unwrap();
    shop.close_with(&[3]).await;
}

async fn a_guard_that_outlives_its_transaction_commits_nothing<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let mut guard = required(shop.db.connection()).await.unwrap();
    assert_eq!(kind_of(insert(&mut guard, 1).await), ErrorKind::Ended);
    let own = guard.transaction(async |it| insert(it, 2).await);
    assert_eq!(kind_of(own.await), ErrorKind::Misuse);
    shop.close_with(&[]).await;
}

async fn the_raw_connections_transaction_nests<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let work = async |first: i64| {
        let mut raw = shop.db.raw_connection().await?;
        let raw: &mut C = &mut raw;
        raw.transaction(async |it| insert(it, first).await).await?;
        let failed = raw.transaction(async |it| {
            insert(it, first + 1).await?;
            insert(it, first).await
        });
        assert!(failed.await.is_err());
        QueryResult::Ok(())
    };
    required(work(10)).await.unwrap();
    let undone = required(async { work(20).await.and(Err::<(), _>(RollbackTransaction)) });
    assert_eq!(undone.await, Err(RollbackTransaction));
    work(30).await.unwrap();
    shop.close_with(&[10, 30]).await;
}

async fn a_savepoint_left_open_on_the_raw_connection_dooms_the_transaction<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let root = required(async {
        let mut raw = shop.db.raw_connection().await?;
        let (written, is_written) = tokio::sync::oneshot::channel();
        let half_done = raw.transaction(async |it| {
            insert(it, 1).await?;
            written.send(()).unwrap();
            std::future::pending::<QueryResult<()>>().await
        });
        tokio::select! {
            _ = half_done => unreachable!(),
            _ = is_written => Ok(()),
        }
    });
    let error = root.await.unwrap_err();
    assert!(
        format!("{error:?}").contains("left unfinished"),
        "{error:?}"
    );
    shop.close_with(&[]).await;
}

async fn a_hook_runs_in_each_transaction_and_for_each_lone_statement<C: Tested>() {
    tokio::task_local! { static VISIT: i64; }
    let shop = Shop::<C>::open().await;
    let db = (shop.db)
        .on_begin(|db| async move { insert(&mut db.connection().await?, VISIT.get()).await });
    let write = async |id| insert(&mut db.connection().await?, id).await;

    let twice = required(async { write(1).await.and(write(2).await) });
    VISIT.scope(100, twice).await.unwrap();
    VISIT.scope(200, write(3)).await.unwrap();
    VISIT.scope(300, write(3)).await.unwrap_err();
    shop.close_with(&[1, 2, 3, 100, 200]).await;
}

async fn readers_go_to_the_replica<C: Tested>() {
    let (primary, replica) = (Shop::<C>::open().await, Shop::<C>::open().await);
    (replica
        .outsider
        .run("INSERT INTO item (id) VALUES (7)")
        .await)
        .unwrap();
    let db = primary.db.with_replica(&replica.db);
    let read = async || C::integers(&mut db.connection().await?, "SELECT id AS n FROM item").await;

    required(async { insert(&mut db.connection().await?, 1).await })
        .await
        .unwrap();
    assert_eq!(
        Scope::default().read_only().run_async(read()).await,
        Ok(vec![7])
    );
    assert_eq!(required(read()).await, Ok(vec![1]));
    primary.close_with(&[1]).await;
    replica.close_with(&[7]).await;
}

async fn a_sandboxed_handle_commits_nothing_from_another_task<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let url = shop.server.direct_url().to_owned();
    let test = async move {
        let db = crate::support::handle::<C>(crate::support::PoolKind::Deadpool, &url);
        let server = db.sandboxed();
        let request = async move {
            let mut guard = server.connection().await?;
            guard.transaction(async |it| insert(it, 1).await).await?;
            drop(guard);
            let mut raw = server.raw_connection().await?;
            raw.transaction(async |it| insert(it, 2).await).await
        };
        tokio::spawn(request).await.unwrap().unwrap();
        let mut guard = db.connection().await.unwrap();
        C::integers(&mut guard, "SELECT id AS n FROM item ORDER BY id").await
    };
    assert_eq!(txn_core::testing::sandbox_async(test).await, Ok(vec![1, 2]));
    shop.close_with(&[]).await;
}

async fn a_guards_instrumentation_hears_its_queries<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let heard = Arc::new(Mutex::new(Vec::new()));
    let (log, mut guard) = (Arc::clone(&heard), shop.db.connection().await.unwrap());
    guard.set_instrumentation(move |event: InstrumentationEvent<'_>| {
        log.lock().unwrap().push(match event {
            InstrumentationEvent::StartQuery { query, .. } => query.to_string(),
            InstrumentationEvent::FinishQuery { error, .. } => {
                format!("failed: {}", error.is_some())
            }
            other => panic!("{other:?}"),
        });
    });
    C::integers(&mut guard, "SELECT id AS n FROM item")
        .await
        .unwrap();
    guard.batch_execute("NONSENSE").await.unwrap_err();
    let expected = [
        "SELECT id AS n FROM item -- binds: []",
        "failed: false",
        "NONSENSE",
        "failed: true",
    ];
    assert_eq!(*heard.lock().unwrap(), expected);
    shop.close_with(&[]).await;
}

async fn connecting_fails_early_and_gives_a_handle_that_works<C: Tested>() {
    let shop = Shop::<C>::open().await;
    let missing = txn_test_servers::with_database(shop.server.direct_url(), "missing");
    let error = Db::<C>::connect(&C::url(&missing)).await.unwrap_err();
    assert!(format!("{error:?}").contains("missing"), "{error:?}");

    let db = Db::<C>::connect(&C::url(shop.server.direct_url()))
        .await
        .unwrap();
    required(async { insert(&mut db.connection().await?, 1).await })
        .await
        .unwrap();
    shop.close_with(&[1]).await;
}

#[derive(AsChangeset, Debug, Identifiable, Insertable, PartialEq, Queryable)]
#[diesel(table_name = item)]
struct Item {
    id: i64,
    name: Option<String>,
}

/// Diesel's bounds for generic queries are longer than the code.
macro_rules! query_builder_tests {
    ($module:ident, $connection:ident) => {
        mod $module {
            use super::*;

            type Connection = diesel_async::$connection;

            #[transactional]
            async fn stock(db: &Db<Connection>, count: i64) -> QueryResult<usize> {
                let name = Some("a name of 32 bytes, or near that".to_owned());
                let rows = Vec::from_iter((0..count).map(|id| Item {
                    id,
                    name: name.clone(),
                }));
                let insert = diesel::insert_into(item::table).values(&rows);
                insert.execute(&mut db.connection().await?).await
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
            async fn queries_are_written_as_without_txn() {
                let shop = Shop::<Connection>::open().await;
                let db = shop.db.clone();
                let task = tokio::spawn(required(async move {
                    assert_eq!(stock(&db, 3).await?, 3);
                    let guard = &mut db.connection().await?;
                    let changed = Item {
                        id: 1,
                        name: Some("it's é".into()),
                    };
                    assert_eq!(
                        diesel_async::SaveChangesDsl::save_changes::<Item>(&changed, guard).await?,
                        changed
                    );
                    let found = item::table.filter(item::name.eq("it's é")).first(guard);
                    assert_eq!(found.await, Ok(changed));
                    let missing = item::table.find(9).first::<Item>(guard).await;
                    assert_eq!(missing.optional(), Ok(None));
                    let boxed = diesel::delete(item::table).into_boxed();
                    boxed.filter(item::id.eq_any([0, 9])).execute(guard).await
                }));
                assert_eq!(task.await.unwrap(), Ok(1));
                shop.close_with(&[1, 2]).await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
            async fn a_query_runs_while_a_stream_is_open_up_to_the_limit() {
                let shop = Shop::<Connection>::open().await;
                stock(&shop.db, 1000).await.unwrap();
                let copy_first = async |db: &Db<Connection>, copy| {
                    let guard = &mut db.connection().await?;
                    let all = item::table
                        .filter(item::id.lt(1000))
                        .load_stream::<Item>(guard);
                    let mut rows = all.await?;
                    rows.try_next().await?;
                    insert(&mut db.connection().await?, copy).await?;
                    Ok(rows.try_collect::<Vec<_>>().await?.len())
                };
                assert_eq!(required(copy_first(&shop.db, 1000)).await, Ok(999));
                let limited = shop.db.with_stream_limit(50_000);
                let error = required(copy_first(&limited, 1001)).await.unwrap_err();
                assert!(
                    format!("{error:?}").contains("with_stream_limit"),
                    "{error:?}"
                );
                shop.close_with(&Vec::from_iter(0..=1000)).await;
            }
        }
    };
}

query_builder_tests!(postgres_dsl, AsyncPgConnection);
query_builder_tests!(mariadb_dsl, AsyncMariadbConnection);
