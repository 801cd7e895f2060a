//! Messages for later.

use std::time::{Duration, Instant};

use txn_core::{BoxError, ErrorKind, Scope};
use txn_outbox::{Delivery, MessageId, Outbox, State};

use crate::support::{Log, NEVER, SOON, World, job, keyed};

on_each_database![
    a_scheduled_message_is_never_early_and_needs_no_poll,
    until_it_is_due_it_blocks_no_key_and_is_no_backlog,
    a_scheduled_message_can_be_discarded_by_its_id,
    many_can_come_due_at_once,
];

async fn a_scheduled_message_is_never_early_and_needs_no_poll(world: &World) {
    let (log, calls) = Log::pair();
    let relay = world.relay(move |job| {
        log.note((job.n, Instant::now(), Delivery::current().unwrap().id()));
        async { Ok(()) }
    });
    let _relay = relay.poll_interval(NEVER).start().await.unwrap();
    let mut expected = Vec::new();
    for n in 0..12 {
        let delay = Duration::from_micros(37_123 * (12 - n as u64));
        let earliest = Instant::now() + delay;
        expected.push((
            earliest,
            world.outbox.schedule_async(&job(n), delay).await.unwrap(),
        ));
    }
    world.drained_to(0).await;
    assert_eq!(calls.all().len(), 12);
    for (n, at, id) in calls.all() {
        assert!(at >= expected[n as usize].0 && id == expected[n as usize].1);
    }
}

async fn until_it_is_due_it_blocks_no_key_and_is_no_backlog(world: &World) {
    let outbox = &world.outbox;
    let id = outbox.schedule_async(&keyed("k", 0), NEVER).await.unwrap();
    tokio::time::sleep(SOON).await;
    let backlog = outbox.backlog().await.unwrap();
    assert_eq!((backlog.waiting, backlog.age), (0, Duration::ZERO));
    let entry = world.list(State::Scheduled).await.remove(0);
    assert!(entry.id == id && entry.due_in > NEVER / 2 && world.list(State::New).await.is_empty());

    // One that is due has its place by the time that it was scheduled.
    outbox.schedule_async(&keyed("k", 1), SOON).await.unwrap();
    tokio::time::sleep(SOON * 2).await;
    world.send([keyed("k", 2)]).await;
    assert_eq!(outbox.backlog().await.unwrap().waiting, 2);
    let _relay = world.plain_relay().start().await.unwrap();
    assert_eq!(world.drained_to(1).await, [1, 2]);
    assert_eq!(outbox.discard_all().await.unwrap(), 0);
}

pub async fn a_scheduled_message_can_be_discarded_by_its_id(world: &World) {
    let outbox = &world.outbox;
    let both = async {
        tokio::try_join!(
            outbox.schedule_async(&job(1), NEVER),
            outbox.schedule_async(&job(2), NEVER)
        )
    };
    let (first, second) = Scope::default().run_async(both).await.unwrap();
    let text = serde_json::to_string(&first).unwrap();
    assert_eq!(serde_json::from_str::<MessageId>(&text).unwrap(), first);
    assert!(
        outbox
            .get(second)
            .await
            .unwrap()
            .unwrap()
            .body
            .contains(r#""n":2"#)
    );

    // The same row in another database, or before a restore.
    let namesake: MessageId = format!("00000000{}", &first.to_string()[8..])
        .parse()
        .unwrap();
    assert!(
        !outbox.discard(namesake).await.unwrap() && outbox.get(namesake).await.unwrap().is_none()
    );
    assert!(
        !Outbox::new("other", &world.db)
            .discard(first)
            .await
            .unwrap()
    );
    assert!(!outbox.retry(first).await.unwrap());
    let undone = Scope::default().run_async(async {
        assert!(outbox.discard(first).await?);
        Err::<(), BoxError>("undone".into())
    });
    undone.await.unwrap_err();
    assert_eq!(world.store.messages().await, 2);

    for id in [first.to_string().parse().unwrap(), second] {
        assert!(outbox.discard(id).await.unwrap() && !outbox.discard(id).await.unwrap());
    }
    let error = outbox
        .schedule_async(&job(3), Duration::MAX)
        .await
        .unwrap_err();
    assert_eq!(
        (error.kind(), world.store.messages().await),
        (ErrorKind::Misuse, 0)
    );
    for text in ["", "shop-7", "67e55044-10b1-426f-9247-bb680e5fe0c8"] {
        assert_eq!(
            text.parse::<MessageId>().unwrap_err().kind(),
            ErrorKind::Misuse
        );
    }
}

async fn many_can_come_due_at_once(world: &World) {
    let all = async {
        for n in 0..700 {
            world
                .outbox
                .schedule_async(&keyed(&(n % 2).to_string(), n), Duration::ZERO)
                .await?;
        }
        Ok::<_, txn_core::Error>(())
    };
    Scope::default().run_async(all).await.unwrap();
    let _relay = world
        .plain_relay()
        .poll_interval(NEVER)
        .start()
        .await
        .unwrap();
    assert_eq!(
        crate::support::sorted(world.drained_to(0).await),
        Vec::from_iter(0..700)
    );
}
