//! Who may handle a message, and for how long.

use std::time::Duration;

use tokio::time::sleep;
use txn_core::Error;
use txn_outbox::{Delivery, State};
use txn_sql::Dialect;

use crate::support::{Gate, Job, Log, NEVER, SOON, World, apply, job, keyed, relay, sorted, until};

const LEASE: Duration = Duration::from_millis(1500);

on_each_database![
    four_relays_call_each_handler_once,
    a_live_relay_keeps_the_claim_of_a_slow_handler,
    of_two_relays_with_one_message_only_one_commits,
    a_handler_holds_nothing_before_its_first_statement,
    a_claim_whose_end_was_not_recorded_is_freed,
    a_dropped_relay_keeps_the_claim_of_a_sync_handler,
    a_lock_on_the_row_delays_a_claim_and_a_failure_but_loses_neither,
];

/// The handlers send too, and the table is small and analysed, which invites whole scans.
pub async fn four_relays_call_each_handler_once(world: &World) {
    world.send((0..2).map(job)).await;
    if world.store.dialect == Dialect::Postgres {
        world
            .store
            .outsider
            .run("ANALYZE txn_outbox")
            .await
            .unwrap();
    }
    let (log, calls) = Log::pair();
    let mut relays = Vec::new();
    for _ in 0..4 {
        let (log, outbox) = (log.clone(), world.outbox.clone());
        let relay = world.relay(move |job| {
            log.note(job.n);
            let (outbox, next) = (outbox.clone(), [job.n * 2 + 2, job.n * 2 + 3]);
            async move {
                for n in next.into_iter().filter(|n| *n < 100) {
                    let next = [crate::support::job(n), keyed(&n.to_string(), n)];
                    (outbox.send_async(&next[n as usize % 2]).await)
                        .map_err(|it| it.to_string())?;
                }
                Ok(())
            }
        });
        relays.push(relay.concurrency(4).start().await.unwrap());
    }
    assert_eq!(sorted(world.drained_to(0).await), Vec::from_iter(0..100));
    assert_eq!(sorted(calls.all()), Vec::from_iter(0..100));
    for relay in relays {
        relay.shutdown().await.unwrap();
    }
}

/// Each handler stays open after its message is removed, and then sends while the others are open.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn serializable_handlers_do_not_conflict_through_the_outbox() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        let world = World::new(txn_outbox_tests::Store::create(dialect).await).await;
        world
            .send([job(0), job(1), keyed("a", 2), keyed("b", 3)])
            .await;
        let analyze = ["ANALYZE txn_outbox", "DO 0"][usize::from(dialect == Dialect::MySql)];
        world.store.outsider.run(analyze).await.unwrap();
        let ((log, steps), other) = (Log::pair(), txn_outbox::Outbox::new("other", &world.db));
        let relay = world.outbox.relay().on_async(move |job: Job| {
            let (log, other) = (log.clone(), other.clone());
            txn_core::before_commit_async(async move {
                log.note(());
                log.reaches(4).await;
                other.send_async(&job).await?;
                log.note(());
                log.reaches(8).await;
                Ok(())
            })
        });
        let relay = relay.start().await.unwrap();
        steps.reaches(8).await;
        relay.shutdown().await.unwrap();
        assert_eq!(
            (
                steps.all().len(),
                world.outbox.backlog().await.unwrap().waiting
            ),
            (8, 0)
        );
        world.store.destroy().await;
    }
}

/// On a server the slow handler has a snapshot, and its pool's only connection.
async fn a_live_relay_keeps_the_claim_of_a_slow_handler(world: &World) {
    let ((db, outbox), gate) = (world.another(1).await, Gate::new());
    let (held, reader) = (gate.clone(), db.clone());
    let reads_first = world.store.dialect != Dialect::Sqlite;
    world.send((0..40).map(job)).await;
    let slow = relay(&db, &outbox, move |job| {
        let (gate, reader) = (held.clone(), reader.clone());
        async move {
            if reads_first {
                reader.numbers("SELECT 1").await;
            }
            match job.n {
                ..20 => Ok(()),
                n => gate.pass(n).await,
            }
        }
    });
    let _slow = slow.concurrency(1).lease(LEASE).start().await.unwrap();
    gate.arrivals.reaches(1).await;
    let claimed = async || {
        Vec::from_iter(
            world
                .list(State::Claimed)
                .await
                .iter()
                .map(|it| (it.id, it.attempts)),
        )
    };
    let before = claimed().await;

    let _rival = world.plain_relay().start().await.unwrap();
    sleep(LEASE * 2).await;
    let after = claimed().await;
    assert_eq!(after.first(), Some(&before[0]));
    gate.open();
    assert_eq!(sorted(world.drained_to(0).await), Vec::from_iter(0..40));
    assert!(gate.arrivals.all().is_sorted_by(|a, b| a != b));
}

