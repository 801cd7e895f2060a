//! The table as a stored format, and what a call sends to it.

use txn_core::{ErrorKind, Scope};
use txn_once::Keys;
use txn_outbox_tests::{Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::unique_name;

use crate::support::{World, through};

on_each_database![
    keys_of_version_1_still_answer,
    a_row_of_a_later_version_is_never_a_second_run,
    the_table_can_be_in_a_schema,
];

async fn keys_of_version_1_still_answer(world: &World) {
    let store = Store::create(world.store.dialect).await;
    let ddl = match store.dialect {
        Dialect::Postgres => include_str!("fixtures/v1/postgres.sql"),
        Dialect::MySql => include_str!("fixtures/v1/mysql.sql"),
        _ => include_str!("fixtures/v1/sqlite.sql"),
    };
    let (script, admin) = (
        [ddl, include_str!("fixtures/v1/rows.sql")].concat(),
        store.outsider.any_database(),
    );
    match store.dialect {
        Dialect::Sqlite => admin.run(script).await.unwrap(),
        _ => admin.run_aside(script).await.unwrap(),
    };
    let old = World::new(store).await;
    assert_eq!(
        (
            old.pay("plain", 1).await.unwrap(),
            old.pay("new", 2).await.unwrap()
        ),
        (41, 2)
    );
    let matched = |cents| {
        let request = std::collections::HashMap::from([("to", 7), ("cents", cents)]);
        Scope::default()
            .once(old.keys.of("matched").matching(&request))
            .run_async(old.apply(3))
    };
    assert_eq!(matched(500).await.unwrap(), 42);
    assert_eq!(matched(501).await.unwrap_err().kind(), ErrorKind::KeyReused);
    assert_eq!(old.seen().await, (vec![2], 3));
    old.store.destroy().await;
}

async fn a_row_of_a_later_version_is_never_a_second_run(world: &World) {
    world.pay("a", 1).await.unwrap();
    world
        .store
        .outsider
        .run("UPDATE txn_once SET version = 2")
        .await
        .unwrap();
    let error = world.pay("a", 2).await.unwrap_err();
    assert!(error.to_string().contains("a later release"), "{error}");
    assert_eq!(world.seen().await, (vec![1], 1));
}

async fn the_table_can_be_in_a_schema(world: &World) {
    let schema = unique_name("Keys 'of\" `");
    let keys = Keys::new("payments", &world.db).in_schema(&schema);
    keys.create_tables().await.unwrap();
    for n in [1, 2] {
        let call = Scope::default()
            .once(keys.of("a"))
            .run_async(world.apply(n));
        assert_eq!(call.await.unwrap(), 1);
    }
    assert_eq!(world.seen().await, (vec![1], 0));
}

/// Each statement that a driver has prepared before takes one round trip.
#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_first_call_sends_at_most_two_statements_more() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        for driver in Driver::all_for(dialect) {
            let store = Store::create(dialect).await;
            let proxy = txn_test_servers::Proxy::start(&store.url);
            let world = World::on(store, driver.open(&through(&proxy, driver), 1).await).await;
            let (mut plain, mut first) = (usize::MAX, usize::MAX);
            for n in 0..30 {
                let start = proxy.round_trips();
                Scope::default().run_async(world.apply(n)).await.unwrap();
                let between = proxy.round_trips();
                world.pay(&n.to_string(), n).await.unwrap();
                (plain, first) = (
                    plain.min(between - start),
                    first.min(proxy.round_trips() - between),
                );
            }
            assert!(
                plain > 1 && first <= plain + 2,
                "{driver:?} on {dialect:?}: {first} against {plain}"
            );
        }
    }
}
