//! Stored procedures, called through the ambient connection.

use super::prelude::*;

async fn define(lab: &Lab, body: &str) {
    let sql = lab.dialect.pick_server(
        format!("CREATE PROCEDURE work(x BIGINT) LANGUAGE plpgsql AS $$ BEGIN {body}; END $$"),
        format!("CREATE PROCEDURE work(x BIGINT) BEGIN {body}; END"),
    );
    lab.outside.run(&sql).await.unwrap();
}

pub(super) async fn a_procedure_shares_the_fate_of_its_scope(lab: &Lab) {
    define(
        lab,
        "INSERT INTO item VALUES (x); UPDATE account SET cents = cents + x",
    )
    .await;
    let call = |sql| async move { lab.db.run(sql).await.and(decline()) };
    assert_declined(required(call("CALL work(1)")).await);
    let result = required(async {
        lab.db.run("CALL work(2)").await?;
        assert_declined(nested(call("CALL work(4)")).await);
        assert_eq!(lab.db.items().await?, [2]);
        assert_eq!(lab.committed().await, NOTHING);
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(lab.committed().await, [2]);
    assert_eq!(lab.balances().await, [102, 102]);
}

pub(super) async fn a_procedure_that_fails_half_way_is_undone_with_its_nested_scope(lab: &Lab) {
    define(
        lab,
        "INSERT INTO item VALUES (x); INSERT INTO item VALUES (1)",
    )
    .await;
    let result = required(async {
        lab.db.insert(1).await?;
        assert_says(&nested(lab.db.run("CALL work(2)")).await, &["duplicate"]);
        lab.db.insert(3).await
    });
    result.await.unwrap();
    assert_eq!(lab.committed().await, [1, 3]);
}

pub(super) async fn a_procedure_cannot_commit_its_callers_transaction(lab: &Lab) {
    define(lab, "INSERT INTO item VALUES (x); COMMIT").await;
    let result = required(async {
        lab.db.insert(1).await?;
        lab.db.run("CALL work(2)").await.and(decline())
    });
    assert_promise(&result.await, &lab.committed().await, &[1, 2]);
}

pub(super) async fn a_procedure_that_tries_to_roll_back_never_has_its_work_committed(lab: &Lab) {
    define(lab, "INSERT INTO item VALUES (x); ROLLBACK").await;
    let result = required(async {
        lab.db.insert(1).await?;
        lab.db.run("CALL work(2)").await.or(Ok(()))
    });
    assert_is_lost(lab, &result.await).await;
}

fn is_in_doubt(result: &Result) -> bool {
    let ours = result
        .as_ref()
        .err()
        .and_then(|it| txn_core::Error::find(&**it));
    ours.is_some_and(|it| it.kind() == ErrorKind::InDoubt)
}

/// MySQL obeys such a `ROLLBACK`, and not every driver lets it prove that nothing committed first.
async fn assert_is_lost(lab: &Lab, result: &Result) {
    if lab.dialect != Dialect::MySql || !is_in_doubt(result) {
        assert_kind(result, ErrorKind::Aborted);
    }
    assert_eq!(lab.committed().await, NOTHING);
}

pub(super) async fn a_transaction_that_a_procedure_left_open_does_not_reach_the_next_borrower(
    lab: &Lab,
) {
    let body = "START TRANSACTION; INSERT INTO item VALUES (x), (x); COMMIT";
    define(lab, body).await;
    let db = lab.open(pool_of(1)).await;
    assert_says(&db.run("CALL work(1)").await, &["duplicate"]);
    db.insert(2).await.unwrap();
    assert_eq!(lab.committed().await, [2]);
}

pub(super) async fn a_procedure_may_run_its_own_transaction_outside_any_scope(lab: &Lab) {
    let begin = lab.dialect.pick_server("", "START TRANSACTION;");
    define(lab, &format!("{begin} INSERT INTO item VALUES (x); COMMIT")).await;
    let result = one_connection(async {
        lab.db.run("CALL work(1)").await?;
        lab.db.insert(2).await?;
        lab.db.run("CALL work(3)").await?;
        required(lab.db.insert(4)).await
    });
    result.await.unwrap();
    assert_eq!(lab.committed().await, [1, 2, 3, 4]);
}

pub(super) async fn a_rollback_that_a_procedure_hides_still_keeps_its_work_out(lab: &Lab) {
    let failing = "INSERT INTO item VALUES (x); INSERT INTO item VALUES (x)";
    for body in [
        format!(
            "DECLARE failed INT DEFAULT 0; \
             DECLARE CONTINUE HANDLER FOR SQLEXCEPTION SET failed = 1; \
             {failing}; IF failed THEN ROLLBACK; END IF"
        ),
        format!(
            "DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN SELECT 1 AS n; ROLLBACK; END; {failing}"
        ),
    ] {
        define(lab, &body).await;
        let call = || async { lab.db.run("CALL work(2)").await.or(Ok(())) };
        assert_is_lost(lab, &required(call()).await).await;

        let uncontained = required(async {
            lab.db.insert(1).await?;
            nested(call()).await.unwrap_err();
            lab.db.insert(3).await.or(Ok(()))
        });
        assert_is_lost(lab, &uncontained.await).await;
        lab.outside.run("DROP PROCEDURE work").await.unwrap();
        lab.reset().await;
    }
}

pub(super) async fn a_deadlock_that_a_procedure_swallows_still_fails_the_transaction(lab: &Lab) {
    let update = |id: &str| format!("UPDATE account SET cents = cents + 1 WHERE id = {id}");
    let handler = "DECLARE CONTINUE HANDLER FOR SQLEXCEPTION BEGIN END";
    define(lab, &format!("{handler}; {}", update("x"))).await;
    let both_hold_one = std::sync::Arc::new(tokio::sync::Barrier::new(2));
    let cross = |first: i64, second: i64| {
        let (db, both_hold_one) = (lab.db.clone(), both_hold_one.clone());
        spawn(required(async move {
            db.run(&format!("CALL work({first})")).await?;
            both_hold_one.wait().await;
            db.run(&format!("CALL work({second})")).await?;
            db.insert(first).await
        }))
    };
    let (one, other) = futures_util::future::join(cross(1, 2), cross(2, 1)).await;
    let lost = if one.is_ok() { other } else { one };
    if !is_in_doubt(&lost) {
        assert_says(&lost, &["`retry"]);
    }
    assert_eq!(lab.balances().await, [101, 101]);
}
