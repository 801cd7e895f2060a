//! What a release has stored stays readable. The fixtures of a version never change.

use txn_outbox::{Delivery, State};
use txn_sql::{Dialect, Handle};

use crate::support::{Log, World, keyed, sorted};

on_each_database![
    the_rows_of_version_1_are_understood,
    the_rows_of_version_2_are_understood_and_written_so,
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

    let (log, ids) = Log::pair();
    let relay = world.relay(move |job| {
        log.note((job.n, Delivery::current().unwrap().id().to_string()));
        async { Ok(()) }
    });
    let _relay = relay.start().await.unwrap();
    let applied = world.drained_to(2).await;
    assert_eq!(sorted(applied.clone()), [1, 2, 3, 4, 5, 6]);
    assert!(applied.iter().position(|n| *n == 3) < applied.iter().position(|n| *n == 4));
    let parked = world.list(State::Parked).await.remove(0);
    assert_eq!(
        (parked.attempts, parked.error.as_deref(), parked.behind),
        (20, Some("down"), 1)
    );
    assert!(world.outbox.retry(7).await.unwrap());
    assert_eq!(world.drained_to(0).await[6..], [7, 8]);
    assert!(
        ids.all()
            .iter()
            .all(|(n, id)| (*id == n.to_string()) == (*n < 8))
    );
}

async fn the_rows_of_version_2_are_understood_and_written_so(world: &World) {
    let db = world.store.outsider.any_database();
    db.run_aside(include_str!("fixtures/v2/rows.sql").to_owned())
        .await
        .unwrap();
    let parked = world.list(State::Parked).await.remove(0);
    assert_eq!(
        parked.id.to_string(),
        "0123abcd-0000-8000-8400-000000000004"
    );
    assert_eq!(
        (parked.headers.get("tenant"), parked.behind),
        (Some("acme"), 1)
    );
    let late = world.list(State::Scheduled).await.remove(0);
    assert_eq!(late.body, r#"{"n":7,"key":null,"text":""}"#);

    let relay = world.plain_relay().start().await.unwrap();
    assert_eq!(sorted(world.drained_to(3).await), [1, 2, 3, 6]);
    assert!(
        world.outbox.retry(parked.id).await.unwrap()
            && world.outbox.discard(late.id).await.unwrap()
    );
    assert_eq!(world.drained_to(0).await[4..], [4, 5]);
    relay.shutdown().await.unwrap();

    let outbox = world
        .outbox
        .clone()
        .with_headers(|it| it.insert("tenant", "acme"));
    outbox.send_async(&keyed("k", 8)).await.unwrap();
    let id = world.list(State::New).await[0].id.to_string();
    let body = format!(
        r#"{{"uuid":"{}","headers":{{"tenant":"acme"}},"body":{{"n":8,"key":"k","text":""}}}}"#,
        &id[..21]
    );
    let stored = db.run("SELECT version, lane, body, state, due, relay FROM txn_outbox".into());
    assert_eq!(
        stored.await.unwrap(),
        [["2", "key:k", &body, "0", "0", "0"]]
    );
}

async fn a_later_version_is_left_alone(world: &World) {
    world.send([keyed("a", 1)]).await;
    world
        .db
        .run("UPDATE txn_outbox SET version = 3")
        .await
        .unwrap();
    world.send([keyed("a", 2), keyed("b", 3)]).await;
    assert_eq!(world.plain_relay().run_waiting().await.unwrap(), 1);
    assert_eq!(world.drained_to(2).await, [3]);
}
