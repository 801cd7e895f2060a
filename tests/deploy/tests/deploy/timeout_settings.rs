//! What a timeout sets on the server stays within its scope, and loosens nothing.

use std::time::{Duration, Instant};

use txn_core::{ErrorKind, Mode, Scope};
use txn_test_servers::Pooler;

use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

const LONG: Duration = Duration::from_secs(60);
const SHORT: Duration = Duration::from_millis(500);

fn limit_statements(engine: Engine, millis: u32) -> String {
    match engine {
        Postgres => format!("SET statement_timeout = {millis}"),
        _ => format!("SET max_statement_time = {millis} / 1000"),
    }
}

async fn limits(via: Via, db: &Handle) -> String {
    let query = match via.engine {
        Postgres => {
            "SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings
             WHERE context = 'user' AND name ~ 'timeout|interval|application_name'"
        }
        _ => {
            "SELECT GROUP_CONCAT(variable_name, '=', variable_value ORDER BY 1 SEPARATOR ' ')
             FROM information_schema.session_variables
             WHERE variable_name RLIKE '(wait|transaction)_timeout|statement_time|autocommit'"
        }
    };
    db.value(query).await.unwrap()
}

/// Ends a timed transaction in each way, and has the pool's only connection borrowed after each.
async fn assert_nothing_leaks(via: Via, db: &Handle) {
    let (before, timed) = (limits(via, db).await, Scope::default().timeout(LONG));

    via.scope(timed, db.insert(1)).await.unwrap();
    assert_eq!(limits(via, db).await, before, "after a commit");

    via.scope(timed, db.insert(1)).await.unwrap_err();
    assert_eq!(limits(via, db).await, before, "after a rollback");

    via.scope(timed, db.run("COMMIT")).await.unwrap_err();
    assert_eq!(limits(via, db).await, before, "after a refused statement");

    let sleep = via.engine.sleep(25.0);
    let outcome = via
        .scope(Scope::default().timeout(SHORT), db.run(&sleep))
        .await;
    assert_kind(&outcome, ErrorKind::TimedOut);
    assert_eq!(limits(via, db).await, before, "after a timeout");

    let kept = via.keeping_connections(async {
        via.scope(timed, db.insert(2)).await.unwrap();
        limits(via, db).await
    });
    assert_eq!(kept.await, before, "on a kept connection");

    let suppressed = async { via.scope(Scope::new(Mode::Suppress), db.insert(3)).await };
    via.scope(timed, suppressed).await.unwrap();
    assert_eq!(
        limits(via, db).await,
        before,
        "after a scope with no transaction"
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_next_borrower_has_the_limits_that_the_pool_set() {
    each_with(
        Via::pools(Engine::SERVERS),
        &[0, 70_000],
        async |via, own| {
            let store = Store::new(via.engine);
            let settings = Settings::size(1).on_connect(&limit_statements(via.engine, own));
            let db = Handle::open_with(via, &store.url, settings).await;
            assert_nothing_leaks(via, &db).await;
        },
    );
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn the_next_borrower_has_its_limits_without_xa_too() {
    each(Via::drivers(&[MariaDb]), async |via| {
        let store = Store::new(MariaDb);
        assert_nothing_leaks(via, &Handle::open(via, &store.url, 1).await.without_xa()).await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn the_next_client_of_a_pooler_has_the_servers_limits() {
    each(Via::drivers(&[Postgres]), async |via| {
        let store = Store::new(Postgres);
        let pooler = Pooler::start(&store.url, 1);
        assert_nothing_leaks(via, &Handle::open(via, &via.through(&pooler), 1).await).await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_two_database_transaction_leaves_no_limit_on_either() {
    each(Via::drivers(Engine::SERVERS), async |via| {
        let pair = Pair::new(via).await;
        let before = limits(via, &pair.dbs[0]).await;
        for (id, commits) in [(1, true), (2, false)] {
            let outcome = via.scope(Scope::default().timeout(LONG), async {
                pair.insert(id).await?;
                if commits { Ok(()) } else { give_up() }
            });
            assert_eq!(outcome.await.is_ok(), commits);
            for db in &pair.dbs {
                assert_eq!(limits(via, db).await, before);
            }
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn an_inner_scopes_timeout_does_not_bind_its_caller_afterwards() {
    let inputs = [
        (Mode::Required, true),
        (Mode::Nested, true),
        (Mode::Nested, false),
    ];
    each_with(
        Via::drivers(Engine::SERVERS),
        &inputs,
        async |via, (mode, succeeds)| {
            let store = Store::new(via.engine);
            let db = Handle::open(via, &store.url, 1).await;
            db.run("SELECT 1").await.unwrap();
            let outcome = via.transaction(async {
                // The inner scope is the first to use the database.
                let inner = via.scope(Scope::new(mode).timeout(Duration::from_secs(2)), async {
                    db.insert(1).await?;
                    if succeeds { Ok(()) } else { give_up() }
                });
                assert_eq!(inner.await.is_ok(), succeeds);
                let started = Instant::now();
                db.run(&via.engine.sleep(3.0)).await?;
                assert!(
                    started.elapsed() >= Duration::from_secs(3),
                    "the sleep was cut short"
                );
                db.insert(2).await
            });
            outcome.await.unwrap();
            assert_eq!([store.has(1), store.has(2)], [succeeds, true]);
        },
    );
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum SetBy {
    Pool,
    EarlierBorrower,
    Body,
    BodyBeforeATimedScope,
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_long_timeout_does_not_loosen_the_users_own_statement_limit() {
    use SetBy::*;
    let setters = [Pool, EarlierBorrower, Body, BodyBeforeATimedScope];
    each_with(
        Via::drivers(Engine::SERVERS),
        &setters,
        async |via, set_by| {
            let (store, own) = (Store::new(via.engine), limit_statements(via.engine, 700));
            let settings =
                Settings::size(1).on_connect(if set_by == Pool { &own } else { "SELECT 1" });
            let db = Handle::open_with(via, &store.url, settings).await;
            let timed = Scope::default().timeout(LONG);
            via.scope(timed, db.insert(1)).await.unwrap();
            if set_by == EarlierBorrower {
                db.run(&own).await.unwrap();
            }

            let (started, sleep) = (Instant::now(), via.engine.sleep(25.0));
            let outcome = via.scope(timed, async {
                if matches!(set_by, Body | BodyBeforeATimedScope) {
                    db.run(&own).await?;
                }
                match set_by {
                    BodyBeforeATimedScope => {
                        via.scope(Scope::default().timeout(LONG * 3 / 4), db.run(&sleep))
                            .await
                    }
                    _ => db.run(&sleep).await,
                }
            });
            let outcome = outcome.await;

            assert!(
                started.elapsed() < Duration::from_secs(15),
                "the user's limit was lifted"
            );
            assert!(outcome.is_err());
            assert_ne!(
                kind(&outcome),
                Some(ErrorKind::TimedOut),
                "the scope had time left"
            );
        },
    );
}
