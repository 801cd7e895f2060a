//! What a release has stored stays readable. The fixtures of a version never change.

use txn_outbox::State;
use txn_sql::{Dialect, Handle};

use crate::support::{World, keyed, sorted};

on_each_database![
    the_rows_of_version_1_are_understood,
    a_later_version_is_left_alone
];

async fn the_rows_of_version_1_are_understood(world: &World) {
    let tables = match world.store.dialect {
        Dialect::Postgres => include_str!("fixtures/v1/postgres.sql"),
        Dialect::MySql => include_str!("fixtures/v1/mysql.sql"),
        _ => include_str!("fixtures/v1/sqlite.sql"),
    };
    assert_eq!(
        world.outbox.ddl(),
        tables,
        "a change needs a new version and a migration"
    );
    let db = world.store.outsider.any_database();
    db.run_aside(include_str!("fixtures/v1/rows.sql").to_owned())
        .await
        .unwrap();
    world.send([keyed("parked", 8)]).await;

    let _relay = world.plain_relay().start().await.unwrap();
    let applied = world.drained_to(2).await;
    assert_eq!(sorted(applied.clone()), [1, 2, 3, 4, 5, 6]);
    assert!(applied.iter().position(|n| *n == 3) < applied.iter().position(|n| *n == 4));
    let parked = world.list(State::Parked).await.remove(0);
    assert_eq!(
        (parked.attempts, parked.error.as_deref(), parked.behind),
        (20, Some("down"), 1)
    );
    world.outbox.retry_all().await.unwrap();
    assert_eq!(world.drained_to(0).await[6..], [7, 8]);
}

async fn a_later_version_is_left_alone(world: &World) {
    world.send([keyed("a", 1)]).await;
    world
        .db
        .run("UPDATE txn_outbox SET version = 2")
        .await
        .unwrap();
    world.send([keyed("a", 2), keyed("b", 3)]).await;
    assert_eq!(world.plain_relay().run_waiting().await.unwrap(), 1);
    assert_eq!(world.drained_to(2).await, [3]);
}
