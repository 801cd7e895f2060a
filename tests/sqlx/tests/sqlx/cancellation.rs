//! Futures that are dropped, and databases that stop answering.

use std::future::{Future, poll_fn};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::Duration;

use sqlx::{AssertSqlSafe, Executor, Result};
use tokio::time::timeout;
use txn_core::{ErrorKind, Mode, Scope, transactional};
use txn_sqlx::Db;
use txn_test_servers::Proxy;

use crate::fixture::*;

cases!([postgres, mysql, sqlite]: [
    dropping_the_future_at_any_poll_is_all_or_nothing,
    dropping_a_nested_future_at_any_poll_loses_only_that_scope,
    dropping_the_future_stops_its_statement,
    dropping_the_future_stops_a_statement_on_the_raw_connection,
    a_dropped_nested_scope_does_not_hold_up_its_caller,
    a_stalled_statement_future_does_not_block_the_connection,
]);

mod servers {
    use super::*;

    cases!([postgres, mysql]: [
        a_rollback_that_gets_no_answer_ends_with_the_applications_error,
        a_commit_that_gets_no_answer_ends_in_doubt_after_the_timeout,
        a_connection_that_died_in_the_pool_is_replaced_at_begin,
    ]);
}

/// Polls `future` each time it is woken, and drops it when it has waited `waits` times.
async fn drop_after<T>(waits: usize, future: impl Future<Output = T>) -> Option<T> {
    let (mut future, mut waited) = (Box::pin(future), 0);
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending if waited == waits => Poll::Ready(None),
        Poll::Pending => {
            waited += 1;
            Poll::Pending
        }
    })
    .await
}

#[transactional(nested)]
async fn step<DB: Subject>(fixture: &Fixture<DB>, id: i64, keep: bool) -> Result<()> {
    fixture.insert(id).await?;
    let mut connection = fixture.db.connection().await?;
    DB::on(&mut connection)
        .execute(AssertSqlSafe(insert(id + 1)))
        .await?;
    if keep { Ok(()) } else { refusal() }
}

#[transactional]
async fn whole<DB: Subject>(fixture: &Fixture<DB>, committed: Arc<AtomicBool>) -> Result<()> {
    txn_core::after_commit(move || committed.store(true, Ordering::SeqCst));
    fixture.insert(1).await?;
    step(fixture, 10, true).await?;
    step(fixture, 20, false).await.unwrap_err();
    fixture.insert(2).await
}

async fn dropping_the_future_at_any_poll_is_all_or_nothing<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    // A server that answers before the driver reads makes no wait, so one sweep may have few.
    let mut rolled_back = 0;
    for _ in 0..100 {
        rolled_back += drop_at_each_poll(&fixture).await;
        if rolled_back >= 20 {
            return;
        }
    }
    panic!("only {rolled_back} drops came before the commit");
}

/// Gives how many of the drops rolled back.
async fn drop_at_each_poll<DB: Subject>(fixture: &Fixture<DB>) -> usize {
    let (mut rolled_back, mut finished) = (0, 0);
    // The number of polls varies from run to run, so it goes on past the first that finishes.
    for waits in 0.. {
        let committed = Arc::new(AtomicBool::new(false));
        let result = drop_after(waits, whole(fixture, committed.clone())).await;
        fixture.assert_pool_is_clean().await;
        // The hook is dropped once it has run, or once it never will.
        while Arc::strong_count(&committed) > 1 {
            tokio::task::yield_now().await;
        }
        let committed = committed.load(Ordering::SeqCst);
        let expected: &[i64] = if committed { &[1, 2, 10, 11] } else { &[] };
        assert_eq!(
            fixture.committed().await,
            expected,
            "dropped after {waits} waits"
        );
        fixture.outside("DELETE FROM item").await;
        rolled_back += usize::from(!committed);
        if let Some(result) = result {
            result.unwrap();
            assert!(committed);
            finished += 1;
            if finished == 3 {
                break;
            }
        }
    }
    rolled_back
}

async fn dropping_a_nested_future_at_any_poll_loses_only_that_scope<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    // Only statements through the handle: a driver that is cancelled may lose its connection.
    let nested = || {
        Scope::new(Mode::Nested).run_async(async {
            fixture.insert(10).await?;
            fixture.insert(11).await
        })
    };
    for first_use_is_nested in [false, true] {
        for waits in 0.. {
            let root = Scope::default().run_async(async {
                if !first_use_is_nested {
                    fixture.insert(1).await?;
                }
                let result = drop_after(waits, nested()).await.transpose()?;
                fixture.insert(2).await.map(|()| result.is_some())
            });
            let finished = root.await.unwrap();
            let mut expected = if finished {
                vec![1, 2, 10, 11]
            } else {
                vec![1, 2]
            };
            expected.drain(..usize::from(first_use_is_nested));
            assert_eq!(
                fixture.committed().await,
                expected,
                "dropped after {waits} waits"
            );
            fixture.outside("DELETE FROM item").await;
            if finished {
                break;
            }
        }
    }
    fixture.assert_pool_is_clean().await;
}

