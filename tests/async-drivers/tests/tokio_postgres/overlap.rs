//! Statements of one scope that are on the wire together.

use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use tokio::{join, try_join};
use txn_core::transactional;
use txn_test_servers::Proxy;

use crate::lab::*;

const GATED: &str = "SELECT pg_advisory_xact_lock(1), $1::text";

/// Checks that three statements are sent while the first of them cannot be answered.
async fn assert_overlap(lab: &Lab, db: &Db, proxy: &Proxy, round: &str) -> Result<()> {
    lab.run("SELECT pg_advisory_lock(1)").await;
    let labels = [1, 2, 3].map(|n| format!("{round} {n}"));
    let send = async |label: &String| db.query_one(GATED, &[label]).await;
    let open_gate = async {
        until(async || labels.iter().all(|it| proxy.sent().contains(it))).await;
        lab.run("SELECT pg_advisory_unlock(1)").await;
    };
    let (rows, ()) = join!(try_join_all(labels.iter().map(send)), open_gate);
    assert_eq!(
        Vec::from_iter(rows?.iter().map(|it| it.get::<_, String>(1))),
        labels
    );
    Ok(())
}

#[transactional(retry = 1)]
async fn lose_once(lab: &Lab, runs: &AtomicU32) -> Result<()> {
    let db = &lab.db;
    db.query("SELECT * FROM item", &[]).await?;
    if runs.fetch_add(1, Ordering::Relaxed) == 0 {
        lab.run("UPDATE item SET id = 2").await;
    }
    let update = "SELECT pg_sleep(0.02); UPDATE item SET id = 3 WHERE id < 3";
    try_join!(db.batch_execute(update), insert(db, 4), insert(db, 5)).map(drop)
}

