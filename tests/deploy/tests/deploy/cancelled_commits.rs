//! Someone else cancels `COMMIT`, `PREPARE TRANSACTION` or `COMMIT PREPARED`.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use txn_core::{ErrorKind, Isolation, Scope};
use txn_test_servers::{Kind, Server};

use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

/// Calls `strike` every millisecond during `work`, and collects what it gives.
fn under_fire<T>(
    mut strike: impl FnMut() -> Vec<String> + Send,
    work: impl FnOnce() -> T,
) -> (T, Vec<String>) {
    struct Cease<'a>(&'a AtomicBool);
    impl Drop for Cease<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    thread::scope(|threads| {
        let cease = Cease(&is_over);
        let striker = threads.spawn(|| {
            let mut hit = Vec::new();
            while !is_over.load(Ordering::Relaxed) {
                hit.extend(strike());
                pause(1);
            }
            hit
        });
        let result = work();
        drop(cease);
        (result, striker.join().unwrap())
    })
}

/// Cancels the statements of the pair's logins that meet `condition`, and gives their texts.
fn cancel_where(pair: &Pair, admin: &Plain, condition: &str) -> Vec<String> {
    let [first, second] = pair.stores.each_ref().map(|store| &store.login);
    admin.run(&format!(
        "SELECT query, pg_cancel_backend(pid) FROM pg_stat_activity
         WHERE usename IN ('{first}', '{second}') AND state = 'active' AND {condition}"
    ))
}

/// Cancels a random session of the pair each millisecond, for a while. The server keeps the pace,
/// which a client on a busy machine cannot.
fn cancel_at_random(pair: &Pair, rng: &mut Rng) {
    let (store, sessions) = (
        &pair.stores[0],
        pair.stores.each_ref().map(Store::sessions).concat(),
    );
    let cancel = |session| match store.engine {
        Postgres => format!("SELECT pg_cancel_backend({session}), pg_sleep(0.001);"),
        _ => format!("KILL QUERY {session}; DO SLEEP(0.001);"),
    };
    let volley: String = (0..100)
        .filter_map(|_| rng.choice(&sessions))
        .map(cancel)
        .collect();
    let _a_session_may_have_gone = store.admin.try_run(&volley);
}

/// Runs one transaction while each statement that meets `condition` is cancelled.
fn cancelling(
    via: Via,
    pair: &Pair,
    condition: &str,
    body: impl AsyncFnOnce() -> Outcome + Send,
) -> (Outcome, String) {
    let admin = Plain::connect(&pair.stores[0].admin_url);
    let call = || {
        let outcome = via.block_on(via.transaction(body()));
        pair.settle();
        outcome
    };
    let work = || thread::scope(|threads| threads.spawn(call).join().unwrap());
    let (outcome, hit) = under_fire(|| cancel_where(pair, &admin, condition), work);
    (outcome, hit.join("\n"))
}

/// Even ids go to both databases, and odd ones to the first alone.
async fn commit_for_a_while(via: Via, pair: &Pair, worker: i64) -> Vec<(i64, Outcome)> {
    let (started, mut answers) = (Instant::now(), Vec::<(i64, Outcome)>::new());
    for id in worker * 1_000_000.. {
        let was_hit = answers.iter().any(|(_, it)| it.is_err());
        if started.elapsed() > Duration::from_secs(if was_hit { 2 } else { 20 }) {
            break;
        }
        let scope = Scope::default().isolation(Isolation::ReadCommitted);
        let body = async {
            match id % 2 {
                0 => pair.insert(id).await,
                _ => pair.dbs[0].insert(id).await,
            }
        };
        answers.push((id, via.scope(scope, body).await));
    }
    answers
}

fn weather_a_storm(via: Via, pair: &Pair) {
    let mut rng = Rng::with_seed(1);
    let work = || {
        thread::scope(|threads| {
            let start =
                |worker| threads.spawn(move || via.block_on(commit_for_a_while(via, pair, worker)));
            let workers = [1, 2, 3, 4].map(start);
            Vec::from_iter(workers.into_iter().flat_map(|it| it.join().unwrap()))
        })
    };
    let strike = || {
        cancel_at_random(pair, &mut rng);
        Vec::new()
    };
    let (answers, _) = under_fire(strike, work);
    pair.settle();

    let [first, second] =
        (pair.stores.each_ref()).map(|it| HashSet::<i64>::from_iter(it.committed()));
    let is_split = |id: &i64| id % 2 == 0 && first.contains(id) != second.contains(id);
    let splits = answers.iter().filter(|(id, _)| is_split(id)).count();
    let is_false =
        |(id, it): &&(i64, Outcome)| !is_in_doubt(it) && it.is_ok() != first.contains(id);
    let lies: Vec<_> = answers.iter().filter(is_false).collect();
    let doubts = answers.iter().filter(|(_, it)| is_in_doubt(it)).count();
    let counts = format!(
        "{via:?}: {} calls, {} committed, {doubts} in doubt, {} false, {splits} split",
        answers.len(),
        first.len(),
        lies.len(),
    );
    println!("{counts}");
    assert!(
        lies.is_empty() && splits == 0,
        "{counts}; first: {:?}",
        lies.first()
    );
    assert!(
        answers.iter().any(|(_, it)| it.is_err()),
        "no cancel landed: {counts}"
    );
}