/// Drops a transaction that has written and is then stuck in `stuck`.
async fn drop_while_stuck<DB: Subject>(
    fixture: &Fixture<DB>,
    stuck: impl Future<Output = Result<()>>,
) {
    let root = Scope::default().run_async(async {
        fixture.insert(1).await?;
        timeout(Duration::from_millis(100), stuck)
            .await
            .unwrap_err();
        std::future::pending::<sqlx::Result<()>>().await
    });
    timeout(Duration::from_millis(500), root).await.unwrap_err();
    // The same key, so this waits for the lock.
    fixture.outside(&insert(1)).await;
    fixture.assert_pool_is_clean().await;
}

async fn dropping_the_future_stops_its_statement<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    drop_while_stuck(&fixture, fixture.run(DB::ENDLESS)).await;
}

async fn dropping_the_future_stops_a_statement_on_the_raw_connection<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    let stuck = async {
        let mut connection = fixture.db.connection().await?;
        DB::on(&mut connection).execute(DB::ENDLESS).await.map(drop)
    };
    drop_while_stuck(&fixture, stuck).await;
}

async fn a_dropped_nested_scope_does_not_hold_up_its_caller<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    let root = Scope::default().run_async(async {
        fixture.insert(1).await?;
        let nested = Scope::new(Mode::Nested).run_async(async {
            fixture.insert(2).await?;
            fixture.run(DB::ENDLESS).await
        });
        timeout(Duration::from_millis(200), nested)
            .await
            .unwrap_err();
        fixture.insert(3).await
    });
    root.await.unwrap();
    assert_eq!(fixture.committed().await, [1, 3]);
}

async fn a_stalled_statement_future_does_not_block_the_connection<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    let root = Scope::default().run_async(async {
        let mut stalled = Box::pin(fixture.insert(1));
        let early = futures::poll!(&mut stalled);
        fixture.insert(2).await?;
        match early {
            Poll::Ready(result) => result,
            Poll::Pending => stalled.await,
        }
    });
    root.await.unwrap();
    assert_eq!(fixture.committed().await, [1, 2]);
}

async fn proxied<DB: Subject>() -> (Fixture<DB>, Proxy) {
    let mut fixture = Fixture::<DB>::new(1).await;
    let proxy = Proxy::start(&fixture.url);
    let options = sqlx::pool::PoolOptions::new()
        .max_connections(1)
        .test_before_acquire(false);
    fixture.db = Db::new(options.connect(&proxy.url()).await.unwrap());
    (fixture, proxy)
}

async fn a_rollback_that_gets_no_answer_ends_with_the_applications_error<DB: Subject>() {
    let (fixture, proxy) = proxied::<DB>().await;
    proxy.stall_after("ROLLBACK");
    let root = Scope::default().run_async(async { fixture.insert(1).await.and(refusal::<()>()) });
    assert!(matches!(root.await, Err(sqlx::Error::RowNotFound)));
    fixture.assert_pool_is_clean().await;
    assert_eq!(fixture.committed().await, NOTHING);
}

async fn a_commit_that_gets_no_answer_ends_in_doubt_after_the_timeout<DB: Subject>() {
    let (fixture, proxy) = proxied::<DB>().await;
    proxy.stall_after("COMMIT");
    let scope = Scope::default().timeout(Duration::from_secs(3));
    assert_eq!(
        kind(scope.run_async(fixture.insert(1)).await),
        ErrorKind::InDoubt
    );
    fixture.assert_pool_is_clean().await;
    assert_eq!(fixture.committed().await, [1]);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_commit_that_mysql_has_stopped_answering_ends_in_doubt_with_no_timeout() {
    run(async {
        let (fixture, proxy) = proxied::<sqlx::MySql>().await;
        proxy.mute_after("COMMIT AND");
        let result = Scope::default().run_async(fixture.insert(1)).await;
        assert_eq!(kind(result), ErrorKind::InDoubt);
        fixture.assert_pool_is_clean().await;
        assert_eq!(fixture.committed().await, [1]);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_cancelled_script_that_mysql_has_stopped_answering_does_not_hang_its_root() {
    run(async {
        let (fixture, proxy) = proxied::<sqlx::MySql>().await;
        proxy.mute_after("DO 7");
        let root = Scope::default().run_async(async {
            fixture.insert(1).await?;
            let nested = Scope::new(Mode::Nested).run_async(fixture.run("DO 7;DO 8"));
            let sent = async {
                while !proxy.sent().contains("DO 7") {
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            };
            tokio::select! {
                result = nested => panic!("the script was answered: {result:?}"),
                () = sent => fixture.insert(2).await,
            }
        });
        root.await.unwrap_err();
        assert_eq!(fixture.committed().await, NOTHING);
    });
}

async fn a_connection_that_died_in_the_pool_is_replaced_at_begin<DB: Subject>() {
    let (fixture, proxy) = proxied::<DB>().await;
    proxy.cut_all();
    Scope::default().run_async(fixture.insert(1)).await.unwrap();
    assert_eq!(fixture.committed().await, [1]);
    assert_eq!(proxy.connections(), 2);
}
