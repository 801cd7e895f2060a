//! What a sandboxed test can do as in production.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Barrier;
use txn_core::testing::Sandbox;
use txn_core::{Coordinator, Dependency, Transaction};

use super::prelude::*;
use crate::sandboxed::sandboxed;

scopes! {
    #[transactional(timeout = "1s")] fn brief;
    #[transactional(nested, timeout = "1s")] fn brief_nested;
    #[transactional(isolation = read_committed)] fn read_committed;
}

pub(super) const CHILD: &str =
    "CREATE TABLE child (id BIGINT REFERENCES item DEFERRABLE INITIALLY DEFERRED)";

pub(super) async fn commits_are_seen_inside_and_never_outside(lab: &Lab) {
    lab.passes(async {
        lab.db.insert(1).await?;
        required(lab.db.deposit(1, 5)).await?;
        assert_declined(required(async { lab.db.insert(2).await.and(decline()) }).await);
        let second_pool = lab.fixture.open(pool_of(1)).await;
        for db in [&lab.db, &second_pool] {
            assert_eq!((db.items().await?, db.balance(1).await?), (vec![1], 105));
        }
        assert_eq!(lab.committed().await, NOTHING);
        Ok(())
    })
    .await;
}

pub(super) async fn a_panic_fails_the_test_and_leaves_nothing(lab: &Lab) {
    let test = sandboxed(async {
        required(lab.db.insert(1)).await?;
        required::<()>(async {
            lab.db.deposit(1, 5).await?;
            panic!("on purpose")
        })
        .await
    });
    assert_eq!(test.await.unwrap_err(), "on purpose");
    lab.assert_untouched().await;
}

pub(super) async fn a_root_is_a_root_and_its_hooks_fire(lab: &Lab) {
    lab.passes(async {
        never(lab.db.insert(1)).await?;
        assert_kind(&mandatory(lab.db.insert(2)).await, ErrorKind::NoTransaction);
        for (id, commits) in [(10, true), (20, false)] {
            let result = required(async {
                let (committed, undone) = (lab.db.clone(), lab.db.clone());
                after_commit(async move { committed.insert(id + 1).await }).await;
                after_rollback(async move { undone.insert(id + 2).await }).await;
                lab.db.insert(id).await?;
                if commits { Ok(()) } else { decline() }
            });
            assert_eq!(result.await.is_ok(), commits);
        }
        assert_eq!(lab.db.items().await?, [1, 10, 11, 22]);
        Ok(())
    })
    .await;
}

pub(super) async fn independent_work_outlives_a_caller_that_has_not_written(lab: &Lab) {
    lab.passes(async {
        for (id, callee) in [(1, any!(requires_new)), (2, any!(suppress))] {
            let result = required(async { callee(lab.db.insert(id)).await.and(decline()) });
            assert_declined(result.await);
        }
        assert_eq!(lab.db.items().await?, [1, 2]);
        Ok(())
    })
    .await;
}

pub(super) async fn independent_work_outlives_a_caller_that_has_only_read(lab: &Lab) {
    lab.passes(async {
        for (id, callee) in [(1, any!(requires_new)), (2, any!(suppress))] {
            let result = read_committed(async {
                lab.db.balance(1).await?;
                callee(lab.db.insert(id)).await?;
                assert!(lab.db.items().await?.contains(&id));
                lab.db.insert(9).await.and(decline())
            });
            assert_declined(result.await);
        }
        assert_eq!(lab.db.items().await?, [1, 2]);
        Ok(())
    })
    .await;
}

pub(super) async fn nested_fails_alone_and_a_joined_failure_dooms_the_root(lab: &Lab) {
    lab.passes(async {
        let failing = || async { lab.db.insert(9).await.and(decline()) };
        required(async {
            lab.db.insert(1).await?;
            assert_declined(nested(failing()).await);
            nested(lab.db.insert(1)).await.unwrap_err();
            nested(lab.db.insert(2)).await
        })
        .await?;
        let doomed = required(async { required(failing()).await.or(Ok(())) });
        assert_kind(&doomed.await, ErrorKind::Aborted);
        assert_eq!(lab.db.items().await?, [1, 2]);
        Ok(())
    })
    .await;
}

pub(super) async fn read_only_refuses_writes_and_ends_with_its_transaction(lab: &Lab) {
    lab.passes(async {
        assert_eq!(read_only(lab.db.balance(1)).await?, 100);
        lab.db.insert(1).await?;
        let words = lab.dialect.pick("read-only", "read only", "readonly");
        assert_says(&read_only(lab.db.insert(2)).await, &[words]);
        read_only(async {
            lab.db.balance(1).await?;
            requires_new(lab.db.insert(3)).await
        })
        .await?;
        assert_eq!(lab.db.items().await?, [1, 3]);
        Ok(())
    })
    .await;
}

