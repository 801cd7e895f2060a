//! Kills workers and servers, and then checks each message against what was applied.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use txn_outbox::{Outbox, State};
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Kind, Proxy, Server};

use crate::worker::{Job, KEYS, Manner, OUTBOX, SPAN, Worker};
use crate::{Driver, Store};

const WORKERS: usize = 3;
const KILLS_PER_RESTART: usize = 40;
const KILLS_PER_SILENCE: usize = 12;
const PATIENCE: Duration = Duration::from_secs(180);

/// Where the outbox is, where the handlers write if that is elsewhere, and whether the senders write
/// there first, which makes the outbox's database their branch.
pub type Layout = (Dialect, Option<Dialect>, bool);

pub const LAYOUTS: [Layout; 8] = [
    (Dialect::Postgres, None, false),
    (Dialect::MySql, None, false),
    (Dialect::Sqlite, None, false),
    (Dialect::Postgres, Some(Dialect::MySql), true),
    (Dialect::MySql, Some(Dialect::MySql), true),
    (Dialect::Postgres, Some(Dialect::Postgres), false),
    (Dialect::MySql, Some(Dialect::Postgres), false),
    (Dialect::Sqlite, Some(Dialect::Postgres), false),
];

#[derive(Debug)]
pub struct Counts {
    pub kills: usize,
    pub restarts: usize,
    pub silences: usize,
    pub messages: usize,
    pub faults: Vec<String>,
}

/// The first of `programs` is the soak's own, which is also the worker. Any others are those of earlier
/// releases, whose workers run beside it.
pub async fn run(programs: &[&Path], layout: Layout, kills: usize, seed: u64) -> Counts {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut servers = Vec::new();
    let home = create(layout.0, &mut servers).await;
    let other = match layout.1 {
        Some(dialect) => Some(create(dialect, &mut servers).await),
        None => None,
    };
    let target = other.as_ref().unwrap_or(&home);
    let accounts = Vec::from_iter((0..=KEYS).map(|it| format!("({it}, 0)"))).join(", ");
    let db = if layout.2 {
        &target.outsider
    } else {
        &home.outsider
    };
    (db.run("CREATE TABLE account (id BIGINT PRIMARY KEY, steps BIGINT NOT NULL)")
        .await)
        .unwrap();
    db.run(format!("INSERT INTO account VALUES {accounts}"))
        .await
        .unwrap();

    let index = "CREATE INDEX applied_n ON applied (n)";
    target.outsider.run(index).await.unwrap();

    let drivers = Driver::all_for(layout.0);
    let proxy = layout
        .0
        .ne(&Dialect::Sqlite)
        .then(|| Proxy::start(&home.url));
    let url = proxy.as_ref().map_or(home.url.clone(), Proxy::url);
    let spawn = |random: &mut fastrand::Rng, sends: bool| {
        let job = Job {
            driver: drivers[random.usize(..drivers.len())],
            url: url.clone(),
            target: other.as_ref().map_or(&url, |it| &it.url).clone(),
            max_attempts: 1_000_000,
            seed: sends.then(|| random.u64(..)),
            manner: Manner {
                is_serializable: random.bool(),
                takes_batches: random.bool(),
                outbox_is_branch: layout.2,
            },
        };
        // Only today's relays can handle all that is left at the end.
        job.spawn(
            programs[if sends {
                random.usize(..programs.len())
            } else {
                0
            }],
        )
    };
    let mut workers: Vec<Worker> = (0..WORKERS).map(|_| spawn(&mut random, true)).collect();
    let (mut killed, mut restarts, mut silences) = (0, 0, 0);
    for round in 1..kills * 2 {
        sleep(Duration::from_millis(random.u64(20..160))).await;
        // One that met a server that was down has ended by itself, and does not count.
        let mut victim = workers.swap_remove(random.usize(..WORKERS));
        killed += usize::from(victim.0.try_wait().unwrap().is_none());
        drop(victim);
        if round % KILLS_PER_RESTART == KILLS_PER_RESTART / 4 && !servers.is_empty() {
            let place = restarts % servers.len();
            servers[place].kill();
            servers[place].restart();
            restarts += 1;
        }
        if let Some(proxy) = proxy.as_ref().filter(|_| round % KILLS_PER_SILENCE == 0) {
            proxy.stall_all();
            proxy.resume();
            silences += 1;
            // Past the lease, while those that have lost their connections are still alive.
            workers.push(spawn(&mut random, true));
            sleep(Duration::from_millis(800)).await;
            workers.swap_remove(0);
        }
        if killed == kills {
            break;
        }
        workers.push(spawn(&mut random, true));
    }

    workers.clear();
    let _relays = [(); 2].map(|()| spawn(&mut random, false));
    let mut faults = Vec::new();
    let (outbox, deadline) = (
        Outbox::new(OUTBOX, &home.outsider),
        Instant::now() + PATIENCE,
    );
    loop {
        // A killed sender's commit may still be on its way, and this waits for its lock.
        let is_quiet = db.run("UPDATE account SET steps = steps + 0").await.is_ok();
        let is_prepared = has_prepared(&home).await;
        let is_scheduled = outbox
            .list(State::Scheduled, 0)
            .await
            .is_ok_and(|it| !it.is_empty());
        let left = outbox
            .backlog()
            .await
            .map(|it| it.waiting + it.parked + u64::from(is_scheduled));
        if is_quiet && !is_prepared && matches!(left, Ok(0)) && !has_prepared(target).await {
            break;
        }
        if Instant::now() > deadline {
            faults.push(format!("messages or prepared branches are left: {left:?}"));
            break;
        }
        sleep(Duration::from_millis(200)).await;
    }
    let steps = db.numbers("SELECT steps FROM account ORDER BY id").await;
    let applied = target.applied().await;
    faults.extend(audit(&steps, &applied));
    Counts {
        kills: killed,
        restarts,
        silences,
        messages: applied.len(),
        faults,
    }
}

