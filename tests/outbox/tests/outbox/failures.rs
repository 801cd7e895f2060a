//! Attempts that fail, and what an operator can do about them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use txn_core::observer::{AttemptOutcome, Event, Observer, add_observer};
use txn_outbox::{Delivery, Message, Outbox, State};

use crate::support::{Job, Log, SOON, World, apply, job, relay, sorted, until};

on_each_database![
    an_error_a_panic_and_an_abort_each_undo_the_attempt,
    the_default_back_off_outlasts_an_hour,
    failing_messages_do_not_starve_new_ones,
    parked_messages_are_listed_retried_and_discarded,
    an_unknown_name_waits_and_an_unreadable_body_fails,
    observers_hear_of_attempts_and_the_backlog,
];

pub async fn an_error_a_panic_and_an_abort_each_undo_the_attempt(world: &World) {
    let ((log, deliveries), db) = (Log::pair(), world.db.clone());
    let relay = world.relay(move |_| {
        let (delivery, db) = (Delivery::current().unwrap(), db.clone());
        log.note((delivery.id(), delivery.attempt()));
        async move {
            apply(&db, delivery.attempt().into()).await.unwrap();
            match delivery.attempt() {
                1 => return Err("it's\0 down".repeat(1000)),
                2 => std::panic::resume_unwind(Box::new("boom")),
                3 => txn_core::set_abort(),
                _ => {}
            }
            Ok(())
        }
    });
    world.send([job(9)]).await;
    let id = world.list(State::New).await[0].id;
    let relay = relay.start().await.unwrap();
    assert_eq!(world.drained_to(0).await, [4, 9]);
    assert_eq!(deliveries.all(), [1, 2, 3, 4].map(|attempt| (id, attempt)));
    assert!(Delivery::current().is_none());
    relay.shutdown().await.unwrap();
}

async fn the_default_back_off_outlasts_an_hour(world: &World) {
    world.send([job(1)]).await;
    let db = &world.store.outsider;
    let mut pauses = Vec::new();
    while world.list(State::Parked).await.is_empty() {
        let relay = world.outbox.relay().on(|_: Job| Err("the broker is down"));
        let error = relay.run_waiting().await.unwrap_err();
        assert!(error.to_string().contains("the broker is down"), "{error}");
        let due = db.numbers("SELECT due - sent FROM txn_outbox").await[0];
        pauses.push(due - world.outbox.backlog().await.unwrap().age.as_millis() as i64);
    }
    assert_eq!(pauses.len(), 20);
    assert!(pauses[..19].iter().sum::<i64>() > 3_600_000, "{pauses:?}");
    assert!(pauses[..19].iter().all(|it| *it <= 600_000), "{pauses:?}");
}

async fn failing_messages_do_not_starve_new_ones(world: &World) {
    let (log, failures) = Log::pair();
    let relay = world.relay(move |job| {
        log.note(());
        async move {
            // Too slow for the relay to claim ahead.
            tokio::time::sleep(SOON * 6).await;
            (job.n > 0).then_some(()).ok_or("down".to_owned())
        }
    });
    let relay = relay.concurrency(1).max_attempts(1_000_000);
    let _relay = relay
        .back_off(Duration::ZERO, Duration::ZERO)
        .start()
        .await
        .unwrap();
    world.send([job(-1), job(-2)]).await;
    failures.reaches(3).await;
    world.send([job(1), crate::support::keyed("a", 2)]).await;
    assert_eq!(sorted(world.drained_to(2).await), [1, 2]);
}

