//! Which message comes when.

use std::time::Duration;

use txn_core::{Isolation, Scope};
use txn_outbox::State;
use txn_outbox_tests::Db;
use txn_sql::{Dialect, Handle};

use crate::support::{Gate, Job, Log, NEVER, World, job, keyed, relay, sorted, until};

on_each_database![
    a_late_commit_with_an_early_id_is_handled_and_waits_for_its_key,
    each_key_is_handled_in_order_and_one_at_a_time,
    of_two_messages_claimed_at_once_for_one_key_one_steps_back,
    busy_keys_with_many_senders_and_relays_cause_no_repeat,
    a_parked_message_holds_up_only_its_key,
    a_million_messages_behind_one_key_do_not_stop_the_others,
    more_blocked_keys_than_one_search_reads_do_not_stop_the_others,
];

async fn a_late_commit_with_an_early_id_is_handled_and_waits_for_its_key(world: &World) {
    let gate = Gate::new();
    let _relay = world.relay(gate.handler()).start().await.unwrap();
    let late = Scope::default()
        .isolation(Isolation::ReadCommitted)
        .open_async()
        .unwrap();
    let send_late = async {
        world.outbox.send_async(&keyed("k", 1)).await?;
        world.outbox.send_async(&job(2)).await
    };
    let overtake = async {
        world.send([keyed("k", 3)]).await;
        gate.arrivals.reaches(1).await;
    };
    if world.store.dialect == Dialect::Sqlite {
        // It has one writer at a time, so the ids are lowered by hand.
        world
            .db
            .run("INSERT INTO sqlite_sequence VALUES ('txn_outbox', 100)")
            .await
            .unwrap();
        overtake.await;
        let lowered = async {
            send_late.await?;
            world
                .db
                .run("UPDATE txn_outbox SET id = id - 10 WHERE state = 0")
                .await
        };
        late.enter_async(lowered).await.unwrap();
    } else {
        late.enter_async(send_late).await.unwrap();
        overtake.await;
    }
    late.commit_async().await.unwrap();

    gate.arrivals.reaches(2).await;
    assert_eq!(world.list(State::New).await.len(), 1);
    assert_eq!(gate.arrivals.all(), [3, 2]);
    gate.open();
    assert_eq!(sorted(world.drained_to(0).await), [1, 2, 3]);
}

pub async fn each_key_is_handled_in_order_and_one_at_a_time(world: &World) {
    const KEYS: i64 = 5;
    let (log, steps) = Log::pair();
    let mut relays = Vec::new();
    for _ in 0..3 {
        let log = log.clone();
        let relay = world.relay(move |job| {
            let log = log.clone();
            async move {
                log.note(job.n);
                tokio::time::sleep(Duration::from_millis(2)).await;
                log.note(job.n);
                let is_first = txn_outbox::Delivery::current().unwrap().attempt() == 1;
                (job.n % 7 != 0 || !is_first)
                    .then_some(())
                    .ok_or("once".to_owned())
            }
        });
        relays.push(relay.concurrency(3).start().await.unwrap());
    }
    for first in (0..60).step_by(12) {
        world
            .send((first..first + 12).map(|n| keyed(&(n % KEYS).to_string(), n)))
            .await;
    }

    let applied = world.drained_to(0).await;
    for relay in relays {
        relay.shutdown().await.unwrap();
    }
    for key in 0..KEYS {
        let own = |all: &[i64]| Vec::from_iter(all.iter().copied().filter(|n| n % KEYS == key));
        assert_eq!(
            own(&applied),
            Vec::from_iter((key..60).step_by(KEYS as usize))
        );
        assert!(own(&steps.all()).is_sorted());
    }
}

/// The rows are as two relays leave them if both die before they look for each other.
async fn of_two_messages_claimed_at_once_for_one_key_one_steps_back(world: &World) {
    world.send([keyed("k", 1), keyed("k", 2)]).await;
    let both = "UPDATE txn_outbox SET state = 1, attempts = 1, relay = id, held = lane";
    world.db.run(both).await.unwrap();
    let gate = Gate::new();
    let _relay = world.relay(gate.handler()).start().await.unwrap();
    gate.arrivals.reaches(1).await;
    world.until_listed(State::New, 1).await;
    assert_eq!(gate.arrivals.all().len(), 1);
    gate.open();
    assert_eq!(sorted(world.drained_to(0).await), [1, 2]);
}

