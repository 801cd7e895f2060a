//! Senders and handlers that also write a second database.

use txn_core::{Coordinator, Error, ErrorKind, Isolation, Scope};
use txn_outbox::{Outbox, RelayBuilder, State};
use txn_outbox_tests::{Db, Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Proxy, unique_name};

use crate::support::{Job, NEVER, SOON, World, apply, job, keyed, relay, until};

/// The sender is promoted too, which `NOTIFY` would rule out.
pub async fn a_second_database_commits_with_the_message(world: &World, other: Dialect) {
    let other = Store::create(other).await;
    let db = Driver::Sqlx.open(&other.url, 4).await;
    let build = || relay(&db, &world.outbox, async |_| Ok(())).poll_interval(NEVER);
    world.send([job(1)]).await;
    let refusal = build().run_waiting().await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::CannotPromote, "{refusal}");
    assert_eq!(
        (other.applied().await, world.store.messages().await),
        (vec![], 1)
    );

    let coordinator = Coordinator::builder(unique_name("outbox"))
        .resource("outbox", &*world.db.recoverable)
        .resource("other", &*db.recoverable);
    let coordinator = coordinator.start().await.unwrap();
    assert_eq!(build().run_waiting().await.unwrap(), 1);
    let relay = build().start().await.unwrap();
    let both = async {
        // SQLite cannot come after MySQL.
        if other.dialect == Dialect::MySql {
            world.outbox.send_async(&job(3)).await?;
            return apply(&db, 2).await;
        }
        apply(&db, 2).await?;
        world.outbox.send_async(&job(3)).await
    };
    Scope::default().run_async(both).await.unwrap();
    world.drained_to(0).await;
    relay.shutdown().await.unwrap();
    assert_eq!(other.applied().await, [1, 2, 3]);
    drop(coordinator);
    other.destroy().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn handlers_and_senders_can_use_two_databases() {
    use Dialect::{MySql, Postgres, Sqlite};
    for (home, other) in [
        (Postgres, MySql),
        (MySql, Postgres),
        (Sqlite, Postgres),
        (Sqlite, MySql),
        (MySql, MySql),
        (Postgres, Sqlite),
    ] {
        let world = World::new(Store::create(home).await).await;
        a_second_database_commits_with_the_message(&world, other).await;
        world.store.destroy().await;
    }
}

/// An outbox that holds the decisions, and a second database whose branches can be left prepared.
struct Pair {
    world: World,
    other: Store,
    proxy: Proxy,
    db: Db,
    coordinator: Coordinator,
}

impl Pair {
    /// Nothing recovers unless the test does.
    async fn new(home: Dialect, other: Dialect) -> Pair {
        let world = World::new(Store::create(home).await).await;
        let other = Store::create(other).await;
        let proxy = Proxy::start(&other.url);
        let db = Driver::Sqlx.open(&proxy.url(), 4).await;
        let coordinator = Coordinator::builder(unique_name("outbox"))
            .resource("outbox", &*world.db.recoverable)
            .resource("other", &*db.recoverable)
            .recovery_interval(None);
        let coordinator = coordinator.start().await.unwrap();
        Pair {
            world,
            other,
            proxy,
            db,
            coordinator,
        }
    }

    fn lose_the_next_branch_commit(&self) {
        let commit = match self.other.dialect {
            Dialect::Postgres => "COMMIT PREPARED",
            _ => "XA COMMIT",
        };
        // The commit tries a second connection, and that tries again once.
        (0..3).for_each(|_| self.proxy.cut_before(commit));
    }

    /// Each job notes how many rows it sees in the second database, and adds one. Job 0 does not use
    /// that database.
    fn counting_relay(&self) -> RelayBuilder {
        let (home, db) = (self.world.db.clone(), self.db.clone());
        let relay = self
            .world
            .outbox
            .relay()
            .isolation(Isolation::ReadCommitted);
        relay.max_attempts(1_000_000).on_async(move |job: Job| {
            let (home, db) = (home.clone(), db.clone());
            async move {
                apply(&home, job.n).await?;
                if job.n == 0 {
                    return Ok::<_, Error>(());
                }
                let seen = db.rows("SELECT COUNT(*) + 100 FROM applied").await?;
                apply(&db, seen[0][0]).await
            }
        })
    }

    async fn send_beside_a_branch_that_stays_prepared(&self, jobs: &[Job]) {
        self.lose_the_next_branch_commit();
        let both = async {
            self.world.send(jobs.iter().cloned()).await;
            apply(&self.db, 1).await
        };
        Scope::default().run_async(both).await.unwrap();
        assert_eq!(self.other.applied().await, [0; 0]);
    }

    async fn recover(&self) {
        until(async || {
            let report = self.coordinator.recover().await.unwrap();
            report.unresolved.is_empty()
        })
        .await;
    }

    async fn destroy(self) {
        drop(self.coordinator);
        self.world.store.destroy().await;
        self.other.destroy().await;
    }
}

