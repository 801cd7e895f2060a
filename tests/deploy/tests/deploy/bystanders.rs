//! Stopping a transaction never stops other work that has the same session number.

use std::collections::HashMap;
use std::sync::{Barrier, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use txn_core::{ErrorKind, Scope};
use txn_test_servers::{Kind, Pooler, Proxy, Server};

use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

/// Idle sessions with the lowest numbers that a MariaDB server has left.
struct Crowd(HashMap<String, Plain>);

impl Crowd {
    fn gather(server: &Server) -> Crowd {
        let member = |_| {
            let session = Plain::connect(&server.url());
            (session.run("SELECT CONNECTION_ID()").remove(0), session)
        };
        Crowd((0..80).map(member).collect())
    }

    fn twin_of(&self, session: &str) -> Plain {
        self.0
            .get(session)
            .expect("the crowd has that number")
            .clone()
    }
}

/// A statement that must be left to run to its end.
struct Innocent(JoinHandle<sqlx::Result<Vec<String>>>);

impl Innocent {
    fn start(session: Plain, sql: String) -> Innocent {
        Innocent(thread::spawn(move || session.try_run(&sql)))
    }

    /// `undisturbed` is what the statement gives when it is not cut short.
    #[track_caller]
    fn assert_unharmed(self, undisturbed: &str) {
        let result = self.0.join().unwrap();
        let is_whole = result.as_ref().is_ok_and(|rows| rows == &[undisturbed]);
        assert!(is_whole, "an innocent statement was stopped: {result:?}");
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stop {
    TimeoutInAStatement,
    /// This ends the session, where the others cancel a statement.
    TimeoutWithTheConnectionHeld,
    DroppedFuture,
}

/// Both servers are used as their administrator, whom nothing keeps from killing any session.
fn behind_a_balancer(vias: Vec<Via>, stops: &[Stop]) {
    let (ours, other) = (Server::start(Kind::MySql), Server::start(Kind::MySql));
    let crowd = Crowd::gather(&other);
    Plain::connect(&ours.url()).run("CREATE TABLE item (id BIGINT PRIMARY KEY)");
    each_with(vias, stops, async move |via, stop| {
        let balancer = Proxy::start(&ours.url());
        let db = Handle::open(via, &balancer.url(), 1).await;
        let session = db.value("CONNECTION_ID()").await.unwrap();
        balancer.retarget(&other.url());
        // Not even the statement's text tells the two apart.
        let sleep = MariaDb.sleep(4.0);
        let innocent = Innocent::start(crowd.twin_of(&session), sleep.clone());

        let body = async {
            db.insert(session.parse()?).await?;
            match stop {
                Stop::TimeoutWithTheConnectionHeld => {
                    db.holding_the_connection(|| pause(3500)).await
                }
                _ => db.run(&sleep).await,
            }
        };
        let limit = Duration::from_secs(1);
        if stop == Stop::DroppedFuture {
            tokio::time::timeout(limit, via.transaction(body))
                .await
                .unwrap_err();
        } else {
            // Nothing says what sqlx's guard had sent before its session was given up.
            let is_unseen =
                stop == Stop::TimeoutWithTheConnectionHeld && via.adapter != Adapter::Diesel;
            let expected = if is_unseen {
                ErrorKind::InDoubt
            } else {
                ErrorKind::TimedOut
            };
            assert_kind(
                &via.scope(Scope::default().timeout(limit), body).await,
                expected,
            );
        }

        innocent.assert_unharmed("0");
        // It waits for the transaction's lock.
        let read = format!("SELECT id FROM item WHERE id = {session} FOR UPDATE");
        assert_eq!(Plain::connect(&ours.url()).numbers(&read).len(), 0);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_timeout_behind_a_balancer_spares_the_other_server() {
    let stops = [
        Stop::TimeoutInAStatement,
        Stop::TimeoutWithTheConnectionHeld,
    ];
    behind_a_balancer(Via::pools(&[MariaDb]), &stops);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_dropped_future_behind_a_balancer_spares_the_other_server() {
    let vias = Via::these(&[Adapter::Sqlx, Adapter::SqlxBuilt], &[MariaDb]);
    behind_a_balancer(vias, &[Stop::DroppedFuture]);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_timeout_after_a_restart_spares_the_session_that_has_the_number_now() {
    const LIMIT: Duration = Duration::from_secs(6);
    let server = Server::start(Kind::MySql);
    let (url, vias) = (server.url(), Via::pools(&[MariaDb]));
    // Keeps the cases' numbers above those that a restarted server uses up by itself.
    (0..5).for_each(|_| drop(Plain::connect(&url)));
    let (server, crowd) = (Mutex::new(server), Mutex::new(None));
    let all = Barrier::new(vias.len());
    each(vias, async move |via| {
        let db = Handle::open(via, &url, 1).await;
        all.wait();
        let deadline = Instant::now() + LIMIT;
        let mut innocent = None;
        let outcome = via.scope(Scope::default().timeout(LIMIT), async {
            let session = db.value("CONNECTION_ID()").await?;
            let outlast_a_restart = || {
                if all.wait().is_leader() {
                    let mut server = server.lock().unwrap();
                    server.restart();
                    *crowd.lock().unwrap() = Some(Crowd::gather(&server));
                }
                all.wait();
                let left = deadline.saturating_duration_since(Instant::now());
                let left = left + Duration::from_millis(2500);
                let twin = crowd.lock().unwrap().as_ref().unwrap().twin_of(&session);
                innocent = Some(Innocent::start(twin, MariaDb.sleep(left.as_secs_f64())));
                thread::sleep(left);
            };
            db.holding_the_connection(outlast_a_restart).await
        });
        let outcome = outcome.await;
        assert!(outcome.is_err(), "{outcome:?}");
        innocent.unwrap().assert_unharmed("0");
    });
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn a_timeout_behind_pgbouncer_spares_the_client_that_has_the_server_session_now() {
    each_with(
        Via::pools(&[Postgres]),
        &[true, false],
        async |via, keeps| {
            let store = Store::new(Postgres);
            let pooler = Pooler::start(&store.url, 4);
            let db = Handle::open(via, &via.through(&pooler), 1).await;
            let work = async {
                let first = via.transaction(db.value("pg_backend_pid()")).await.unwrap();

                // The pooler hands out the session that it got back last.
                let client = Plain::connect(&pooler.sqlx_url());
                assert_eq!(client.run("BEGIN; SELECT pg_backend_pid()"), [first]);
                let innocent =
                    Innocent::start(client, "SELECT 'whole' FROM pg_sleep(3)".to_owned());

                let scope = Scope::default().timeout(Duration::from_secs(1));
                let outcome = via.scope(scope, async {
                    db.insert(1).await?;
                    db.run(&Postgres.sleep(25.0)).await
                });
                assert_kind(&outcome.await, ErrorKind::TimedOut);
                innocent.assert_unharmed("whole");
                eventually("the locks were freed", || !store.is_taken(1));
            };
            match keeps {
                true => via.keeping_connections(work).await,
                false => work.await,
            }
        },
    );
}

/// PgBouncer leaves a client's `application_name` on the session, for clients that have none.
#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn stopping_a_callee_behind_pgbouncer_spares_the_client_that_inherited_its_name() {
    const LOCK: &str = "SELECT 'whole' FROM item WHERE id = 1 FOR UPDATE";
    const SLEEP: &str = "SELECT 'whole' FROM pg_sleep(2)";
    each_with(
        Via::drivers(&[Postgres]),
        &[SLEEP, LOCK],
        async |via, sql| {
            let store = Store::new(Postgres);
            store.admin.run("INSERT INTO item VALUES (1)");
            let pooler = Pooler::start(&store.url, 8);
            let db = Handle::open(via, &via.through(&pooler), 2).await;
            let mut innocent = None;
            let callee = async {
                db.run("SELECT 1").await?;
                let client = Plain::connect(&pooler.sqlx_url());
                let name = client.run("BEGIN; SHOW application_name").concat();
                assert!(name.contains(" txn:"), "{name:?}");
                innocent = Some(Innocent::start(client, format!("{sql}; COMMIT")));
                pause(200);
                db.run(LOCK).await
            };
            let outcome = via.transaction(async {
                db.run(LOCK).await?;
                let suppress = Scope::new(txn_core::Mode::Suppress);
                Ok(via.scope(suppress, via.keeping_connections(callee)).await)
            });
            let outcome = outcome.await;

            innocent.unwrap().assert_unharmed("whole");
            match sql {
                SLEEP => assert_kind(&outcome.unwrap(), ErrorKind::SelfDeadlock),
                // The two cannot be told apart, so the caller makes way.
                _ => assert!(format!("{:?}", outcome.unwrap_err()).contains("is suspended")),
            }
        },
    );
}
