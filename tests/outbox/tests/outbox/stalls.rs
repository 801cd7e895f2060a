//! Relays that are alive, and not getting on.

use std::sync::mpsc;
use std::time::Duration;

use txn_core::Error;
use txn_outbox::{Delivery, State};
use txn_outbox_tests::{Driver, Store};
use txn_sql::Dialect;
use txn_test_servers::Proxy;

use crate::support::{Gate, Job, Log, NEVER, SOON, World, apply, job, keyed, relay, sorted, until};

const LEASE: Duration = Duration::from_secs(2);

on_each_database![
    messages_behind_hung_handlers_go_to_another_relay_at_no_cost,
    a_handler_that_blocks_its_only_thread_keeps_its_claim,
    a_handler_has_a_time_limit_by_default,
    a_sync_handler_that_hangs_is_given_up_and_replaced,
];

async fn messages_behind_hung_handlers_go_to_another_relay_at_no_cost(world: &World) {
    let gate = Gate::new();
    let held = gate.handler();
    let stuck = world.relay(move |job| {
        let hang = (job.n < 0).then(|| held(job));
        async {
            futures_util::future::OptionFuture::from(hang)
                .await
                .unwrap_or(Ok(()))
        }
    });
    let _stuck = stuck.lease(LEASE).start().await.unwrap();
    world.send((0..200).map(job)).await;
    world.drained_to(0).await;
    world.send((-8..0).chain(200..300).map(job)).await;
    gate.arrivals.reaches(8).await;

    let (log, attempts) = Log::pair();
    let idle = world.relay(move |_| {
        log.note(Delivery::current().unwrap().attempt());
        async { Ok(()) }
    });
    let _idle = idle.start().await.unwrap();
    assert_eq!(sorted(world.drained_to(8).await), Vec::from_iter(0..300));
    assert_eq!(attempts.all(), [1; 100]);
}

async fn a_handler_that_blocks_its_only_thread_keeps_its_claim(world: &World) {
    let (log, calls) = Log::pair();
    let instance = || {
        let (driver, url, log) = (world.driver, world.store.url.clone(), log.clone());
        let (alive, stopped) = tokio::sync::oneshot::channel::<()>();
        let serve = async move {
            let db = driver.open(&url, 4).await;
            let blocking = relay(&db, &txn_outbox::Outbox::new("shop", &db), move |_| {
                log.note(());
                std::thread::sleep(LEASE * 3 / 2);
                async { Ok(()) }
            });
            let _relay = blocking.lease(LEASE).start().await.unwrap();
            stopped.await.unwrap_err();
        };
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        std::thread::spawn(move || runtime.enable_all().build().unwrap().block_on(serve));
        alive
    };
    let _instances = [instance(), instance()];
    world.send([job(1)]).await;
    assert_eq!((world.drained_to(0).await, calls.all().len()), (vec![1], 1));
}

async fn a_handler_has_a_time_limit_by_default(world: &World) {
    let (log, limits) = Log::pair();
    let build = || {
        let log = log.clone();
        world.relay(move |_| {
            let deadline = txn_core::Transaction::require().unwrap().deadline();
            log.note(deadline.map(|it| (it - std::time::Instant::now()).as_secs().div_ceil(60)));
            async { Ok(()) }
        })
    };
    for handlers in [build(), build().timeout(NEVER)] {
        world.send([job(1)]).await;
        handlers.run_waiting().await.unwrap();
    }
    assert_eq!(limits.all(), [Some(5), Some(60)]);
}

async fn a_sync_handler_that_hangs_is_given_up_and_replaced(world: &World) {
    let (release, released) = mpsc::channel::<()>();
    let (db, released) = (world.db.clone(), std::sync::Mutex::new(released));
    let relay = world.outbox.relay().on(move |job: Job| {
        txn_core::adapter::block_on(apply(&db, job.n))?;
        if job.n < 0 {
            released.lock().unwrap().recv().unwrap_err();
        }
        Ok::<_, Error>(())
    });
    let relay = relay.concurrency(1).max_attempts(1).poll_interval(SOON);
    let relay = relay.timeout(LEASE).lease(LEASE).start().await.unwrap();
    world.send([keyed("a", -1), keyed("a", 1), job(2)]).await;

    let parked = world.until_listed(State::Parked, 1).await.remove(0);
    assert!(parked.error.unwrap().contains("`timeout`"));
    assert_eq!(world.drained_to(2).await, [2]);
    relay.shutdown().await.unwrap();
    drop(release);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_relay_whose_open_connections_go_silent_holds_nothing_for_long() {
    let case = async |dialect, driver: Driver| {
        let store = Store::create(dialect).await;
        let proxy = Proxy::start(&store.url);
        let world = World::through(store, driver, &proxy.url()).await;
        let gate = Gate::new();
        let cut_off = world.relay(gate.handler()).lease(LEASE).timeout(LEASE * 2);
        let _cut_off = cut_off.concurrency(2).start().await.unwrap();
        world.send((0..6).map(job)).await;
        gate.arrivals.reaches(2).await;
        // Both are between two polls, so that the pool has connections to lose.
        tokio::join!(world.db.numbers("SELECT 1"), world.db.numbers("SELECT 1"));
        proxy.stall_all();
        proxy.resume();
        gate.open();

        let (db, outbox) = world.another(4).await;
        let _other = relay(&db, &outbox, async |_| Ok(())).start().await.unwrap();
        until(async || world.store.messages().await == 0).await;
        assert_eq!(sorted(world.store.applied().await), Vec::from_iter(0..6));
        proxy.cut_all();
    };
    let mut cases = Vec::new();
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        cases.extend(
            Driver::all_for(dialect)
                .into_iter()
                .map(|it| case(dialect, it)),
        );
    }
    futures_util::future::join_all(cases).await;
}
