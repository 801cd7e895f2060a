//! The server hangs up, or the network goes silent, at the commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use txn_core::{ErrorKind, Scope, after_rollback};
use txn_test_servers::Proxy;

use crate::support::Engine::Postgres;
use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_session_that_the_server_ended_for_idling_is_aborted_and_not_in_doubt() {
    each(Via::pools(&[Postgres]), async |via| {
        let store = Store::new(Postgres);
        let db = Handle::open(via, &store.url, 1).await;
        let rolled_back = Arc::new(AtomicBool::new(false));
        let outcome = via.transaction(async {
            let rolled_back = Arc::clone(&rolled_back);
            after_rollback(move || rolled_back.store(true, Ordering::Relaxed));
            db.insert(1).await?;
            db.run("SET LOCAL idle_in_transaction_session_timeout = 100")
                .await?;
            eventually("the server ended the session", || !store.is_taken(1));
            Ok(())
        });
        let outcome = outcome.await;
        // libpq may replace the server's last words with its own "closed the connection".
        if !(via.is_blocking() && is_in_doubt(&outcome)) {
            assert_kind(&outcome, ErrorKind::Aborted);
        }
        assert_eq!(rolled_back.load(Ordering::Relaxed), !is_in_doubt(&outcome));
        assert!(!store.has(1));
    });
}

/// With no timeout, a blocking driver leaves silence to TCP, which the proxy's system still answers.
fn watched(via: Via) -> Scope {
    match via.is_blocking() {
        true => Scope::default().timeout(Duration::from_secs(600)),
        false => Scope::default(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Silence {
    Everywhere,
    EverywhereUnderATimeout,
    /// The commit arrives, and the server can be reached on a new connection.
    OnOneConnection,
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_commit_on_a_silent_network_ends_in_doubt_in_the_stated_time() {
    use Silence::*;
    let silences = [Everywhere, EverywhereUnderATimeout, OnOneConnection];
    each_with(
        Via::drivers(Engine::SERVERS),
        &silences,
        async |via, silence| {
            let store = Store::new(via.engine);
            let proxy = Proxy::start(&store.url);
            // A blocked call keeps its connection for as long as the silence lasts.
            let db = Handle::open(via, &proxy.url(), 1 + u32::from(via.is_blocking())).await;
            db.run("SELECT 1").await.unwrap();
            let (scope, stated) = match silence {
                EverywhereUnderATimeout => (Scope::default().timeout(Duration::from_secs(2)), 7),
                _ => (watched(via), 10),
            };

            let started = Instant::now();
            let outcome = via.scope(scope, async {
                db.insert(1).await?;
                match silence {
                    OnOneConnection => proxy.stall_after("COMMIT"),
                    _ => proxy.stall_all(),
                }
                Ok(())
            });
            let (outcome, took) = (outcome.await, started.elapsed());

            assert!(took < Duration::from_secs(2 * stated), "{took:?}");
            assert_eq!(store.has(1), silence == OnOneConnection);
            assert!(
                is_in_doubt(&outcome) || outcome.is_ok() && store.has(1),
                "{outcome:?}"
            );
            proxy.resume();
            via.transaction(db.insert(2)).await.unwrap();
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_two_database_commit_ends_when_either_goes_silent() {
    let steps = [(0, "COMMIT"), (1, "PREPARE"), (1, "COMMIT")];
    each_with(
        Via::drivers(Engine::SERVERS),
        &steps,
        async |via, (silent, step)| {
            let stores = [Store::new(via.engine), Store::new(via.engine)];
            let proxies = stores.each_ref().map(|store| Proxy::start(&store.url));
            let dbs = [
                Handle::open(via, &proxies[0].url(), 1).await,
                Handle::open(via, &proxies[1].url(), 1).await,
            ];
            let pair = Pair::with(stores, dbs).await;

            let started = Instant::now();
            let outcome = via.scope(watched(via), async {
                pair.insert(1).await?;
                proxies[silent].stall_after(step);
                Ok(())
            });
            let (outcome, took) = (outcome.await, started.elapsed());

            assert!(took < Duration::from_secs(30), "{took:?}");
            pair.settle();
            assert_truthful(&outcome, pair.has(1));
            assert_eq!(pair.has(1), [step == "COMMIT"; 2]);
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_commit_that_is_merely_slow_is_waited_for() {
    each(Via::drivers(&[Postgres]), async |via| {
        let store = Store::new(Postgres);
        store.at_commit("PERFORM pg_sleep(13)");
        let db = Handle::open(via, &store.url, 1).await;
        via.transaction(db.insert(1)).await.unwrap();
        assert!(store.has(1));
    });
}