/// A cancel that comes during a flush is raised when the statement's duration is logged, after the
/// commit. `commit_delay` makes the flush last this long.
fn server_that_logs_and_flushes_slowly(micros: &str) -> Server {
    let settings = [
        ("log_min_duration_statement", "0"),
        ("fsync", "on"),
        ("commit_siblings", "0"),
        ("commit_delay", micros),
    ];
    Server::start_with(Kind::Postgres, &settings)
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_cancel_that_is_raised_after_its_statement_took_effect_is_not_taken_for_a_rollback() {
    let server = server_that_logs_and_flushes_slowly("0");
    let steps = [
        ("COMMIT", 1),
        ("COMMIT", 2),
        ("PREPARE TRANSACTION", 2),
        ("COMMIT PREPARED", 2),
    ];
    each_with(
        Via::drivers(&[Postgres]),
        &steps,
        async move |via, (step, databases)| {
            let stores = [Store::on(&server.url()), Store::on(&server.url())];
            let slow = &stores[usize::from(step != "COMMIT")];
            slow.admin.run(&format!(
                "ALTER ROLE {} SET commit_delay = 100000",
                slow.login
            ));
            let in_the_flush = format!(
                "usename = '{}' AND query LIKE '%{step}%' AND query NOT LIKE 'BEGIN%'
                 AND query_start < now() - interval '20 ms'",
                slow.login
            );
            let pair = Pair::on(via, stores, 1).await;

            // Another session's flush may cover this one's, and leave nothing to cancel.
            let was_hit = (1..50).any(|id| {
                let (outcome, hit) =
                    cancelling(via, &pair, &in_the_flush, async || match databases {
                        1 => pair.dbs[0].insert(id).await,
                        _ => pair.insert(id).await,
                    });
                let [first, second] = pair.has(id);
                assert_truthful(
                    &outcome,
                    [first, if databases == 1 { first } else { second }],
                );
                !hit.is_empty()
            });
            assert!(was_hit);
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_storm_of_cancels_gives_no_false_answer_and_no_split() {
    let server = server_that_logs_and_flushes_slowly("1000");
    each(Via::drivers(&[Postgres]), async move |via| {
        let stores = [Store::on(&server.url()), Store::on(&server.url())];
        weather_a_storm(via, &Pair::on(via, stores, 4).await);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_storm_of_killed_queries_gives_no_false_answer_and_no_split() {
    each_with(
        Via::drivers(&[MariaDb]),
        &[true, false],
        async |via, holder_has_xa| {
            let stores = [Store::new(MariaDb), Store::new(MariaDb)];
            let mut holder = Handle::open(via, &stores[0].url, 4).await;
            if !holder_has_xa {
                holder = holder.without_xa();
            }
            let dbs = [holder, Handle::open(via, &stores[1].url, 4).await];
            weather_a_storm(via, &Pair::with(stores, dbs).await);
        },
    );
}

/// Has `DELETE` on the decision table succeed and delete nothing, as a killed one can.
fn lose_deletes(store: &Store) {
    store.admin.run(
        "RENAME TABLE txn_decision TO decisions;
         CREATE VIEW txn_decision AS SELECT * FROM decisions WHERE FALSE",
    );
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_question_to_the_holder_never_becomes_a_decision() {
    each(Via::drivers(&[MariaDb]), async |via| {
        let pair = Pair::on(via, [Store::new(MariaDb), Store::new(Postgres)], 1).await;
        let [holder, branch] = &pair.stores;
        branch.admin.run(&format!(
            "BEGIN; SET LOCAL ROLE {}; INSERT INTO item VALUES (1);
             PREPARE TRANSACTION 'txn1.{}.0123456789abcdefghijklmno1.1lieb80.second.first'",
            branch.login, pair.name
        ));
        lose_deletes(holder);
        pair.coordinator.recover().await.unwrap();
        assert_eq!(holder.admin.numbers("SELECT count(*) FROM decisions"), [0]);
        holder
            .admin
            .run("DROP VIEW txn_decision; RENAME TABLE decisions TO txn_decision");

        pair.settle();
        assert!(!branch.is_taken(1));
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_marker_that_a_branch_has_committed_does_not_stop_recovery() {
    each(Via::drivers(&[MariaDb]), async |via| {
        let pair = Pair::new(via).await;
        via.transaction(pair.insert(1)).await.unwrap();
        let [holder, branch] = &pair.stores;
        let branches = holder
            .admin
            .run("SELECT branches FROM txn_decision")
            .concat();
        let receipt = branches
            .rsplit(|c: char| !c.is_ascii_digit())
            .next()
            .unwrap();
        let marker =
            format!("INSERT INTO txn_decision VALUES ('marker.{receipt}', '-', 0, 0, '-')");
        branch.admin.run(&marker);

        pair.settle();
        for store in &pair.stores {
            assert_eq!(
                store.admin.numbers("SELECT count(*) FROM txn_decision"),
                [0]
            );
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_commit_or_prepare_that_is_cancelled_in_a_deferred_trigger_keeps_nothing() {
    each_with(Via::drivers(&[Postgres]), &[0, 1], async |via, slow| {
        let pair = Pair::new(via).await;
        pair.stores[slow].at_commit("PERFORM pg_sleep(25)");
        let asleep = "wait_event = 'PgSleep'";

        let (both, _) = cancelling(via, &pair, asleep, async || pair.insert(1).await);
        let (one, _) = cancelling(via, &pair, asleep, async || pair.dbs[slow].insert(2).await);

        assert!(both.is_err() && !is_in_doubt(&both), "{both:?}");
        // Only the error's context shows that it came before the commit, and Diesel drops that.
        assert!(one.is_err(), "{one:?}");
        assert_eq!(is_in_doubt(&one), via.is_blocking(), "{one:?}");
        assert_eq!([pair.has(1), pair.has(2)], [[false; 2]; 2]);
        assert!(!pair.stores.iter().any(|store| store.is_taken(1)));
    });
}

/// From its return, the restricted logins' commits wait for ever.
async fn pair_without_its_standby(via: Via, primary: &Server) -> Pair {
    let pair = Pair::on(
        via,
        [Store::on(&primary.url()), Store::on(&primary.url())],
        1,
    )
    .await;
    for db in &pair.dbs {
        db.run("SET synchronous_commit = on").await.unwrap();
    }
    pair
}

fn primary_whose_standby_has_stopped() -> Server {
    // Sessions wait only if they ask to, so that a test can make its tables.
    let primary = Server::start_with(Kind::Postgres, &[("synchronous_commit", "local")]);
    primary.synchronous_standby().kill();
    primary
}

#[derive(Clone, Copy, Debug)]
enum Release {
    Cancel,
    Timeout,
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_wait_for_a_stopped_standby_is_never_taken_for_a_rollback() {
    let primary = primary_whose_standby_has_stopped();
    let releases = [Release::Cancel, Release::Timeout];
    each_with(
        Via::drivers(&[Postgres]),
        &releases,
        async move |via, release| {
            let pair = pair_without_its_standby(via, &primary).await;
            let waiting = "wait_event = 'SyncRep'";
            match release {
                Release::Cancel => {
                    let (one, hit) =
                        cancelling(via, &pair, waiting, async || pair.dbs[0].insert(1).await);
                    assert!(hit.contains("COMMIT"), "{hit}");
                    assert!(pair.stores[0].has(1));
                    assert!(one.is_ok() || is_in_doubt(&one), "{one:?}");

                    let (both, hit) =
                        cancelling(via, &pair, waiting, async || pair.insert(2).await);
                    assert!(hit.contains("PREPARE TRANSACTION"), "{hit}");
                    assert_truthful(&both, pair.has(2));
                    assert!(both.is_err() || hit.contains("COMMIT PREPARED"), "{hit}");
                }
                // A cancel of txn's own would turn the wait into an `Ok` that no standby has.
                Release::Timeout => {
                    let scope = Scope::default().timeout(Duration::from_secs(2));
                    let outcome = via.scope(scope, pair.dbs[0].insert(1)).await;
                    assert_kind(&outcome, ErrorKind::InDoubt);
                }
            }
        },
    );
}