pub(super) async fn a_failed_statement_costs_what_it_does_in_production(lab: &Lab) {
    lab.passes(async {
        lab.db.insert(1).await?;
        lab.db.insert(1).await.unwrap_err();
        let result = required(async {
            lab.db.insert(2).await?;
            lab.db.insert(1).await.unwrap_err();
            Ok(())
        });
        let survives = lab.dialect != Dialect::Postgres;
        assert_eq!(result.await.is_ok(), survives);
        let expected: &[i64] = if survives { &[1, 2] } else { &[1] };
        assert_eq!(lab.db.items().await?, expected);
        lab.db.insert(1).await.unwrap_err();
        Ok(())
    })
    .await;
}

pub(super) async fn a_deferred_constraint_is_checked_at_each_commit_and_no_sooner(lab: &Lab) {
    lab.outside.run(CHILD).await.unwrap();
    lab.passes(async {
        for id in [1, 2] {
            required(async {
                lab.db
                    .run(&format!("INSERT INTO child VALUES ({id})"))
                    .await?;
                lab.db.insert(id).await
            })
            .await?;
            let result = required(lab.db.run("INSERT INTO child VALUES (9)")).await;
            assert_kind(&result, ErrorKind::Aborted);
            assert_says(&result, &["foreign key"]);
        }
        let children = lab.db.integers("SELECT id AS n FROM child ORDER BY id");
        assert_eq!(children.await?, [1, 2]);
        Ok(())
    })
    .await;
}

pub(super) async fn a_timeout_loses_only_its_own_scope(lab: &Lab) {
    lab.passes(async {
        let stall = || async {
            lab.db.insert(9).await?;
            lab.db.integers(lab.dialect.endless()).await
        };
        lab.db.insert(1).await?;
        assert_kind(&brief(stall()).await, ErrorKind::TimedOut);
        required(async {
            lab.db.insert(2).await?;
            assert_kind(&brief_nested(stall()).await, ErrorKind::TimedOut);
            lab.db.insert(3).await
        })
        .await?;
        assert_eq!(lab.db.items().await?, [1, 2, 3]);
        Ok(())
    })
    .await;
}

pub(super) async fn two_databases_under_a_coordinator_share_one_fate(lab: &Lab) {
    let other = lab.another().await;
    let coordinator = Coordinator::builder("sandbox")
        .resource("one", lab.db.recoverable())
        .resource("other", other.db.recoverable())
        .recovery_interval(None::<Duration>)
        .start();
    let coordinator = coordinator.await.unwrap();
    lab.passes(async {
        let both = |id| {
            let other = &other;
            async move { lab.db.insert(id).await.and(other.db.insert(id).await) }
        };
        required(both(1)).await?;
        assert_declined(required(async { both(2).await.and(decline()) }).await);
        if lab.dialect == Dialect::Postgres {
            other.db.run(CHILD).await?;
            let refused = required(async {
                both(3).await?;
                other.db.run("INSERT INTO child VALUES (9)").await
            });
            assert_kind(&refused.await, ErrorKind::Aborted);
        }
        assert_eq!(lab.db.items().await?, [1]);
        assert_eq!(other.db.items().await?, [1]);
        Ok(())
    })
    .await;
    other.assert_untouched().await;
    drop(coordinator);
    other.fixture.destroy().await;
}

pub(super) async fn tests_in_parallel_do_not_see_each_other(lab: &Lab) {
    let all_wrote = std::sync::Arc::new(Barrier::new(3));
    let tests = (0..3).map(|id| {
        let (db, all_wrote) = (lab.db.clone(), all_wrote.clone());
        spawn(sandboxed(async move {
            required(db.insert(id)).await.unwrap();
            all_wrote.wait().await;
            let seen = required(db.items()).await.unwrap();
            all_wrote.wait().await;
            seen
        }))
    });
    assert_eq!(join_all(tests).await, [0, 1, 2].map(|id| Ok(vec![id])));
    lab.assert_untouched().await;
}

pub(super) async fn actors_that_are_let_in_work_inside_it(lab: &Lab) {
    lab.passes(async {
        let sandbox = Sandbox::current().unwrap();
        let roots = (1..4).map(|id| {
            let db = lab.db.clone();
            spawn(sandbox.enter_async(async move { required(db.insert(id)).await }))
        });
        join_all(roots).await.into_iter().collect::<Result>()?;
        required(async {
            let dependent = Transaction::require()?.dependent(Dependency::BlockCommit)?;
            let db = lab.db.clone();
            spawn(async move { depending(dependent, db.insert(4)).await }).await
        })
        .await?;
        assert_eq!(lab.db.items().await?, [1, 2, 3, 4]);
        Ok(())
    })
    .await;
}