pub async fn parked_messages_are_listed_retried_and_discarded(world: &World) {
    let (outbox, is_up) = (&world.outbox, Arc::new(AtomicBool::new(false)));
    let broker = Arc::clone(&is_up);
    let relay = world.relay(move |job| {
        let works = broker.load(Ordering::SeqCst) && job.n < 5;
        async move { works.then_some(()).ok_or("down".to_owned()) }
    });
    world.send((0..7).map(job)).await;
    let first = world.list(State::New).await[0].id;
    assert!(!outbox.retry(first).await.unwrap() && !outbox.discard(first).await.unwrap());
    let relay = relay.max_attempts(2).start().await.unwrap();

    let parked = world.until_listed(State::Parked, 7).await;
    assert_eq!(
        (&*parked[0].name, parked[0].error.as_deref()),
        ("job", Some("down"))
    );
    assert_eq!(parked[0].body, r#"{"n":0,"key":null,"text":""}"#);
    assert_eq!(
        outbox
            .list(State::Parked, parked[4].id)
            .await
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        Outbox::new("other", &world.db).discard_all().await.unwrap(),
        0
    );

    is_up.store(true, Ordering::SeqCst);
    assert!(outbox.retry(parked[1].id).await.unwrap());
    assert!(outbox.discard(parked[0].id).await.unwrap());
    assert_eq!(world.drained_to(5).await, [1]);
    assert_eq!(outbox.retry_all().await.unwrap(), 5);
    assert_eq!(sorted(world.drained_to(2).await), [1, 2, 3, 4]);
    assert_eq!(world.until_listed(State::Parked, 2).await[0].attempts, 2);
    assert_eq!(outbox.discard_all().await.unwrap(), 2);
    assert_eq!(world.store.messages().await, 0);
    relay.shutdown().await.unwrap();
}

async fn an_unknown_name_waits_and_an_unreadable_body_fails(world: &World) {
    #[derive(Serialize, Deserialize)]
    struct Novel(i64);

    impl Message for Novel {
        const NAME: &'static str = "novel";
    }

    #[derive(Serialize, Deserialize)]
    struct ChangedJob {
        number: i64,
    }

    impl Message for ChangedJob {
        const NAME: &'static str = Job::NAME;
    }

    world.outbox.send_async(&Novel(1)).await.unwrap();
    world
        .outbox
        .send_async(&ChangedJob { number: 2 })
        .await
        .unwrap();
    let old = world
        .plain_relay()
        .max_attempts(1000)
        .start()
        .await
        .unwrap();
    let has_reason =
        |it: &txn_outbox::Entry| it.error.as_ref().unwrap().contains("missing field `n`");
    until(async || world.list(State::BackingOff).await.iter().any(has_reason)).await;
    assert_eq!(world.list(State::New).await[0].attempts, 0);
    old.shutdown().await.unwrap();

    let (db, same) = (world.db.clone(), world.db.clone());
    let new = (world.outbox.relay().poll_interval(SOON))
        .on(move |it: Novel| txn_core::adapter::block_on(apply(&db, it.0)))
        .on_async(move |it: ChangedJob| {
            let db = same.clone();
            async move { apply(&db, it.number).await }
        });
    let _new = new.start().await.unwrap();
    assert_eq!(sorted(world.drained_to(0).await), [1, 2]);
}

async fn observers_hear_of_attempts_and_the_backlog(world: &World) {
    struct Listener(
        String,
        Log<(u32, AttemptOutcome)>,
        Log<(u64, u64, Duration)>,
    );

    impl Observer for Listener {
        fn event(&self, event: &Event<'_>) {
            match *event {
                Event::OutboxAttempt {
                    outbox,
                    message: "job",
                    attempt,
                    outcome,
                    ..
                } if outbox == self.0 => {
                    self.1.note((attempt, outcome));
                }
                Event::OutboxBacklog {
                    outbox,
                    waiting,
                    parked,
                    age,
                    ..
                } if outbox == self.0 => {
                    self.2.note((waiting, parked, age));
                }
                _ => {}
            }
        }
    }

    let name = format!("observed {:?}", world.store.dialect);
    let ((attempt_log, attempts), (backlog_log, backlogs)) = (Log::pair(), Log::pair());
    add_observer(Listener(name.clone(), attempt_log, backlog_log));
    let outbox = Outbox::new(name, &world.db);
    for n in [-1, 1] {
        outbox
            .send_async(&crate::support::keyed("k", n))
            .await
            .unwrap();
    }
    let build = || {
        relay(&world.db, &outbox, async |job: Job| {
            (job.n > 0).then_some(()).ok_or("no".to_owned())
        })
    };
    for _ in 0..2 {
        build().max_attempts(2).run_waiting().await.unwrap_err();
    }
    let _relay = build().start().await.unwrap();
    backlogs.reaches(1).await;
    assert!(matches!(backlogs.all()[0], (1, 1, age) if age > Duration::ZERO));
    outbox.discard_all().await.unwrap();
    attempts.reaches(3).await;
    use AttemptOutcome::{Failed, Handled, Parked};
    assert_eq!(attempts.all(), [(1, Failed), (2, Parked), (1, Handled)]);
}