const PAIRS: [(Dialect, Dialect); 4] = [
    (Dialect::Sqlite, Dialect::Postgres),
    (Dialect::Postgres, Dialect::Postgres),
    (Dialect::MySql, Dialect::MySql),
    (Dialect::MySql, Dialect::Postgres),
];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_handler_waits_until_its_senders_work_shows_in_the_other_database() {
    for (home, other) in PAIRS {
        let pair = Pair::new(home, other).await;
        pair.send_beside_a_branch_that_stays_prepared(&[job(1)])
            .await;
        let relay = pair
            .counting_relay()
            .poll_interval(SOON)
            .back_off(SOON, SOON);
        let relay = relay.start().await.unwrap();
        pair.world.until_listed(State::New, 0).await;
        // Time for a handler that does not wait.
        tokio::time::sleep(SOON * 10).await;
        pair.recover().await;
        pair.world.drained_to(0).await;
        relay.shutdown().await.unwrap();
        assert_eq!(pair.other.applied().await, [1, 101]);
        pair.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_keys_next_message_never_misses_the_work_of_the_one_before() {
    for (home, other) in PAIRS {
        let pair = Pair::new(home, other).await;
        pair.world.send([keyed("k", 1), keyed("k", 2)]).await;
        pair.lose_the_next_branch_commit();
        let refusal = pair.counting_relay().run_waiting().await.unwrap_err();
        assert!(
            refusal.to_string().contains("may not yet have shown"),
            "{refusal}"
        );
        assert_eq!(pair.world.store.applied().await, [1]);

        pair.recover().await;
        until(async || pair.counting_relay().run_waiting().await.is_ok()).await;
        assert_eq!(pair.other.applied().await, [100, 101]);
        pair.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_database_that_is_behind_or_silent_holds_up_only_the_handlers_that_use_it() {
    let pair = Pair::new(Dialect::Sqlite, Dialect::Postgres).await;
    pair.send_beside_a_branch_that_stays_prepared(&[job(0)])
        .await;
    assert_eq!(pair.counting_relay().run_waiting().await.unwrap(), 1);
    pair.recover().await;

    pair.proxy.stall_all();
    // It gives up before 50 batches could each have waited.
    until(async || {
        pair.world.send([job(0)]).await;
        assert_eq!(pair.counting_relay().run_waiting().await.unwrap(), 1);
        pair.world.store.applied().await.len() == 50
    })
    .await;
    pair.destroy().await;
}

/// The relay is in a process with no coordinator, so only the outbox's database can tell it.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_message_that_has_committed_and_is_still_prepared_keeps_its_place() {
    for (home, other) in PAIRS {
        let pair = Pair::new(home, other).await;
        let sender = Outbox::new("shop", &pair.db);
        sender.create_tables().await.unwrap();
        let send = async |n: i64, key: &str| sender.send_async(&keyed(key, n)).await;
        send(1, "k").await.unwrap();
        pair.lose_the_next_branch_commit();
        let both = async {
            apply(&pair.world.db, 0).await?;
            send(2, "k").await
        };
        Scope::default().run_async(both).await.unwrap();
        for (n, key) in [(3, "k"), (4, "k"), (10, "other")] {
            send(n, key).await.unwrap();
        }
        assert_eq!(pair.other.messages().await, 4);

        let db = Driver::Sqlx.open(&pair.other.url, 4).await;
        let handlers = relay(&db, &Outbox::new("shop", &db), async |_| Ok(()));
        let relay = handlers.concurrency(1).start().await.unwrap();
        until(async || pair.other.applied().await.contains(&10)).await;
        tokio::time::sleep(SOON * 10).await;
        pair.recover().await;
        until(async || pair.other.applied().await.len() == 5).await;
        relay.shutdown().await.unwrap();
        let mut applied = pair.other.applied().await;
        applied.retain(|it| *it != 10);
        assert_eq!(applied, [1, 2, 3, 4], "{home} and {other}");
        pair.destroy().await;
    }
}

/// As an earlier release leaves it, whose senders give no sign of their keys.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_prepared_message_of_version_1_keeps_its_place() {
    let insert = r#"INSERT INTO txn_outbox (version, outbox, name, lane, body, sent)
        VALUES (1, 'shop', 'job', 'key:k', '{"n":1,"key":"k","text":""}', 0)"#;
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        let world = World::new(Store::create(dialect).await).await;
        let (admin, id) = (world.store.outsider.any_database(), unique_name("branch"));
        let (prepare, commit) = match dialect {
            Dialect::Postgres => (
                format!("BEGIN;{insert};PREPARE TRANSACTION '{id}'"),
                format!("COMMIT PREPARED '{id}'"),
            ),
            _ => (
                format!("XA START '{id}';{insert};XA END '{id}';XA PREPARE '{id}'"),
                format!("XA COMMIT '{id}'"),
            ),
        };
        admin.run_aside(prepare).await.unwrap();
        world.send([keyed("k", 2), job(3)]).await;
        let _relay = world.plain_relay().start().await.unwrap();
        until(async || world.store.applied().await.contains(&3)).await;
        tokio::time::sleep(SOON * 10).await;
        admin.run_aside(commit).await.unwrap();
        assert_eq!(world.drained_to(0).await, [3, 1, 2]);
        world.store.destroy().await;
    }
}