cases! {
    async fn joined_statements_are_sent_before_the_first_is_answered(lab) {
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 1));
        db.execute(GATED, &[&"warm"]).await.unwrap();
        let timed = Scope::default().timeout(Duration::from_secs(50));
        let result = timed.run_async(async {
            assert_overlap(lab, &db, &proxy, "first").await?;
            db.batch_execute("INSERT INTO item VALUES (1)").await
        });
        result.await.unwrap();
        required(nested(assert_overlap(lab, &db, &proxy, "nested"))).await.unwrap();
        assert_eq!(lab.committed().await, [1]);
    }

    async fn a_dropped_statement_never_runs_after_a_later_one(lab) {
        lab.run("CREATE TABLE log (place SERIAL, id BIGINT); CREATE TABLE gate ()").await;
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 1));
        let later = "INSERT INTO log (id) VALUES (2)";
        db.execute(later, &[]).await.unwrap();
        lab.run("TRUNCATE log").await;
        // Preparing it waits for the lock.
        let dropped = "INSERT INTO log (id) SELECT count(*) + 1 FROM gate";
        lab.run("BEGIN; LOCK gate").await;
        let result = required(async {
            tokio::select! {
                _ = db.execute(dropped, &[]) => panic!("it passed the lock"),
                () = until(async || proxy.sent().contains(dropped)) => {}
            }
            join!(biased; db.execute(later, &[]), lab.run("COMMIT")).0
        });
        result.await.unwrap();
        assert_eq!(lab.integers("SELECT id FROM log ORDER BY place").await, [1, 2]);
    }

    async fn many_joined_statements_share_one_fate(lab) {
        for commits in [false, true] {
            let result = required(async {
                try_join_all((0..200).map(|id| insert(&lab.db, id))).await?;
                if commits { Ok(()) } else { decline() }
            });
            assert_eq!(result.await.is_ok(), commits);
            assert_eq!(lab.committed().await.len(), if commits { 200 } else { 0 });
        }
    }

    async fn the_statement_that_failed_is_the_cause_for_all_behind_it(lab) {
        insert(&lab.db, 0).await.unwrap();
        for place in (0..8).cycle().take(80) {
            let result = required(async {
                let ids = (0..8).map(|it| if it == place { 0 } else { it + 1 });
                let results = join_all(ids.map(|id| insert(&lab.db, id))).await;
                for error in results.iter().filter_map(|it| it.as_ref().err()) {
                    assert!(error.to_string().contains("duplicate key"), "{error}");
                }
                assert_code(results.into_iter().nth(place as usize).unwrap(), "23505");
                Ok(())
            });
            assert_fails(result.await, ErrorKind::Aborted, "duplicate key");
        }
        assert_eq!(lab.committed().await, [0]);
    }

    async fn a_conflict_among_joined_statements_is_retried(lab) {
        insert(&lab.db, 1).await.unwrap();
        let runs = AtomicU32::new(0);
        lose_once(lab, &runs).await.unwrap();
        assert_eq!((runs.into_inner(), lab.committed().await), (2, vec![3, 4, 5]));
    }

    async fn a_failure_among_joined_statements_loses_only_their_nested_scope(lab) {
        let db = &lab.db;
        for first in (0..200).step_by(10) {
            let result = required(async {
                insert(db, first).await?;
                let failing = try_join_all([1, 0, 2, 3].map(|it| insert(db, first + it)));
                let error = nested(failing).await.unwrap_err();
                assert!(error.to_string().contains("duplicate key"), "{error}");
                try_join!(insert(db, first + 4), insert(db, first + 5))
            });
            result.await.unwrap();
        }
        let expected = (0..200).filter(|id| [0, 4, 5].contains(&(id % 10)));
        assert_eq!(lab.committed().await, Vec::from_iter(expected));
    }

    async fn a_nested_scope_that_starts_beside_a_statement_waits_for_its_savepoint(lab) {
        let db = &lab.db;
        insert(db, 1).await.unwrap();
        let result = required(async {
            let mut slow = pin!(db.batch_execute("INSERT INTO item SELECT 2 FROM pg_sleep(0.3)"));
            let mut ended = None;
            tokio::select! {
                result = &mut slow => ended = Some(result),
                () = lab.until_sessions(1, "wait_event = 'PgSleep'") => {}
            }
            nested(async { insert(db, 3).await.and(decline()) }).await.unwrap_err();
            match ended {
                Some(result) => result,
                None => slow.await,
            }
        });
        result.await.unwrap();
        assert_eq!(lab.committed().await, [1, 2]);
    }

    async fn a_large_answer_that_nobody_polls_does_not_hold_up_a_statement_behind_it(lab) {
        let db = &lab.db;
        let result = required(async {
            insert(db, 1).await?;
            let large = || Box::pin(db.simple_query("SELECT repeat('x', 999) FROM generate_series(1, 5000)"));
            let mut unpolled = [large(), large()];
            assert!(unpolled.iter_mut().all(|it| it.now_or_never().is_none()));
            insert(db, 2).await?;
            assert!(try_join_all(unpolled).await?.iter().all(|it| it.len() > 5000));
            Ok(())
        });
        result.await.unwrap();
        assert_eq!(lab.committed().await, [1, 2]);
    }

    async fn the_error_of_a_joined_statement_that_was_dropped_still_counts(lab) {
        let db = &lab.db;
        let result = required(async {
            insert(db, 1).await?;
            let mut ahead = pin!(db.batch_execute("SELECT pg_sleep(0.05)"));
            assert!((&mut ahead).now_or_never().is_none());
            assert!(insert(db, 1).now_or_never().is_none());
            ahead.await
        });
        assert_fails(result.await, ErrorKind::Aborted, "duplicate key");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_timeout_stops_all_joined_statements(lab) {
        let db = &lab.db;
        let sleep_thrice = || try_join_all([(); 3].map(|()| db.batch_execute("SELECT pg_sleep(99)")));
        let within = |mode| Scope::new(mode).timeout(Duration::from_millis(300));
        let result = required(async {
            insert(db, 1).await?;
            assert_fails(within(Mode::Nested).run_async(sleep_thrice()).await, ErrorKind::TimedOut, "");
            insert(db, 2).await
        });
        result.await.unwrap();
        assert_fails(within(Mode::Required).run_async(sleep_thrice()).await, ErrorKind::TimedOut, "");
        lab.until_sessions(0, "wait_event = 'PgSleep'").await;
        insert(db, 3).await.unwrap();
        assert_eq!(lab.committed().await, [1, 2, 3]);
    }

    async fn a_connection_lost_under_joined_statements_fails_them_all(lab) {
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 1));
        let result = required(async {
            insert(&db, 1).await?;
            let sleepers = join_all([(); 3].map(|()| db.batch_execute("SELECT pg_sleep(99)")));
            let cut = lab.until_sessions(1, "wait_event = 'PgSleep'").map(|()| proxy.cut_all());
            assert!(join!(sleepers, cut).0.iter().all(Result::is_err));
            Ok(())
        });
        assert_fails(result.await, ErrorKind::Aborted, "connection was lost");
        insert(&db, 2).await.unwrap();
        assert_eq!(lab.committed().await, [2]);
    }

    async fn a_root_dropped_at_any_poll_is_all_or_nothing(lab) {
        for polls in 1..12 {
            let ids = [0, 1, 2].map(|it| polls * 10 + it);
            let mut call = Box::pin(required(async {
                try_join_all(ids.map(|id| insert(&lab.db, id))).await
            }));
            let mut left = polls;
            let ended = std::future::poll_fn(|cx| {
                left -= 1;
                match call.poll_unpin(cx) {
                    std::task::Poll::Pending if left == 0 => std::task::Poll::Ready(None),
                    polled => polled.map(Some),
                }
            });
            let ended = ended.await;
            drop(call);
            // The pool's only connection, which must autocommit.
            insert(&lab.db, -polls).await.unwrap();
            let committed = lab.committed().await;
            assert!(committed.contains(&-polls));
            let kept = ids.iter().filter(|it| committed.contains(it)).count();
            assert!(kept == 3 || kept == 0 && ended.is_none(), "{committed:?}");
            assert!(polls > 1 || ended.is_none());
        }
    }
}
