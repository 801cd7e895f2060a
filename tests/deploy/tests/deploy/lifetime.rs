//! The connections that txn opens for itself follow their pool, and do not outlive it.

use std::time::Duration;

use txn_core::{Mode, Scope};
use txn_test_servers::{Kind, shared_url};

use crate::support::Engine::Postgres;
use crate::support::*;

const SQLX: &[Adapter] = &[Adapter::Sqlx, Adapter::SqlxBuilt];

/// A callee this slow makes txn look for a wait on its caller, from an extra connection.
async fn call_a_slow_callee(via: Via, db: &Handle) {
    let outcome = via.transaction(async {
        db.insert(1).await?;
        via.scope(
            Scope::new(Mode::RequiresNew),
            db.run(&via.engine.sleep(1.0)),
        )
        .await
    });
    outcome.await.unwrap();
}

#[track_caller]
fn assert_deserted(store: &Store) {
    let is_deserted = within(Duration::from_secs(5), || store.sessions().is_empty());
    assert!(
        is_deserted,
        "sessions {:?} are still open",
        store.sessions()
    );
}

/// PostgreSQL refuses to drop a database that has a session.
#[track_caller]
fn assert_droppable(store: &Store) {
    assert_deserted(store);
    if store.engine == Postgres {
        let _hangs_up = store
            .admin
            .try_run("SELECT pg_terminate_backend(pg_backend_pid())");
        Plain::connect(&shared_url(Kind::Postgres)).run(&format!("DROP DATABASE {}", store.name));
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_database_can_be_dropped_once_its_pool_is_closed() {
    each(Via::these(SQLX, Engine::SERVERS), async |via| {
        let store = Store::new(via.engine);
        let db = Handle::open(via, &store.url, 2).await;
        call_a_slow_callee(via, &db).await;
        db.close_pool().await;
        assert_droppable(&store);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_database_can_be_dropped_once_its_pool_is_closed_under_a_live_coordinator() {
    each(Via::these(SQLX, Engine::SERVERS), async |via| {
        let pair = Pair::new(via).await;
        via.transaction(pair.insert(1)).await.unwrap();
        pair.settle();
        for db in &pair.dbs {
            db.close_pool().await;
        }
        pair.stores.iter().for_each(assert_deserted);
        // Nor does a later pass connect again.
        pair.coordinator.recover().await.unwrap();
        pair.stores.iter().for_each(assert_droppable);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn no_session_is_left_once_the_handles_and_the_coordinator_are_dropped() {
    each(Via::pools(Engine::SERVERS), async |via| {
        let pair = Pair::on(via, [Store::new(via.engine), Store::new(via.engine)], 2).await;
        call_a_slow_callee(via, &pair.dbs[0]).await;
        via.transaction(pair.insert(2)).await.unwrap();
        drop((pair.coordinator, pair.dbs));
        pair.stores.iter().for_each(assert_droppable);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_extra_connection_closes_when_the_pool_would_close_an_idle_one() {
    each(Via::these(SQLX, Engine::SERVERS), async |via| {
        let store = Store::new(via.engine);
        let idle_timeout = Some(Duration::from_millis(300));
        let settings = Settings {
            idle_timeout,
            ..Settings::size(2)
        };
        let db = Handle::open_with(via, &store.url, settings).await;
        call_a_slow_callee(via, &db).await;
        assert_deserted(&store);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_extra_connections_get_the_pools_set_up() {
    each(Via::pools(Engine::SERVERS), async |via| {
        let stores = [Store::new(via.engine), Store::new(via.engine)];
        let store = &stores[0];
        store.admin.run("CREATE TABLE greeted (session BIGINT)");
        let greet = match via.engine {
            Postgres => {
                store.admin.run("GRANT INSERT ON greeted TO PUBLIC");
                "INSERT INTO greeted VALUES (pg_backend_pid())"
            }
            _ => "INSERT INTO greeted VALUES (CONNECTION_ID())",
        };
        let db = Handle::open_with(via, &store.url, Settings::size(2).on_connect(greet)).await;
        let dbs = [db, Handle::open(via, &stores[1].url, 1).await];
        let pair = Pair::with(stores, dbs).await;
        call_a_slow_callee(via, &pair.dbs[0]).await;

        let store = &pair.stores[0];
        let sessions = store.sessions();
        assert!(sessions.len() > 2, "only the pool's own sessions are open");
        let greeted = store.admin.numbers("SELECT session FROM greeted");
        assert!(
            sessions.iter().all(|it| greeted.contains(it)),
            "{sessions:?} but {greeted:?}"
        );
    });
}
