//! The outbox in a sandboxed test.

use txn_core::testing::sandbox_async;
use txn_core::{ErrorKind, Scope};

use txn_outbox::Delivery;

use crate::support::{Job, Log, NEVER, SOON, World, job, keyed, until};

on_each_database![
    one_call_runs_the_waiting_handlers,
    a_relay_that_a_test_starts_is_in_its_sandbox,
    the_tables_are_made_for_a_test_that_lacks_them,
    two_tests_can_use_it_at_once,
    scheduling_headers_and_batches_work_in_it,
];

const APPLIED: &str = "SELECT n FROM applied ORDER BY place";

async fn assert_nothing_is_left(world: &World) {
    assert_eq!(
        (world.store.messages().await, world.store.applied().await),
        (0, vec![])
    );
    assert_eq!(
        world
            .store
            .outsider
            .numbers("SELECT COUNT(*) FROM txn_outbox_relay")
            .await,
        [0]
    );
}

pub async fn one_call_runs_the_waiting_handlers(world: &World) {
    let build = || {
        let outbox = world.outbox.clone();
        let relay = world.relay(move |it: Job| {
            let outbox = outbox.clone();
            async move {
                match (it.n, txn_outbox::Delivery::current().unwrap().attempt()) {
                    (2, 1) => Err("not yet".to_owned()),
                    (3, _) => outbox
                        .send_async(&job(5))
                        .await
                        .map_err(|it| it.to_string()),
                    _ => Ok(()),
                }
            }
        });
        relay.back_off(crate::support::NEVER, crate::support::NEVER)
    };
    sandbox_async(async {
        world
            .send([keyed("z", 1), keyed("a", 2), job(3), keyed("a", 4)])
            .await;
        let inside = Scope::default().run_async(build().run_waiting()).await;
        assert_eq!(inside.unwrap_err().kind(), ErrorKind::TransactionExists);

        let error = build().run_waiting().await.unwrap_err();
        assert!(error.to_string().contains("not yet"), "{error}");
        assert_eq!(world.db.numbers(APPLIED).await, [1, 3, 5]);
        assert_eq!(build().run_waiting().await.unwrap(), 2);
        assert_eq!(world.db.numbers(APPLIED).await, [1, 3, 5, 2, 4]);
        assert_eq!(build().run_waiting().await.unwrap(), 0);
    })
    .await;
    assert_nothing_is_left(world).await;
}

async fn a_relay_that_a_test_starts_is_in_its_sandbox(world: &World) {
    sandbox_async(async {
        let relay = world.plain_relay().start().await.unwrap();
        world.send([keyed("a", 1), keyed("a", 2)]).await;
        until(async || world.db.numbers(APPLIED).await == [1, 2]).await;
        relay.shutdown().await.unwrap();
    })
    .await;
    assert_nothing_is_left(world).await;
}

async fn the_tables_are_made_for_a_test_that_lacks_them(world: &World) {
    for table in ["txn_outbox", "txn_outbox_relay"] {
        world.db.run(format!("DROP TABLE {table}")).await.unwrap();
    }
    sandbox_async(async {
        assert_eq!(world.db.numbers(APPLIED).await, [0_i64; 0]);
        world.outbox.create_tables().await.unwrap();
        world.send([job(1)]).await;
        assert_eq!(world.plain_relay().run_waiting().await.unwrap(), 1);
    })
    .await;
    assert_eq!(world.store.applied().await, [0_i64; 0]);
}

async fn two_tests_can_use_it_at_once(world: &World) {
    let steps = Log::pair().0;
    let test = |n: i64| {
        let steps = steps.clone();
        sandbox_async(async move {
            for round in 1..=2 {
                world.send([job(n), keyed(&n.to_string(), n)]).await;
                steps.note(());
                steps.reaches(round * 2).await;
                assert_eq!(world.plain_relay().run_waiting().await.unwrap(), 2);
            }
            steps.note(());
            steps.reaches(6).await;
        })
    };
    tokio::join!(test(1), test(2));
    assert_nothing_is_left(world).await;
}

pub async fn scheduling_headers_and_batches_work_in_it(world: &World) {
    let (log, batches) = Log::pair();
    let outbox = world
        .outbox
        .clone()
        .with_headers(|it| it.insert("by", "test"));
    sandbox_async(async {
        let late = outbox.schedule_async(&job(0), NEVER).await.unwrap();
        outbox.schedule_async(&keyed("a", 1), SOON).await.unwrap();
        outbox.send_async(&keyed("a", 2)).await.unwrap();
        tokio::time::sleep(SOON * 2).await;
        let handlers = outbox.relay().on_batch_async(10, move |all: Vec<Job>| {
            let by = Delivery::batch()[0].header("by").map(str::to_owned);
            log.note((Vec::from_iter(all.iter().map(|it| it.n)), by));
            async { Ok::<_, String>(()) }
        });
        assert_eq!(handlers.run_waiting().await.unwrap(), 2);
        assert!(outbox.discard(late).await.unwrap());
    })
    .await;
    assert_eq!(batches.all(), [(vec![1, 2], Some("test".to_owned()))]);
    assert_nothing_is_left(world).await;
}
