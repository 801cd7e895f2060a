//! The adapter on each side of a two-phase commit, and of recovery.

use std::time::Duration;

use txn_core::Coordinator;

use super::prelude::*;
use crate::vault::{Fault, Vault};
use crate::{Recoverable, Settings};

const DECISIONS: &str = "SELECT count(*) AS n FROM txn_decision";

async fn durable(lab: &Lab) -> Db {
    let settings = Settings {
        durable: true,
        ..pool_of(2)
    };
    lab.open(settings).await
}

/// It recovers only when asked, so that a case sees what a failure has left.
fn coordinate(db: &Db, other: &dyn Recoverable) -> impl Future<Output = Coordinator> + use<> {
    let starting = Coordinator::builder("conformance")
        .resource("db", db.recoverable())
        .resource("other", other)
        .recovery_interval(None::<Duration>)
        .start();
    async { starting.await.unwrap() }
}

/// Checks that both databases have just `items`, and removes the second.
async fn both_end_with(lab: &Lab, other: Lab, items: &[i64]) {
    other.check_pools().await;
    assert_eq!(lab.committed().await, items);
    assert_eq!(other.committed().await, items);
    other.fixture.destroy().await;
}

async fn until_recovered(coordinator: &Coordinator) {
    let is_done = || async {
        let report = coordinator.recover().await.unwrap();
        report.unresolved.is_empty() && report.errors.is_empty()
    };
    eventually("recovery has finished everything", is_done).await;
}

async fn insert_into(dbs: [&Db; 2], id: i64) -> Result {
    dbs[0].insert(id).await?;
    dbs[1].insert(id).await
}

async fn write_beside(vault: &Vault, db: &Db, id: i64) -> Result {
    vault.write()?;
    db.insert(id).await
}

pub(super) async fn a_second_database_with_no_coordinator_is_refused_and_nothing_commits(
    lab: &Lab,
) {
    let other = lab.another().await;
    let result = required(insert_into([&lab.db, &other.db], 1)).await;
    assert_kind(&result, ErrorKind::CannotPromote);
    assert_says(&result, &["coordinator"]);
    both_end_with(lab, other, &NOTHING).await;
}

pub(super) async fn two_databases_commit_and_roll_back_as_one(lab: &Lab) {
    let other = lab.another().await;
    let coordinator = coordinate(&lab.db, other.db.recoverable()).await;
    for (id, dbs) in [(1, [&lab.db, &other.db]), (2, [&other.db, &lab.db])] {
        required(insert_into(dbs, id)).await.unwrap();
        assert_declined(required(async { insert_into(dbs, 9).await.and(decline()) }).await);
    }
    // One decision in each shows that both commits had two phases.
    for side in [lab, &other] {
        assert_eq!(side.outside.integer(DECISIONS).await.unwrap(), 1);
    }
    let report = coordinator.recover().await.unwrap();
    assert_eq!((report.committed, report.deleted), (0, 2), "{report:?}");
    drop(coordinator);
    both_end_with(lab, other, &[1, 2]).await;
}

pub(super) async fn a_nested_rollback_reaches_both_databases(lab: &Lab) {
    let other = lab.another().await;
    let coordinator = coordinate(&lab.db, other.db.recoverable()).await;
    let dbs = [&lab.db, &other.db];
    let result = required(async {
        lab.db.insert(1).await?;
        assert_declined(nested(async { insert_into(dbs, 2).await.and(decline()) }).await);
        other.db.insert(1).await?;
        nested(insert_into(dbs, 3)).await
    });
    result.await.unwrap();
    drop(coordinator);
    both_end_with(lab, other, &[1, 3]).await;
}

pub(super) async fn a_database_that_cannot_prepare_rolls_back_both(lab: &Lab) {
    let other = lab.another().await;
    let child = "CREATE TABLE child (id BIGINT REFERENCES item DEFERRABLE INITIALLY DEFERRED)";
    other.outside.run(child).await.unwrap();
    let coordinator = coordinate(&lab.db, other.db.recoverable()).await;
    let result = required(async {
        insert_into([&lab.db, &other.db], 1).await?;
        other.db.run("INSERT INTO child VALUES (9)").await
    })
    .await;
    assert_kind(&result, ErrorKind::Aborted);
    assert_says(&result, &["could not prepare", "foreign key"]);
    drop(coordinator);
    both_end_with(lab, other, &NOTHING).await;
}

pub(super) async fn a_second_database_that_cannot_prepare_is_refused(lab: &Lab) {
    let other = lab.another().await;
    let (first, second) = (durable(lab).await, durable(&other).await);
    let coordinator = coordinate(&first, second.recoverable()).await;
    let result = required(insert_into([&first, &second], 1)).await;
    assert_kind(&result, ErrorKind::CannotPromote);
    assert_says(&result, &["prepare"]);
    drop(coordinator);
    both_end_with(lab, other, &NOTHING).await;
}

pub(super) async fn as_the_holder_it_shares_one_fate_with_a_branch(lab: &Lab) {
    let (db, vault) = (durable(lab).await, Vault::branch());
    let _coordinator = coordinate(&db, &vault).await;
    required(write_beside(&vault, &db, 1)).await.unwrap();
    assert_declined(required(async { write_beside(&vault, &db, 2).await.and(decline()) }).await);
    vault.state().fault = Some(Fault::RequestLost);
    let unprepared = required(write_beside(&vault, &db, 3)).await;
    assert_kind(&unprepared, ErrorKind::Aborted);

    assert_eq!(lab.committed().await, [1]);
    assert_eq!(lab.outside.integer(DECISIONS).await.unwrap(), 1);
    assert_eq!(vault.state().commits, 1);
}

pub(super) async fn as_the_holder_it_tells_recovery_how_to_finish_a_branch(lab: &Lab) {
    let (db, vault) = (durable(lab).await, Vault::branch());
    let coordinator = coordinate(&db, &vault).await;
    vault.state().fault = Some(Fault::AfterPrepare);
    required(write_beside(&vault, &db, 1)).await.unwrap();
    vault.state().fault = Some(Fault::AnswerLost);
    let unheard = required(write_beside(&vault, &db, 2)).await;
    assert_kind(&unheard, ErrorKind::Aborted);
    assert_eq!(vault.state().prepared.len(), 2);

    vault.state().fault = None;
    until_recovered(&coordinator).await;
    assert_eq!(vault.state().prepared.len(), 0);
    assert_eq!(vault.state().commits, 1);
    assert_eq!(lab.committed().await, [1]);
    coordinator.recover().await.unwrap();
    assert_eq!(lab.outside.integer(DECISIONS).await.unwrap(), 0);
}

pub(super) async fn as_a_branch_left_prepared_it_is_finished_by_recovery(lab: &Lab) {
    let vault = Vault::holder();
    let coordinator = coordinate(&lab.db, &vault).await;
    for (id, fault) in [(1, Fault::AnswerLost), (2, Fault::RequestLost)] {
        vault.state().fault = Some(fault);
        let result = required(write_beside(&vault, &lab.db, id)).await;
        assert_kind(&result, ErrorKind::InDoubt);
    }
    let report = coordinator.recover().await.unwrap();
    assert_eq!(report.unresolved.len(), 2, "{report:?}");
    assert_eq!(lab.committed().await, NOTHING);

    vault.state().fault = None;
    until_recovered(&coordinator).await;
    assert_eq!(lab.committed().await, [1]);
}
