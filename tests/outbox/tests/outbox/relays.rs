//! Starting, waking and stopping relays.

use futures_util::future::join_all;
use txn_core::{Error, ErrorKind};
use txn_outbox::{Outbox, State};

use crate::support::{Gate, Job, NEVER, SOON, World, apply, job, keyed, relay, sorted};

on_each_database![
    a_commit_in_this_process_needs_no_poll,
    no_more_handlers_run_than_it_allows,
    shutdown_waits_for_running_handlers_and_gives_back_the_rest,
    dropping_it_cancels_handlers_and_frees_their_messages,
    instances_can_start_at_once,
    bad_settings_are_refused,
];

pub async fn a_commit_in_this_process_needs_no_poll(world: &World) {
    let relay = world
        .plain_relay()
        .poll_interval(NEVER)
        .start()
        .await
        .unwrap();
    for n in 0..5 {
        let opened_again = Outbox::new("shop", &world.db);
        opened_again.send_async(&job(n)).await.unwrap();
        assert_eq!(world.drained_to(0).await.last(), Some(&n));
    }
    world
        .send((5..105).map(|n| [job(n), keyed("k", n)][usize::from(n % 10 == 0)].clone()))
        .await;
    assert_eq!(world.drained_to(0).await.len(), 105);
    relay.shutdown().await.unwrap();
}

async fn no_more_handlers_run_than_it_allows(world: &World) {
    let gate = Gate::new();
    world.send((0..9).map(job)).await;
    let _relay = world
        .relay(gate.handler())
        .concurrency(3)
        .start()
        .await
        .unwrap();
    gate.arrivals.reaches(3).await;
    tokio::time::sleep(SOON * 10).await;
    assert_eq!(sorted(gate.arrivals.all()), [0, 1, 2]);
    assert_eq!(world.list(State::New).await.len(), 6);
    gate.open();
    assert_eq!(world.drained_to(0).await.len(), 9);
}

async fn shutdown_waits_for_running_handlers_and_gives_back_the_rest(world: &World) {
    let gate = Gate::new();
    let held = gate.handler();
    world.send((0..60).map(job)).await;
    let relay = world.relay(move |job| {
        let wait = (job.n == 30).then(|| held(job));
        async {
            futures_util::future::OptionFuture::from(wait)
                .await
                .unwrap_or(Ok(()))
        }
    });
    let relay = relay.concurrency(1).lease(NEVER).start().await.unwrap();
    gate.arrivals.reaches(1).await;

    let stopping = tokio::spawn(relay.shutdown());
    world.until_listed(State::Claimed, 1).await;
    assert!(!stopping.is_finished());
    gate.open();
    stopping.await.unwrap().unwrap();
    assert_eq!(world.store.applied().await, Vec::from_iter(0..=30));
    let counts =
        "SELECT MAX(attempts) FROM txn_outbox UNION ALL SELECT COUNT(*) FROM txn_outbox_relay";
    assert_eq!(world.store.outsider.numbers(counts).await, [0, 0]);

    let _next = world.plain_relay().start().await.unwrap();
    assert_eq!(sorted(world.drained_to(0).await), Vec::from_iter(0..60));
}

async fn dropping_it_cancels_handlers_and_frees_their_messages(world: &World) {
    let (gate, db) = (Gate::new(), world.db.clone());
    let held = gate.clone();
    let stuck = world.relay(move |job| {
        let (gate, db) = (held.clone(), db.clone());
        async move {
            apply(&db, -1).await.unwrap();
            gate.pass(job.n).await
        }
    });
    let stuck = stuck.max_attempts(1).lease(NEVER).start().await.unwrap();
    world.send([job(1)]).await;
    gate.arrivals.reaches(1).await;
    drop(stuck);

    let _next = world.plain_relay().start().await.unwrap();
    assert_eq!(world.drained_to(0).await, [1]);
}

async fn instances_can_start_at_once(world: &World) {
    let instances = join_all((0..6).map(|_| world.another(1))).await;
    for _ in 0..3 {
        for table in ["txn_outbox", "txn_outbox_relay"] {
            world.db.run(format!("DROP TABLE {table}")).await.unwrap();
        }
        let start =
            |(db, outbox): &(_, _)| tokio::spawn(relay(db, outbox, async |_| Ok(())).start());
        let relays = join_all(instances.iter().map(start)).await;
        world.send([job(1)]).await;
        world.drained_to(0).await;
        for relay in relays {
            relay.unwrap().unwrap().shutdown().await.unwrap();
        }
    }
    assert_eq!(world.store.applied().await, [1; 3]);
}

async fn bad_settings_are_refused(world: &World) {
    for (relay, words) in [
        (world.outbox.relay(), "no handler"),
        (
            world.plain_relay().on(|_: Job| Ok::<_, Error>(())),
            "two handlers for `job`",
        ),
        (world.plain_relay().concurrency(0), "`concurrency`"),
        (world.plain_relay().max_attempts(0), "`max_attempts`"),
        (world.plain_relay().lease(Default::default()), "`lease`"),
        (
            world.plain_relay().poll_interval(std::time::Duration::MAX),
            "`poll_interval`",
        ),
        (
            world.plain_relay().back_off(SOON, std::time::Duration::MAX),
            "`back_off`",
        ),
    ] {
        let error = relay.start().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misuse);
        assert!(error.to_string().contains(words), "{error}");
    }
}
