//! Which messages a relay finds first, and what finding them costs.

use txn_core::{Isolation, Scope};
use txn_outbox::State;
use txn_outbox_tests::Store;
use txn_sql::Dialect;

use crate::order::multiply;
use crate::support::{NEVER, World, job, keyed, sorted, until};

on_each_database![
    the_oldest_go_first,
    a_row_that_was_changed_by_hand_is_handled_or_listed,
];

async fn the_oldest_go_first(world: &World) {
    world.send((0..50).map(job)).await;
    let keyed = |n: i64| keyed(&(999 - n % 100).to_string(), n);
    world.send((50..350).map(keyed)).await;
    let _relay = world.plain_relay().concurrency(1).start().await.unwrap();
    let applied = world.drained_to(0).await;
    assert_eq!(applied[..50], Vec::from_iter(0..50));
    assert_eq!(applied[50..100], Vec::from_iter(50..100));
}

async fn a_row_that_was_changed_by_hand_is_handled_or_listed(world: &World) {
    let edits = [
        "state = 0",
        "state = 0, due = 0",
        "state = 1",
        "state = 2, due = 0",
        "state = 9",
    ];
    let mut expected = Vec::new();
    for (n, edit) in (0..).step_by(2).zip(edits) {
        world.send([keyed("a", n), keyed("a", n + 1)]).await;
        let failing = world.relay(async |_| Err("down".into())).max_attempts(1);
        failing.run_waiting().await.unwrap_err();
        let edit = format!("UPDATE txn_outbox SET {edit} WHERE state = 4");
        world.store.outsider.run(edit).await.unwrap();
        if n == 8 {
            assert_eq!(world.list(State::Parked).await.len(), 1);
            assert_eq!(world.outbox.backlog().await.unwrap().parked, 1);
            assert_eq!(world.outbox.retry_all().await.unwrap(), 1);
        }
        let relay = world.plain_relay().start().await.unwrap();
        expected.extend([n, n + 1]);
        assert_eq!(world.drained_to(0).await, expected);
        relay.shutdown().await.unwrap();
    }
}

/// The server counts a session's reads when that ends, so each measurement has a pool of its own.
async fn pages_for_one_keys_messages(world: &World, key: &str) -> i64 {
    let read = async || {
        let others = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'measured' \
                      AND datname = current_database()";
        until(async || world.store.outsider.numbers(others).await == [0]).await;
        let sql = "SELECT heap_blks_hit + heap_blks_read + idx_blks_hit + idx_blks_read \
                   FROM pg_statio_user_tables WHERE relname = 'txn_outbox'";
        world.store.outsider.numbers(sql).await[0]
    };
    let before = read().await;
    let url = format!("{}?application_name=measured", world.store.url);
    let db = txn_sqlx::Db::<sqlx::Postgres>::new(sqlx::Pool::connect(&url).await.unwrap());
    let outbox = txn_outbox::Outbox::new("shop", &db);
    for n in 0..1000 {
        outbox.send_async(&keyed(key, n)).await.unwrap();
    }
    let (log, calls) = crate::support::Log::pair();
    let relay = outbox
        .relay()
        .poll_interval(NEVER)
        .on_async(move |it: crate::support::Job| {
            log.note(it.n);
            async { Ok::<_, String>(()) }
        });
    let relay = relay.start().await.unwrap();
    calls.reaches(1000).await;
    relay.shutdown().await.unwrap();
    assert_eq!(calls.all(), sorted(calls.all()));
    db.pool().close().await;
    read().await - before
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn rows_that_an_open_snapshot_keeps_cost_a_key_little() {
    let world = World::new(Store::create(Dialect::Postgres).await).await;
    let snapshot = Scope::default()
        .isolation(Isolation::RepeatableRead)
        .open_async()
        .unwrap();
    let first_read = world.db.rows("SELECT count(*) FROM applied");
    snapshot.enter_async(first_read).await.unwrap();
    let usual = pages_for_one_keys_messages(&world, "a").await;

    // As 40,000 messages with other keys leave the table.
    let setter = txn_outbox_tests::Driver::Sqlx;
    let url = format!("{}?application_name=measured", world.store.url);
    world.send([keyed("m", 0)]).await;
    let passing = setter.open(&url, 1).await;
    multiply(&passing, 40_000, "lane || seq").await;
    passing
        .run("UPDATE txn_outbox SET state = 1, held = lane")
        .await
        .unwrap();
    passing.run("DELETE FROM txn_outbox").await.unwrap();
    drop(passing);

    let with_dead_rows = pages_for_one_keys_messages(&world, "z").await;
    println!("{usual} pages, and then {with_dead_rows}");
    // A slow machine has time for a few laps, which pass the dead rows. A search for each message would pass them 1,000 times.
    assert!(with_dead_rows < usual + 25 * 40_000);
    snapshot.rollback_async().await;
    world.store.destroy().await;
}
