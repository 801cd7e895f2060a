//! Deferred writes, and each way in which a pipeline could commit half.

use std::future::pending;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::runtime::Builder;
use txn_core::{Dependency, Transaction, after_commit, after_rollback, transactional};
use txn_test_servers::Proxy;

use crate::lab::*;

const ADD: &str = "INSERT INTO item SELECT $1 WHERE $2::text <> 'nothing'";
const WAITS: &str = "wait_event_type = 'Lock'";

async fn add(db: &Db, id: i64, label: &str) -> Result<()> {
    db.defer(ADD, &[&id, &label]).expect_rows(1).await
}

/// A failure that comes back quickly may be returned by the call itself.
async fn add_unchecked(db: &Db, id: i64, label: &str) -> Result<()> {
    add(db, id, label).await.or(Ok(()))
}

async fn add_two(db: &Db, id: i64) -> Result<()> {
    add(db, id, "first write").await?;
    add(db, id + 1, "second write").await
}

/// Has the connection prepare the write, so that the next is really deferred.
async fn prepare(db: &Db) {
    let undone = required(async { add(db, 0, "").await.and(decline()) });
    assert_fails(undone.await, ErrorKind::Resource, "declined");
}

async fn behind_proxy(lab: &Lab) -> (Proxy, Db) {
    let proxy = Proxy::start(&lab.url);
    let db = Db::new(pool(&proxy.url(), 1));
    prepare(&db).await;
    (proxy, db)
}

/// Runs `work` while another transaction holds the key `id`, and ends that with `then` once `ready`.
async fn with_key_held<T>(
    lab: &Lab,
    id: i64,
    work: impl Future<Output = T>,
    ready: impl AsyncFn() -> bool,
    then: &str,
) -> T {
    let rival = connect(&lab.url).await;
    let hold = format!("BEGIN; INSERT INTO item VALUES ({id})");
    rival.batch_execute(&hold).await.unwrap();
    let release = async {
        lab.until_sessions(1, WAITS).await;
        until(ready).await;
        rival.batch_execute(then).await.unwrap();
    };
    let outcome = tokio::join!(work, release).0;
    rival.batch_execute("ROLLBACK").await.unwrap();
    outcome
}

/// [`with_key_held`] for two writes from `1` whose commit is sent before `id` is free.
async fn committing_behind(lab: &Lab, id: i64, then: &str) -> Result<()> {
    let (proxy, db) = behind_proxy(lab).await;
    let is_sent = async || proxy.sent().contains(";COMMIT");
    let result = with_key_held(lab, id, required(add_two(&db, 1)), is_sent, then).await;
    assert_eq!(db.query("SELECT 1", &[]).await.unwrap().len(), 1);
    result
}

fn signal_waiter(function: &str) -> String {
    format!(
        "SELECT {function}(pid) FROM pg_stat_activity WHERE datname = current_database() AND {WAITS}"
    )
}

fn kind<T>(result: &Result<T>) -> Option<ErrorKind> {
    txn_core::Error::find(result.as_ref().err()?).map(txn_core::Error::kind)
}

