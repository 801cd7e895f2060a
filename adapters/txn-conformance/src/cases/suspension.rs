//! `requires_new` and `suppress` work that needs what its suspended caller holds.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Barrier;

use super::prelude::*;
use crate::Settings;

// Not serializable, so that the only conflicts are those that the cases arrange.
scopes! {
    #[transactional(isolation = read_committed)] fn transfer;
    #[transactional(requires_new, isolation = read_committed)] fn audit;
    #[transactional(suppress)] fn log;
}

/// Deposits 1 through `own`, then has `callee` try 10 through `other`. Gives the callee's result.
async fn lock_out(own: Db, other: Db, account: i64, callee: AnyScope) -> Result {
    let call = spawn(transfer(async move {
        own.deposit(account, 1).await?;
        Ok(callee(other.deposit(account, 10)).await)
    }));
    promptly("the callee is refused", call).await.unwrap()
}

pub(super) async fn a_callee_that_waits_for_its_callers_lock_fails_and_names_both(lab: &Lab) {
    let busy_timeout = Some(Duration::from_secs(600));
    let another_pool = lab
        .open(Settings {
            busy_timeout,
            ..pool_of(1)
        })
        .await;
    for (name, callee) in named![audit, log] {
        for other in [&lab.db, &another_pool] {
            let result = lock_out(lab.db.clone(), other.clone(), 1, callee).await;
            assert_kind(&result, ErrorKind::SelfDeadlock);
            assert_says(&result, &[&format!("{name}`"), "transfer`"]);
        }
    }
    assert_eq!(lab.balances().await, [104, 100]);
}

pub(super) async fn a_callee_that_waits_for_the_lock_of_a_caller_further_up_fails_too(lab: &Lab) {
    let result = lock_out(lab.db.clone(), lab.db.clone(), 1, |body| {
        log(required(audit(body)))
    });
    let result = result.await;
    assert_kind(&result, ErrorKind::SelfDeadlock);
    assert_says(&result, &["transfer`"]);
    assert_eq!(lab.balances().await, [101, 100]);
}

pub(super) async fn callees_may_wait_for_a_stranger_and_hide_no_wait_for_a_caller(lab: &Lab) {
    let holder = lab.rival().await;
    holder.run("BEGIN").await.unwrap();
    holder.deposit(2, 10).await.unwrap();
    let mut waiting = Vec::new();
    for id in 0..6 {
        let db = lab.open(pool_of(2)).await;
        waiting.push(spawn(transfer(async move {
            db.insert(id).await?;
            log(db.deposit(2, 1)).await
        })));
        // InnoDB's view of its locks stays stale while one pool's look follows close on another's.
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let result = lock_out(lab.db.clone(), lab.db.clone(), 1, any!(audit)).await;
    assert_kind(&result, ErrorKind::SelfDeadlock);
    holder.run("COMMIT").await.unwrap();
    join_all(waiting).await.into_iter().for_each(Result::unwrap);
    assert_eq!(lab.balances().await, [101, 116]);
}

/// Reads an account under a shared lock. MariaDB gives every such reader the transaction id 0.
fn share(lab: &Lab, account: i64) -> String {
    let lock = lab.dialect.pick_server("FOR SHARE", "LOCK IN SHARE MODE");
    format!("SELECT cents AS n FROM account WHERE id = {account} {lock}")
}

pub(super) async fn a_callee_whose_caller_has_only_read_may_wait_for_a_stranger_that_has_too(
    lab: &Lab,
) {
    let stranger = lab.rival().await;
    for (name, callee) in named![audit, log] {
        stranger.run("BEGIN").await.unwrap();
        stranger.integer(&share(lab, 2)).await.unwrap();
        let (db, read) = (lab.db.clone(), share(lab, 1));
        let mut call = spawn(transfer(async move {
            db.integer(&read).await?;
            callee(db.deposit(2, 1)).await
        }));
        // Long enough for several looks at the server's locks.
        let early = tokio::time::timeout(Duration::from_secs(2), &mut call).await;
        stranger.run("COMMIT").await.unwrap();
        assert!(early.is_err(), "{name} did not wait: {early:?}");
        promptly("the callee has its lock", call).await.unwrap();
    }
    assert_eq!(lab.balances().await, [100, 102]);
}

pub(super) async fn a_callee_that_waits_for_a_row_its_caller_has_only_read_fails(lab: &Lab) {
    for callee in [any!(audit), any!(log)] {
        let (db, read) = (lab.db.clone(), share(lab, 1));
        let call = spawn(transfer(async move {
            db.integer(&read).await?;
            Ok(callee(db.deposit(1, 1)).await)
        }));
        let result = promptly("the callee is refused", call).await.unwrap();
        assert_kind(&result, ErrorKind::SelfDeadlock);
    }
    assert_eq!(lab.balances().await, [100, 100]);
}

pub(super) async fn a_callee_reads_what_was_committed_and_not_its_callers_work(lab: &Lab) {
    lab.outside.insert(1).await.unwrap();
    let result = transfer(async {
        lab.db.insert(2).await?;
        Ok([audit(lab.db.items()).await?, log(lab.db.items()).await?])
    });
    assert_eq!(result.await.unwrap(), [[1], [1]]);
    assert_eq!(lab.committed().await, [1, 2]);
}

pub(super) async fn n_callers_on_a_pool_of_n_are_told_instead_of_stalling(lab: &Lab) {
    for size in [1, 3] {
        let db = lab.open(pool_of(size)).await;
        for (name, callee) in named![audit, log] {
            let all_connected = Arc::new(Barrier::new(size as usize));
            let callers = (0..size).map(|_| {
                let (db, all_connected) = (db.clone(), all_connected.clone());
                spawn(read_only(async move {
                    db.balance(1).await?;
                    all_connected.wait().await;
                    callee(db.run("UPDATE probe SET id = 0")).await
                }))
            });
            let mut results = promptly("the callers return", join_all(callers)).await;
            results.retain(Result::is_err);
            assert_eq!(
                results.len(),
                1,
                "one failure should free the rest: {results:?}"
            );
            assert_kind(&results[0], ErrorKind::PoolExhausted);
            assert_says(&results[0], &[&format!("{name}`"), "read_only`", "pool"]);
        }
    }
}

pub(super) async fn callers_that_keep_the_pools_last_connection_are_told_too(lab: &Lab) {
    let db = lab.open(pool_of(1)).await;
    let call = spawn(one_connection(async move {
        db.insert(1).await?;
        transfer(async {
            db.insert(2).await?;
            Ok(audit(db.insert(3)).await)
        })
        .await
    }));
    let result = promptly("the callee is refused", call).await.unwrap();
    assert_kind(&result, ErrorKind::PoolExhausted);
    assert_eq!(lab.committed().await, [1, 2]);
}

pub(super) async fn a_pool_with_one_connection_to_spare_serves_every_caller(lab: &Lab) {
    let all_connected = Arc::new(Barrier::new(2));
    let callers = [1, 2].map(|id| {
        let (db, all_connected) = (lab.db.clone(), all_connected.clone());
        spawn(read_only(async move {
            db.balance(1).await?;
            all_connected.wait().await;
            audit(db.insert(id)).await
        }))
    });
    join_all(callers).await.into_iter().for_each(Result::unwrap);
    assert_eq!(lab.committed().await, [1, 2]);
}
