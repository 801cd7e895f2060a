//! Handlers that take several messages at once.

use txn_core::ErrorKind;
use txn_outbox::{Delivery, RelayBuilder, State};

use crate::support::{Gate, Job, Log, NEVER, SOON, World, apply, job, keyed, sorted};

on_each_database![
    a_batch_has_what_is_ready_and_never_waits_to_fill,
    only_the_bad_message_of_a_batch_spends_attempts,
    batches_of_several_relays_keep_each_keys_order,
    the_bodies_that_a_relay_holds_are_limited,
];

/// Notes each call's numbers and attempts, and fails if it has a negative number.
fn batching(world: &World, most: usize, log: Log<Vec<(i64, u32)>>) -> RelayBuilder {
    let db = world.db.clone();
    let relay = world
        .outbox
        .relay()
        .on_batch_async(most, move |all: Vec<Job>| {
            assert!(Delivery::current().is_none());
            let attempts = Delivery::batch().into_iter().map(|it| it.attempt());
            log.note(all.iter().map(|it| it.n).zip(attempts).collect());
            let db = db.clone();
            async move {
                for job in all {
                    apply(&db, job.n).await.map_err(|it| it.to_string())?;
                    (job.n >= 0).then_some(()).ok_or("negative")?;
                }
                Ok::<_, String>(())
            }
        });
    relay.poll_interval(SOON).back_off(SOON, SOON)
}

async fn a_batch_has_what_is_ready_and_never_waits_to_fill(world: &World) {
    let (log, calls) = Log::pair();
    for most in [0, 1001] {
        let error = batching(world, most, log.clone())
            .start()
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misuse);
    }
    world
        .send((0..250).map(|n| [job(n), keyed("k", n)][n as usize % 2].clone()))
        .await;
    let relay = batching(world, 100, log)
        .concurrency(1)
        .poll_interval(NEVER);
    let _relay = relay.start().await.unwrap();
    assert_eq!(sorted(world.drained_to(0).await), Vec::from_iter(0..250));
    world.send([job(250)]).await;
    world.drained_to(0).await;
    let sizes = Vec::from_iter(calls.all().iter().map(Vec::len));
    assert!(
        sizes[0] == 100 && sizes.len() <= 6 && sizes.iter().all(|it| *it <= 100),
        "{sizes:?}"
    );
    assert_eq!(sizes.last(), Some(&1));
}

pub async fn only_the_bad_message_of_a_batch_spends_attempts(world: &World) {
    let (log, calls) = Log::pair();
    let on_a_key = [
        keyed("k", 100),
        keyed("k", -1),
        keyed("k", 101),
        keyed("k", 102),
    ];
    world
        .send((0..9).map(job).chain(on_a_key).chain((9..20).map(job)))
        .await;
    let relay = batching(world, 50, log)
        .max_attempts(3)
        .start()
        .await
        .unwrap();

    let parked = world.until_listed(State::Parked, 1).await.remove(0);
    assert_eq!(
        sorted(world.drained_to(3).await),
        Vec::from_iter((0..20).chain([100]))
    );
    assert_eq!(
        (parked.attempts, parked.error.as_deref()),
        (3, Some("negative"))
    );
    assert!(world.outbox.discard(parked.id).await.unwrap());
    assert_eq!(world.drained_to(0).await[21..], [101, 102]);
    relay.shutdown().await.unwrap();
    assert!(
        calls
            .all()
            .concat()
            .iter()
            .all(|(n, attempt)| *n < 0 || *attempt == 1)
    );
}

async fn batches_of_several_relays_keep_each_keys_order(world: &World) {
    let (mut relays, mut random) = (Vec::new(), fastrand::Rng::with_seed(7));
    for most in [3, 7, 50] {
        let (db, flaky) = (world.db.clone(), std::sync::Mutex::new(random.fork()));
        let relay = world
            .outbox
            .relay()
            .on_batch_async(most, move |all: Vec<Job>| {
                let (db, fails) = (db.clone(), flaky.lock().unwrap().u8(..5) == 0);
                async move {
                    for job in all {
                        apply(&db, job.n).await.map_err(|it| it.to_string())?;
                    }
                    (!fails).then_some(()).ok_or("flaky".to_owned())
                }
            });
        relays.push(
            relay
                .poll_interval(SOON)
                .back_off(SOON, SOON)
                .concurrency(3)
                .start()
                .await
                .unwrap(),
        );
    }
    for first in (0..300).step_by(30) {
        world
            .send((first..first + 30).map(|n| keyed(&(n % 4).to_string(), n)))
            .await;
    }
    let applied = world.drained_to(0).await;
    for key in 0..4 {
        let own = Vec::from_iter(applied.iter().copied().filter(|n| n % 4 == key));
        assert_eq!(own, Vec::from_iter((key..300).step_by(4)));
    }
}

async fn the_bodies_that_a_relay_holds_are_limited(world: &World) {
    let text = "x".repeat(1_000_000);
    world.send([Job { text, ..job(0) }]).await;
    crate::order::multiply(&world.store.outsider, 79, "lane").await;
    let (gate, (log, sizes)) = (Gate::new(), Log::pair());
    let held = gate.clone();
    let relay = world
        .outbox
        .relay()
        .on_batch_async(100, move |all: Vec<Job>| {
            log.note(all.len());
            held.clone().pass(0)
        });
    let _relay = relay.poll_interval(NEVER).start().await.unwrap();
    gate.arrivals.reaches(1).await;
    tokio::time::sleep(SOON * 10).await;
    // The body that passes 64 MiB is the last.
    assert_eq!(sizes.all(), [68]);
    gate.open();
    world.drained_to(0).await;
}