cases! {
    async fn the_commit_is_sent_before_the_writes_are_answered(lab) {
        committing_behind(lab, 1, "ROLLBACK").await.unwrap();
        assert_eq!(lab.committed().await, [1, 2]);
    }

    async fn a_write_that_fails_behind_its_commit_stops_it_and_is_named(lab) {
        for id in [1, 2] {
            let result = committing_behind(lab, id, "COMMIT").await;
            let text = result.as_ref().unwrap_err().to_string();
            assert!(text.contains(&format!("deferred at {}:", file!())), "{text}");
            assert_fails(result, ErrorKind::Aborted, "duplicate key");
            assert_eq!(lab.committed().await, [id]);
            lab.run("TRUNCATE item").await;
        }
    }

    async fn a_write_that_is_cancelled_or_killed_behind_its_commit_stops_it(lab) {
        for id in [1, 2] {
            let cancelled = committing_behind(lab, id, &signal_waiter("pg_cancel_backend")).await;
            assert_fails(cancelled, ErrorKind::Aborted, "canceling statement");
            let killed = committing_behind(lab, id, &signal_waiter("pg_terminate_backend")).await;
            assert_eq!(kind(&killed), Some(ErrorKind::InDoubt));
            assert_eq!(lab.committed().await, NOTHING);
        }
    }

    async fn a_wrong_count_commits_nothing_wherever_it_is_found(lab) {
        for db in [lab.db.clone(), Db::new(pool(&lab.url, 1)).without_prepared_statements()] {
            // The first round prepares, and so waits.
            for _ in 0..2 {
                let result = required(async {
                    add_unchecked(&db, 1, "nothing").await?;
                    add_unchecked(&db, 2, "").await
                });
                assert_fails(result.await, ErrorKind::Aborted, "affected 0 rows, and not 1");
            }
        }
        let alone = lab.db.defer("INSERT INTO item VALUES (1), (2); ", &[]).expect_rows(1).await;
        assert!(alone.unwrap_err().to_string().contains("affected 2 rows, and not 1"));
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn with_no_transaction_it_runs_at_once(lab) {
        for id in [1, 2] {
            add(&lab.db, id, "").await.unwrap();
            assert_eq!(lab.committed().await.last(), Some(&id));
        }
        assert_code(add(&lab.db, 1, "").await, "23505");
    }

    async fn nothing_autocommits_behind_a_beginning_that_fails(lab) {
        let (proxy, db) = behind_proxy(lab).await;
        proxy.garble("BEGIN");
        let result = required(async {
            add_unchecked(&db, 1, "").await?;
            add_unchecked(&db, 2, "").await
        });
        assert_fails(result.await, ErrorKind::Aborted, "syntax error");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_write_that_is_never_sent_dooms_its_scope(lab) {
        prepare(&lab.db).await;
        let result = required(async {
            add(&lab.db, 1, "").await?;
            lab.db.defer(ADD, &[&"not a number", &""]).await.unwrap_err();
            Ok(())
        });
        assert_fails(result.await, ErrorKind::Aborted, "could not be encoded");
        let returning = lab.db.defer("DELETE FROM item RETURNING id", &[]).expect_rows(0).await;
        assert_fails(returning, ErrorKind::Misuse, "no `RETURNING`");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn the_commit_never_overtakes_a_write_that_must_be_prepared_first(lab) {
        lab.run("CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE note (mood mood CHECK (false))").await;
        prepare(&lab.db).await;
        let result = required(async {
            add(&lab.db, 1, "").await?;
            let _ignored = lab.db.defer("INSERT INTO note VALUES ('calm') RETURNING mood", &[]).await;
            Ok(())
        });
        assert_fails(result.await, ErrorKind::Aborted, "check constraint");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_cut_at_any_message_commits_all_or_nothing_and_says_no_more_than_it_knows(lab) {
        for text in ["BEGIN", "first write", "second write", "COMMIT"] {
            for cut in [Proxy::cut_before, Proxy::cut_after] {
                let (proxy, db) = behind_proxy(lab).await;
                cut(&proxy, text);
                let result = required(add_two(&db, 1)).await;
                lab.until_sessions(0, "xact_start IS NOT NULL AND pid <> pg_backend_pid()").await;
                let committed = lab.committed().await;
                match (&result, kind(&result)) {
                    (Ok(()), _) => assert_eq!(committed, [1, 2], "{text}"),
                    (_, Some(ErrorKind::InDoubt)) => assert_ne!(committed.len(), 1, "{text}"),
                    _ => assert_eq!(committed, NOTHING, "{text}"),
                }
                lab.run("TRUNCATE item").await;
            }
        }
    }

    async fn writes_run_in_order_and_before_any_later_work(lab) {
        let db = &lab.db;
        let result = required(async {
            db.defer("INSERT INTO item VALUES (0)", &[]).await?;
            // Far more than may be unanswered at once, and each depends on the one before.
            for id in 0..1000_i64 {
                db.defer("UPDATE item SET id = id + 1 WHERE id = $1", &[&id]).expect_rows(1).await?;
            }
            let seen: i64 = db.query_one("SELECT id FROM item", &[]).await?.get(0);
            db.defer("UPDATE item SET id = id + 1 WHERE id = $1", &[&seen]).expect_rows(1).await?;
            Ok(db.connection().await?.query_one("SELECT id FROM item", &[]).await?.get::<_, i64>(0))
        });
        assert_eq!(result.await.unwrap(), 1001);
    }

    async fn only_so_many_writes_go_unanswered(lab) {
        prepare(&lab.db).await;
        let returned = AtomicU32::new(0);
        let work = required(async {
            for id in 1..=200 {
                add(&lab.db, id, "").await?;
                returned.fetch_add(1, Ordering::Relaxed);
            }
            Ok(())
        });
        let is_held_up = async || {
            until(async || returned.load(Ordering::Relaxed) >= 128).await;
            lab.run("SELECT pg_sleep(0.2)").await;
            assert_eq!(returned.load(Ordering::Relaxed), 128);
            true
        };
        with_key_held(lab, 1, work, is_held_up, "ROLLBACK").await.unwrap();
        assert_eq!(lab.committed().await.len(), 200);
    }

    async fn a_failure_costs_the_scope_that_deferred_it_and_no_other(lab) {
        prepare(&lab.db).await;
        let db = &lab.db;
        let inner = required(async {
            let first_use = nested(async { add(db, 1, "").await.and(add_unchecked(db, 1, "").await) });
            assert_fails(first_use.await, ErrorKind::Aborted, "duplicate key");
            add(db, 2, "").await?;
            assert_fails(nested(add_unchecked(db, 3, "nothing")).await, ErrorKind::Aborted, "0 rows");
            nested(async { add(db, 4, "nothing").await.and(decline()) }).await.unwrap_err();
            add(db, 5, "").await
        });
        inner.await.unwrap();
        let outer = required(async {
            add_unchecked(db, 6, "nothing").await?;
            let _contained = nested(add(db, 7, "")).await;
            Ok(())
        });
        assert_fails(outer.await, ErrorKind::Aborted, "0 rows");
        assert_eq!(lab.committed().await, [2, 5]);
    }

    async fn a_conflict_behind_the_commit_is_retried_and_hooks_hear_the_truth(lab) {
        #[transactional(retry = 1)]
        async fn work(db: &Db, outcomes: &'static AtomicU32) -> Result<()> {
            after_commit(|| _ = outcomes.fetch_add(10, Ordering::Relaxed));
            after_rollback(|| _ = outcomes.fetch_add(1, Ordering::Relaxed));
            db.defer("INSERT INTO item VALUES ($1) ON CONFLICT DO NOTHING", &[&1_i64]).await?;
            add(db, 2, "").await
        }
        static OUTCOMES: AtomicU32 = AtomicU32::new(0);
        let (proxy, db) = behind_proxy(lab).await;
        db.execute("INSERT INTO item VALUES ($1) ON CONFLICT DO NOTHING", &[&0_i64]).await.unwrap();
        let is_sent = async || proxy.sent().contains(";COMMIT");
        with_key_held(lab, 1, work(&db, &OUTCOMES), is_sent, "COMMIT").await.unwrap();
        assert_eq!(lab.committed().await, [0, 1, 2]);
        assert_eq!(OUTCOMES.load(Ordering::Relaxed), 11);
    }

    async fn a_timeout_or_a_wait_for_oneself_still_stops_a_deferred_write(lab) {
        let db = Db::new(pool(&lab.url, 2));
        tokio::join!(prepare(&db), prepare(&db));
        let timed = Scope::default().timeout(Duration::from_millis(500));
        let result = with_key_held(lab, 2, timed.run_async(add_two(&db, 1)), async || true, "").await;
        assert_eq!(kind(&result), Some(ErrorKind::TimedOut));
        let result = required(async {
            insert(&db, 3).await?;
            let callee = || Scope::new(Mode::RequiresNew);
            callee().run_async(add(&db, 4, "")).await?;
            callee().run_async(add(&db, 3, "")).await
        });
        let error = result.await.unwrap_err().to_string();
        assert!(error.contains("suspended"), "{error}");
        assert_eq!(lab.committed().await, [4]);
    }

    async fn a_nested_scopes_timeout_leaves_its_callers_write_alone(lab) {
        prepare(&lab.db).await;
        let work = required(async {
            add(&lab.db, 1, "").await?;
            let brief = Scope::new(Mode::Nested).timeout(Duration::from_millis(50));
            let overrun = brief.run_async(pending::<Result<()>>()).await;
            assert_eq!(kind(&overrun), Some(ErrorKind::TimedOut));
            Ok(())
        });
        with_key_held(lab, 1, work, async || true, "SELECT pg_sleep(1); ROLLBACK").await.unwrap();
        assert_eq!(lab.committed().await, [1]);
    }

    async fn a_nested_scopes_timeout_stops_its_own_write(lab) {
        prepare(&lab.db).await;
        let work = required(async {
            let brief = Scope::new(Mode::Nested).timeout(Duration::from_millis(500));
            assert_eq!(kind(&brief.run_async(add(&lab.db, 1, "")).await), Some(ErrorKind::TimedOut));
            add(&lab.db, 2, "").await
        });
        with_key_held(lab, 1, work, async || true, "").await.unwrap();
        assert_eq!(lab.committed().await, [2]);
    }

    async fn a_dependent_leaves_no_write_on_a_runtime_that_stops(lab) {
        prepare(&lab.db).await;
        let (db, mut idle_runtime) = (lab.db.clone(), None);
        let work = required(async {
            insert(&db, 2).await?;
            let dependent = Transaction::require()?.dependent(Dependency::BlockCommit)?;
            let worker = tokio::task::spawn_blocking(move || {
                let runtime = Builder::new_current_thread().enable_all().build().unwrap();
                (runtime.block_on(dependent.run_async(add(&db, 1, ""))), runtime)
            });
            let (result, runtime) = worker.await.unwrap();
            idle_runtime = Some(runtime);
            result
        });
        with_key_held(lab, 1, work, async || true, "ROLLBACK").await.unwrap();
        idle_runtime.unwrap().shutdown_background();
        assert_eq!(lab.committed().await, [1, 2]);
    }

    async fn each_answer_is_true_under_a_hail_of_cancels(lab) {
        let (db, striker) = (Db::new(pool(&lab.url, 4)), connect(&lab.url).await);
        let failures = AtomicU32::new(0);
        let client = async |own: i64| {
            let (mut answers, mut id) = (Vec::new(), own);
            while answers.len() < 50 || failures.load(Ordering::Relaxed) < 20 {
                let result = required(add_two(&db, id)).await;
                failures.fetch_add(result.is_err().into(), Ordering::Relaxed);
                answers.push((id, result));
                id += 8;
            }
            answers
        };
        let strike = async {
            let cancel = "SELECT pg_cancel_backend(pid), pg_sleep(0.001) FROM pg_stat_activity \
                          WHERE datname = current_database() AND state = 'active' \
                          AND pid <> pg_backend_pid()";
            while striker.batch_execute(cancel).await.is_ok() {}
        };
        let answers = tokio::select! {
            answers = join_all([0, 2, 4, 6].map(client)) => answers,
            () = strike => unreachable!(),
        };
        striker.batch_execute("").await.unwrap();
        let committed = lab.committed().await;
        for (id, result) in answers.iter().flatten() {
            let [first, second] = [*id, id + 1].map(|it| committed.binary_search(&it).is_ok());
            assert_eq!(first, second, "{id}");
            assert!(first == result.is_ok() || kind(result) == Some(ErrorKind::InDoubt), "{result:?}");
        }
    }
}