/// Compares what was applied with each account's number of committed steps.
pub fn audit(steps: &[i64], applied: &[i64]) -> Vec<String> {
    let mut by_account = BTreeMap::<i64, Vec<i64>>::new();
    for n in applied {
        (by_account.entry(n.div_euclid(SPAN)).or_default()).push(n.rem_euclid(SPAN));
    }
    let mut faults = Vec::new();
    for (account, &count) in (0..).zip(steps) {
        let mut seen = by_account.remove(&account).unwrap_or_default();
        if account < KEYS && !seen.is_sorted() {
            faults.push(format!("key {account} was handled out of order"));
        }
        seen.sort_unstable();
        if !seen.iter().copied().eq(0..count) {
            let seen = seen.len();
            faults.push(format!(
                "account {account} has {count} steps, but {seen} were applied, or other ones"
            ));
        }
    }
    if !by_account.is_empty() {
        faults.push("a message that was rolled back was applied".to_owned());
    }
    faults
}

async fn create(dialect: Dialect, servers: &mut Vec<Server>) -> Store {
    let server = match dialect {
        Dialect::Postgres => Server::start(Kind::Postgres),
        Dialect::MySql => {
            Server::start_with(Kind::MySql, &[("innodb_flush_log_at_trx_commit", "1")])
        }
        _ => return Store::create(dialect).await,
    };
    let store = Store::on(&server.url()).await;
    servers.push(server);
    store
}

async fn has_prepared(store: &Store) -> bool {
    let sql = match store.dialect {
        Dialect::Postgres => "SELECT gid FROM pg_prepared_xacts",
        Dialect::MySql => "XA RECOVER",
        _ => return false,
    };
    let rows = store
        .outsider
        .any_database()
        .run_aside(sql.to_owned())
        .await;
    !rows.unwrap().is_empty()
}
