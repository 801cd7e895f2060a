//! Commits whose answer is lost.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use txn_core::{Coordinator, Error, ErrorKind, Isolation, Scope, TxCell};
use txn_outbox_tests::{Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Proxy, unique_name};

use crate::support::{World, through, until};

async fn behind_a_proxy(dialect: Dialect, driver: Driver) -> (World, Proxy) {
    let store = Store::create(dialect).await;
    let proxy = Proxy::start(&store.url);
    let db = driver.open(&through(&proxy, driver), 1).await;
    let world = World::on(store, db).await;
    // The first call starts a sweep, whose commit must not meet the fault.
    world.pay("first", 0).await.unwrap();
    let has_swept = |sent: String| {
        sent.split_once("ORDER BY expires")
            .is_some_and(|it| it.1.contains("COMMIT"))
    };
    until(async || has_swept(proxy.sent())).await;
    world.clear().await;
    (world, proxy)
}

/// Runs `work` and then `harm`, and checks that hooks and memory hear what the caller does.
async fn call(
    world: &World,
    key: &str,
    work: impl Future<Output = Result<i64, Error>>,
    harm: impl FnOnce(),
) -> Result<i64, Error> {
    let (cell, hooked) = (TxCell::new(false), Arc::new(AtomicBool::new(false)));
    let scope = Scope::default().isolation(Isolation::RepeatableRead);
    let result = scope.once(world.keys.of(key)).run_async(async {
        let hooked = Arc::clone(&hooked);
        txn_core::after_commit(move || hooked.store(true, Ordering::SeqCst));
        cell.set(true)?;
        work.await.inspect(|_| harm())
    });
    let result = result.await;
    assert_eq!(
        [cell.get().unwrap(), hooked.load(Ordering::SeqCst)],
        [result.is_ok(); 2],
        "{result:?}"
    );
    result
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_root_learns_what_became_of_its_commit() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        for driver in Driver::all_for(dialect) {
            println!("{driver:?} on {dialect:?}");
            let (world, proxy) = behind_a_proxy(dialect, driver).await;
            let arrived = call(&world, "a", world.apply(1), || proxy.cut_after("COMMIT"));
            assert_eq!(arrived.await.unwrap(), 1);
            let lost = call(&world, "b", world.apply(2), || proxy.cut_before("COMMIT"));
            assert_ne!(lost.await.unwrap_err().kind(), ErrorKind::InDoubt);
            assert_eq!(world.seen().await, (vec![1], 1));
            // A repeat's own commit does not matter.
            proxy.cut_after("COMMIT");
            assert_eq!(
                (
                    world.pay("a", 3).await.unwrap(),
                    world.pay("b", 4).await.unwrap()
                ),
                (1, 4)
            );
            world.store.destroy().await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn it_waits_for_a_commit_that_is_still_under_way() {
    let (world, proxy) = behind_a_proxy(Dialect::Postgres, Driver::Sqlx).await;
    // It goes on when its client has gone, as a commit that waits for a standby does.
    let slow = "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.7); RETURN NULL; END $$;\
        CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON applied INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION slow()";
    world
        .store
        .outsider
        .any_database()
        .run_aside(slow.into())
        .await
        .unwrap();
    let cut = async {
        let asleep = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()";
        until(async || world.store.outsider.numbers(asleep).await == [1]).await;
        proxy.cut_all();
    };
    let work = async {
        world
            .db
            .run("SET LOCAL client_connection_check_interval = 0")
            .await?;
        world.apply(1).await
    };
    assert_eq!(
        tokio::join!(call(&world, "a", work, || ()), cut).0.unwrap(),
        1
    );
    assert_eq!(world.seen().await, (vec![1], 1));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn doubt_remains_while_the_database_is_out_of_reach_and_a_repeat_ends_it() {
    let (world, proxy) = behind_a_proxy(Dialect::Postgres, Driver::Sqlx).await;
    let unheard = async { world.apply(1).await.inspect(|_| proxy.mute_after("COMMIT")) };
    let cut_off = async {
        until(async || world.stored().await == 1).await;
        proxy.turn_away(true);
        proxy.cut_all();
    };
    let (first, ()) = tokio::join!(call(&world, "a", unheard, || ()), cut_off);
    assert_eq!(first.unwrap_err().kind(), ErrorKind::InDoubt);
    proxy.turn_away(false);
    assert_eq!(
        (world.pay("a", 2).await.unwrap(), world.seen().await),
        (1, (vec![1], 1))
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn two_databases_agree_with_what_the_caller_is_told() {
    let (world, proxy) = behind_a_proxy(Dialect::Postgres, Driver::Sqlx).await;
    let other = World::new(Store::create(Dialect::Postgres).await).await;
    let coordinator = Coordinator::builder(unique_name("once"))
        .resource("keys", &*world.db.recoverable)
        .resource("other", &*other.db.recoverable);
    let coordinator = coordinator.start().await.unwrap();
    let arrived = call(&world, "a", other.apply(1), || proxy.cut_after("COMMIT"));
    assert_eq!(arrived.await.unwrap(), 1);
    let lost = call(&world, "b", other.apply(2), || proxy.cut_before("COMMIT"));
    assert_ne!(lost.await.unwrap_err().kind(), ErrorKind::InDoubt);
    assert_eq!(
        (world.stored().await, other.store.applied().await),
        (1, vec![1])
    );
    drop(coordinator);
}