async fn busy_keys_with_many_senders_and_relays_cause_no_repeat(world: &World) {
    let (log, steps) = Log::pair();
    let mut relays = Vec::new();
    for _ in 0..3 {
        let log = log.clone();
        let relay = world.relay(move |job| {
            let log = log.clone();
            async move {
                log.note(job.n);
                tokio::time::sleep(Duration::from_millis(1)).await;
                log.note(job.n);
                Ok(())
            }
        });
        relays.push(relay.concurrency(2).start().await.unwrap());
    }
    let sender = async |first: i64| {
        for n in first * 30..first * 30 + 30 {
            world.send([keyed(&(n % 6).to_string(), n)]).await;
        }
    };
    futures_util::future::join_all((0..4).map(sender)).await;

    assert_eq!(sorted(world.drained_to(0).await), Vec::from_iter(0..120));
    assert_eq!(steps.all().len(), 240);
    for key in 0..6 {
        let own = Vec::from_iter(steps.all().into_iter().filter(|n| n % 6 == key));
        assert!(own.chunks(2).all(|it| it[0] == it[1]), "{own:?}");
    }
}

async fn refuse_negative(job: Job) -> Result<(), String> {
    (job.n >= 0).then_some(()).ok_or("negative".to_owned())
}

pub async fn a_parked_message_holds_up_only_its_key(world: &World) {
    world
        .send([
            keyed("a", -1),
            keyed("a", 1),
            keyed("a", 2),
            keyed("b", 3),
            job(4),
        ])
        .await;
    let relay = world
        .relay(refuse_negative)
        .max_attempts(2)
        .start()
        .await
        .unwrap();

    let parked = world.until_listed(State::Parked, 1).await.remove(0);
    assert_eq!(sorted(world.drained_to(3).await), [3, 4]);
    assert_eq!(
        (parked.key.as_deref(), parked.attempts, parked.behind),
        (Some("a"), 2, 2)
    );
    let backlog = world.outbox.backlog().await.unwrap();
    assert_eq!((backlog.waiting, backlog.parked), (2, 1));
    assert!(backlog.age > Duration::ZERO && backlog.age < NEVER);

    assert!(world.outbox.discard(parked.id).await.unwrap());
    assert_eq!(world.drained_to(0).await[2..], [1, 2]);
    relay.shutdown().await.unwrap();
}

/// Copies the newest message `count` times, with `lane` as the SQL for each copy's lane.
pub async fn multiply(db: &Db, count: u32, lane: &str) {
    let numbers = match db.any_database().dialect() {
        Dialect::Postgres => format!("generate_series(1, {count}) numbers (seq)"),
        Dialect::MySql => format!(
            "(WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 999) \
             SELECT a.i * 1000 + b.i + 1 AS seq FROM n a, n b WHERE a.i * 1000 + b.i < {count}) numbers"
        ),
        _ => format!(
            "(WITH RECURSIVE n (seq) AS (SELECT 1 UNION ALL SELECT seq + 1 FROM n LIMIT {count}) SELECT seq FROM n)"
        ),
    };
    let sql = format!(
        "INSERT INTO txn_outbox (version, outbox, name, lane, body, sent) \
         SELECT version, outbox, name, {lane}, body, sent \
         FROM (SELECT * FROM txn_outbox ORDER BY id DESC LIMIT 1) m, {numbers}"
    );
    db.run(sql).await.unwrap();
}

/// The others need a search each. If each search read the million, the wait would run out.
async fn a_million_messages_behind_one_key_do_not_stop_the_others(world: &World) {
    world.send([keyed("m", -1)]).await;
    multiply(&world.store.outsider, 1_000_000, "lane").await;
    world
        .send((0..400).map(|n| keyed(["a", "z"][n as usize % 2], n)))
        .await;

    let _relay = world
        .relay(refuse_negative)
        .max_attempts(1)
        .start()
        .await
        .unwrap();
    until(async || world.store.applied().await.len() == 400).await;
    assert_eq!(world.list(State::Parked).await[0].behind, 1_000_000);
}

async fn more_blocked_keys_than_one_search_reads_do_not_stop_the_others(world: &World) {
    world.send([keyed("m", 0)]).await;
    let lane = match world.store.dialect {
        Dialect::MySql => "CONCAT(lane, seq)",
        _ => "lane || seq",
    };
    multiply(&world.store.outsider, 3000, lane).await;
    world
        .store
        .outsider
        .run("UPDATE txn_outbox SET name = 'other'")
        .await
        .unwrap();

    let (db, outbox) = (&world.db, &world.outbox);
    let _relay = relay(db, outbox, refuse_negative)
        .poll_interval(NEVER)
        .start()
        .await
        .unwrap();
    for (n, key) in (0..).zip(["z", "a", "m2000x"]) {
        outbox.send_async(&keyed(key, n)).await.unwrap();
        assert_eq!(world.drained_to(3001).await.last(), Some(&n));
    }
}
