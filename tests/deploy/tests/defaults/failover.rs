//! What can never work again is given up, and the next call starts afresh.

use txn_core::{Isolation, Mode, Scope, Transaction};
use txn_test_servers::{Kind, Pooler, Proxy, Server, with_database};

use crate::reports::Reports;
use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

/// The pool has one connection, so one call may fail.
async fn assert_recovers(call: impl AsyncFn(i64) -> Outcome) {
    let _may_fail = call(1).await;
    call(2).await.unwrap();
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_session_that_is_left_on_a_standby_leaves_the_pool() {
    let primary = Server::start(Kind::Postgres);
    let ways = [
        None,
        Some(Isolation::ReadCommitted),
        Some(Isolation::Serializable),
    ];
    let store = Store::on(&primary.url());
    let standby = primary.standby();
    let urls = [&standby, &primary].map(|it| with_database(&it.url(), &store.name));
    each_with(Via::all(&[Postgres]), &ways, async move |via, level| {
        let proxy = Proxy::start(&urls[0]);
        let db = Handle::open(via, &proxy.url(), 1).await;
        db.run("SELECT 1").await.unwrap();
        proxy.retarget(&urls[1]);
        assert_recovers(async |_| {
            let insert = db.insert(fastrand::i64(..));
            match level {
                Some(level) => via.scope(Scope::default().isolation(level), insert).await,
                None => insert.await,
            }
        })
        .await;
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_session_that_is_left_on_a_read_only_server_leaves_the_pool() {
    let (old, new) = Server::mariadb_with_replica(&[]);
    let (store, admin) = (Store::on(&old.url()), Plain::connect(&old.url()));
    new.catch_up_with(&old);
    let new_url = store
        .url
        .replace(&format!(":{}/", old.port()), &format!(":{}/", new.port()));
    for (via, way) in Via::all(&[MariaDb])
        .into_iter()
        .flat_map(|via| [0, 1, 2].map(|way| (via, way)))
    {
        via.block_on(async {
            let proxy = Proxy::start(&store.url);
            let db = Handle::open(via, &proxy.url(), 1).await;
            let write = async |_| {
                let insert = format!("INSERT INTO item VALUES ({})", fastrand::i64(..));
                match way {
                    0 => db.run(&insert).await,
                    1 => via.transaction(db.run(&insert)).await,
                    _ => via.transaction(db.run_raw(&insert)).await,
                }
            };
            admin.run("SET GLOBAL read_only = 0");
            write(0).await.unwrap();
            // By now the connection has been back in its pool.
            db.run("SELECT 1").await.unwrap();
            admin.run("SET GLOBAL read_only = 1");
            proxy.retarget(&new_url);
            assert_recovers(write).await;
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_session_that_a_migration_has_made_useless_leaves_the_pool() {
    each_with(
        Via::all(&[Postgres]),
        &[false, true],
        async |via, deallocates| {
            let store = Store::new(Postgres);
            let settings = Settings {
                caches_statements: true,
                ..Settings::size(1)
            };
            let db = Handle::open_with(via, &store.url, settings).await;
            let read = async |_| via.transaction(db.run_prepared("SELECT * FROM item")).await;
            read(0).await.unwrap();
            match deallocates {
                true => db.run("DEALLOCATE ALL").await.unwrap(),
                false => drop(store.admin.run("ALTER TABLE item ADD name text")),
            }
            assert_recovers(read).await;
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_session_that_a_standby_ends_for_its_recovery_is_a_conflict() {
    let primary = Server::start_with(Kind::Postgres, &[("max_standby_streaming_delay", "0")]);
    // Only sqlx passes on what the server said to an idle session.
    let mut cases = Vec::from_iter(Via::all(&[Postgres]).into_iter().map(|via| (via, false)));
    cases.push((Via::these(&[Adapter::Sqlx], &[Postgres])[0], true));
    let stores = Vec::from_iter(cases.iter().map(|_| Store::on(&primary.url())));
    let standby = primary.standby();
    for ((via, is_idle), store) in cases.into_iter().zip(stores) {
        let url = with_database(&standby.url(), &store.name);
        let db = via.block_on(Handle::open(via, &url, 1));
        let (watcher, admin) = (Plain::connect(&url), store.admin.clone());
        let body = async {
            let own = db
                .value("SELECT pg_backend_pid() FROM item RIGHT JOIN (SELECT) one ON true")
                .await?;
            let find = format!("SELECT 1 FROM pg_stat_activity WHERE pid = {own}");
            let conflict = std::thread::spawn(move || {
                let sleeps = format!("{find} AND wait_event = 'PgSleep'");
                eventually("the statement runs", || {
                    is_idle || !watcher.run(&sleeps).is_empty()
                });
                admin.run("DROP TABLE item");
                eventually("the standby ends the session", || {
                    watcher.run(&find).is_empty()
                });
            });
            if is_idle {
                conflict.join().unwrap();
            }
            // Under a savepoint, the standby cannot make do with a cancel.
            via.scope(
                Scope::new(Mode::Nested),
                db.run_prepared("SELECT 1 FROM pg_sleep(60)"),
            )
            .await
            .or(Ok(()))
        };
        let error = via
            .block_on(via.scope(Scope::default().isolation(Isolation::Snapshot), body))
            .unwrap_err();
        assert!(
            txn_core::Error::find(&*error).unwrap().is_retryable(),
            "{via:?}: {error}"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn readers_use_the_primary_while_the_replica_is_down_with_one_report() {
    each_with(
        Via::all(Engine::SERVERS),
        &[false, true],
        async |via, was_used| {
            let (primary, replica) = (Store::new(via.engine), Store::new(via.engine));
            replica.admin.run("INSERT INTO item VALUES (1)");
            let (proxy, reports) = (Proxy::start(&replica.url), Reports::about(&replica.name));
            let db = Handle::open(via, &primary.url, 1).await;
            let db = db.with_replica(&Handle::open(via, &proxy.url(), 1).await);
            let is_on_replica = async || {
                let count = async {
                    assert!(Transaction::require()?.is_read_only());
                    db.value("SELECT COUNT(*) FROM item").await
                };
                via.scope(Scope::default().read_only(), count)
                    .await
                    .unwrap()
                    == "1"
            };
            assert!(!was_used || is_on_replica().await);
            proxy.turn_away(true);
            for _ in 0..3 {
                assert!(!is_on_replica().await);
            }
            proxy.turn_away(false);
            while !is_on_replica().await {
                pause(100);
            }
            assert_eq!(reports.all().len(), 1, "{:?}", reports.all());
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn readers_that_keep_their_connection_share_one_while_the_replica_is_down() {
    each(Via::all(&[Postgres]), async |via| {
        let (primary, replica) = (Store::new(Postgres), Store::new(Postgres));
        let proxy = Proxy::start(&replica.url);
        let db = Handle::open(via, &primary.url, 3).await;
        let direct = Handle::open(via, &proxy.url(), 1).await;
        let db = db.with_replica(&direct);
        proxy.turn_away(true);
        let session = async || {
            let read = via.scope(Scope::default().read_only(), db.value("pg_backend_pid()"));
            read.await.unwrap()
        };
        let both = async || (session().await, session().await);
        let (first, second) = via
            .keeping_connections(async {
                let sessions = both().await;
                proxy.turn_away(false);
                // The replica's own handle never falls back.
                let _may_be_stale = direct.insert(1).await;
                proxy.turn_away(true);
                sessions
            })
            .await;
        assert_eq!((first, primary.committed()), (second, vec![]));
        let (writer, readers) = via
            .keeping_connections(async { (db.value("pg_backend_pid()").await, both().await) })
            .await;
        assert_eq!([readers.0, readers.1], [writer.unwrap().as_str(); 2]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn readers_use_the_primary_while_the_replica_is_down_behind_its_pooler() {
    each(Via::all(&[Postgres]), async |via| {
        let (primary, replica) = (Store::new(Postgres), Store::new(Postgres));
        replica.admin.run("INSERT INTO item VALUES (1)");
        let proxy = Proxy::start(&replica.url);
        let pooler = Pooler::start_with(&proxy.url(), 1, &[("query_wait_timeout", "2")]);
        let db = Handle::open(via, &primary.url, 1).await;
        let db = db.with_replica(&Handle::open(via, &pooler.url(), 1).await);
        let count = async || {
            let read = db.value("SELECT COUNT(*) FROM item");
            via.scope(Scope::default().read_only(), read).await.unwrap()
        };
        assert_eq!(count().await, "1");
        proxy.turn_away(true);
        assert_eq!([count().await, count().await], ["0", "0"]);
    });
}
