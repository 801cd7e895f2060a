//! A body that ignores a database's failure to join its transaction.

use std::time::Duration;

use txn_core::Coordinator;

use super::prelude::*;
use crate::{Cut, Settings};

/// Checks that a body which ignores the failure of `statement` does not commit.
async fn assert_dooms(scope: AnyScope, statement: impl Future<Output = Result> + Send) -> Result {
    let mut failure = Ok(());
    let result = scope(Box::pin(async {
        failure = statement.await;
        Ok(())
    }))
    .await;
    assert!(failure.is_err(), "the statement should have failed");
    assert!(result.is_err(), "`Ok` in spite of {failure:?}");
    assert_ne!(kind_of(&result), Some(ErrorKind::InDoubt), "{result:?}");
    failure
}

pub(super) async fn an_ignored_refusal_of_a_second_database_dooms_the_transaction(lab: &Lab) {
    let other = lab.another().await;
    for (name, scope) in named![disabled, required] {
        let result = required(async {
            lab.db.insert(1).await?;
            scope(Box::pin(async {
                assert_kind(&other.db.insert(1).await, ErrorKind::CannotPromote);
                Ok(())
            }))
            .await
        })
        .await;
        assert_eq!(lab.committed().await, NOTHING, "{name}");
        assert_kind(&result, ErrorKind::Aborted);
        assert_says(&result, &["coordinator"]);
    }
    other.check_pools().await;
    assert_eq!(other.committed().await, NOTHING);
    other.fixture.destroy().await;
}

pub(super) async fn an_ignored_refusal_inside_nested_loses_that_scopes_work(lab: &Lab) {
    let other = lab.another().await;
    let result = required(async {
        lab.db.insert(1).await?;
        let both = async { lab.db.insert(2).await.and(other.db.insert(2).await) };
        assert_kind(
            &assert_dooms(any!(nested), both).await,
            ErrorKind::CannotPromote,
        );
        Ok(())
    });
    assert_promise(&result.await, &lab.committed().await, &[1]);
    other.fixture.destroy().await;
}

/// Which of the two outcomes it is depends on whether the database can prepare.
pub(super) async fn two_databases_share_one_fate_though_the_body_ignores_the_second(lab: &Lab) {
    let other = lab.another().await;
    let durable = Settings {
        durable: true,
        ..pool_of(2)
    };
    let (first, second) = (lab.open(durable).await, other.open(durable).await);
    let coordinator = Coordinator::builder("enlistment")
        .resource("first", first.recoverable())
        .resource("second", second.recoverable())
        .recovery_interval(None::<Duration>)
        .start();
    let coordinator = coordinator.await.unwrap();
    let result = required(async {
        first.insert(1).await?;
        second.insert(1).await.or(Ok(()))
    })
    .await;
    drop(coordinator);
    other.check_pools().await;
    assert_ne!(kind_of(&result), Some(ErrorKind::InDoubt), "{result:?}");
    assert_promise(&result, &lab.committed().await, &[1]);
    assert_promise(&result, &other.committed().await, &[1]);
    other.fixture.destroy().await;
}

pub(super) async fn an_ignored_lack_of_connections_dooms_the_transaction(lab: &Lab) {
    let db = lab.open(pool_of(1)).await;
    let caller = required(async {
        db.insert(1).await?;
        Ok(assert_dooms(any!(requires_new), db.insert(2)).await)
    });
    assert_kind(&caller.await.unwrap(), ErrorKind::PoolExhausted);
    assert_eq!(lab.committed().await, [1]);
}

pub(super) async fn an_ignored_failure_to_connect_dooms_the_transaction(lab: &Lab) {
    let gone = lab.another().await;
    let db = gone.open(pool_of(1)).await;
    gone.kill(db.integer(lab.dialect.session_id()).await.unwrap())
        .await;
    gone.fixture.destroy().await;
    let failure = assert_dooms(any!(required), db.run("SELECT 1")).await;
    assert_ne!(kind_of(&failure), Some(ErrorKind::TimedOut), "{failure:?}");
}

pub(super) async fn an_ignored_failure_to_begin_on_a_kept_connection_dooms_the_transaction(
    lab: &Lab,
) {
    let call = one_connection(async {
        lab.db.run("BEGIN; INSERT INTO item VALUES (1)").await?;
        Ok(assert_dooms(any!(required), lab.db.insert(2)).await)
    });
    assert_kind(&call.await.unwrap(), ErrorKind::Misuse);
    assert_eq!(lab.committed().await, NOTHING);
}

/// An adapter may begin again on another connection, and then loses nothing.
pub(super) async fn a_connection_that_breaks_at_the_beginning_never_costs_only_a_statement(
    lab: &Lab,
) {
    let begin = lab.dialect.pick_server("BEGIN", "START");
    for cut in [Cut::Before(begin), Cut::After(begin)] {
        let db = lab
            .open(Settings {
                cut: Some(cut),
                ..pool_of(1)
            })
            .await;
        let result = required(async {
            let _ = db.insert(1).await;
            let _ = db.insert(2).await;
            Ok(())
        })
        .await;
        assert_ne!(kind_of(&result), Some(ErrorKind::InDoubt), "{result:?}");
        assert_promise(&result, &lab.committed().await, &[1, 2]);
        lab.until_idle().await;
        lab.reset().await;
    }
}

pub(super) async fn an_ignored_failure_to_begin_on_a_busy_file_dooms_the_transaction(lab: &Lab) {
    let busy_timeout = Some(Duration::from_millis(50));
    let db = lab
        .open(Settings {
            busy_timeout,
            ..pool_of(1)
        })
        .await;
    let holder = lab.rival().await;
    holder.run("BEGIN IMMEDIATE").await.unwrap();
    let result = required(async {
        db.insert(1).await.unwrap_err();
        holder.run("ROLLBACK").await.unwrap();
        db.insert(2).await.or(Ok(()))
    });
    assert_kind(&result.await, ErrorKind::Aborted);
    assert_eq!(lab.committed().await, NOTHING);
}