async fn of_two_relays_with_one_message_only_one_commits(world: &World) {
    for loser_ends_first in [true, false] {
        let (loser_gate, winner_gate) = (Gate::new(), Gate::new());
        let loser = world
            .relay(loser_gate.handler())
            .lease(NEVER)
            .concurrency(1);
        let loser = loser.start().await.unwrap();
        world.send([job(loser_ends_first.into())]).await;
        loser_gate.arrivals.reaches(1).await;

        let db = &world.store.outsider;
        db.run("UPDATE txn_outbox_relay SET expires = 0")
            .await
            .unwrap();
        let winner = world.relay(winner_gate.handler()).start().await.unwrap();
        winner_gate.arrivals.reaches(1).await;
        assert_eq!(world.list(State::Claimed).await[0].attempts, 2);

        let mut both = [(loser_gate, loser), (winner_gate, winner)];
        both.rotate_left((!loser_ends_first).into());
        for (gate, relay) in both {
            let stopped = relay.shutdown();
            gate.open();
            stopped.await.unwrap();
            if loser_ends_first && world.store.messages().await == 1 {
                assert_eq!(world.store.applied().await, [0_i64; 0]);
            }
        }
    }
    assert_eq!(world.drained_to(0).await, [1, 0]);
}

async fn a_handler_holds_nothing_before_its_first_statement(world: &World) {
    let ((db, outbox), gate) = (world.another(1).await, Gate::new());
    let _relay = relay(&db, &outbox, gate.handler()).start().await.unwrap();
    world.send([job(1), keyed("a", 2)]).await;
    gate.arrivals.reaches(2).await;

    // This needs the pool's one connection, the right to write, and the messages' rows.
    let touch = async {
        apply(&db, 0).await?;
        db.run("UPDATE txn_outbox SET error = 'touched'").await?;
        Err::<(), Error>(Error::new(txn_core::ErrorKind::Aborted, "all was free"))
    };
    let scope = txn_core::Scope::default().timeout(Duration::from_secs(20));
    assert_eq!(
        scope.run_async(touch).await.unwrap_err().to_string(),
        "all was free"
    );
    gate.open();
    assert_eq!(sorted(world.drained_to(0).await), [1, 2]);
}

/// As after a claim whose commit was in doubt.
async fn a_claim_whose_end_was_not_recorded_is_freed(world: &World) {
    let (log, attempts) = Log::pair();
    let relay = world.relay(move |job: Job| {
        log.note((job.n, Delivery::current().unwrap().attempt()));
        async { Ok(()) }
    });
    let _relay = relay
        .lease(NEVER)
        .poll_interval(SOON)
        .start()
        .await
        .unwrap();
    world.send([job(1)]).await;
    world.drained_to(0).await;
    let orphan = async {
        world.outbox.send_async(&job(2)).await?;
        let own = "(SELECT id FROM txn_outbox_relay)";
        world
            .db
            .run(format!(
                "UPDATE txn_outbox SET state = 1, attempts = 1, relay = {own}"
            ))
            .await
    };
    txn_core::Scope::default().run_async(orphan).await.unwrap();
    until(async || world.store.applied().await == [1, 2]).await;
    assert_eq!(attempts.all(), [(1, 1), (2, 2)]);
}

async fn a_dropped_relay_keeps_the_claim_of_a_sync_handler(world: &World) {
    let gate = Gate::new();
    let held = gate.handler();
    let relay = world.outbox.relay().lease(LEASE);
    let relay = relay.on(move |job| txn_core::adapter::block_on(held(job)));
    let relay = relay.start().await.unwrap();
    world.send([job(1)]).await;
    gate.arrivals.reaches(1).await;
    drop(relay);

    let _rival = world.plain_relay().start().await.unwrap();
    sleep(LEASE * 2).await;
    gate.open();
    assert_eq!(world.drained_to(0).await, [0_i64; 0]);
}

async fn a_lock_on_the_row_delays_a_claim_and_a_failure_but_loses_neither(world: &World) {
    let lock = async || {
        let locker = txn_core::Scope::default().isolation(txn_core::Isolation::ReadCommitted);
        let locker = locker.open_async().unwrap();
        let touch = world.db.run("UPDATE txn_outbox SET sent = sent + 1");
        locker.enter_async(touch).await.unwrap();
        locker
    };
    let unlock = async |locker: txn_core::OpenTransaction| {
        sleep(SOON * 10).await;
        locker.rollback_async().await;
    };
    world.send([job(1)]).await;
    let (gate, locker) = (Gate::new(), lock().await);
    let held = gate.handler();
    let relay = world.relay(move |job| {
        let waiting = held(job);
        async { waiting.await.and(Err("down".to_owned())) }
    });
    let _relay = relay
        .poll_interval(NEVER)
        .max_attempts(1)
        .start()
        .await
        .unwrap();
    unlock(locker).await;
    gate.arrivals.reaches(1).await;

    let locker = lock().await;
    gate.open();
    unlock(locker).await;
    let parked = world.until_listed(State::Parked, 1).await.remove(0);
    assert_eq!(
        (parked.attempts, parked.error.as_deref()),
        (1, Some("down"))
    );
}
