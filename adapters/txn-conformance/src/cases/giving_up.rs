//! Every way of giving up on work, in every state that the work can be in, frees its locks and its
//! connection. The work never ends by itself, so only stopping it passes.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use tokio::sync::{Notify, oneshot};
use tokio::time::sleep;
use txn_core::{Dependency, Scope, Transaction};

use super::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    Error,
    Panic,
    Drop,
    Timeout,
}

const WAYS: [Way; 4] = [Way::Error, Way::Panic, Way::Drop, Way::Timeout];

#[derive(Clone, Copy)]
enum State {
    Statement,
    Stream,
    Guard,
    StatementOnGuard,
}

/// Takes a lock, and stays in `state` until `release`. It notifies `reached` on its way there.
async fn work(
    db: Db,
    dialect: Dialect,
    state: State,
    reached: Arc<Notify>,
    release: impl Future<Output = ()> + Send,
) -> Result {
    db.insert(1).await?;
    let stay = Box::pin(async {
        reached.notify_one();
        release.await;
    });
    if matches!(state, State::Statement | State::StatementOnGuard) {
        reached.notify_one();
    }
    match state {
        State::Statement => db.integers(dialect.endless()).await.map(drop),
        State::Stream => db.holding_a_stream(dialect.endless_rows(), stay).await,
        State::Guard => {
            db.holding_a_guard("INSERT INTO item VALUES (2)", stay)
                .await
        }
        State::StatementOnGuard => db.holding_a_guard(dialect.endless(), stay).await,
    }
}

/// Runs `body` as an async root, which gives up in `way` soon after `reached`.
async fn give_up(way: Way, reached: &Notify, body: impl Future<Output = Result> + Send) {
    let is_time = async {
        reached.notified().await;
        sleep(Duration::from_millis(50)).await;
    };
    let (mut scope, dropping) = (Scope::default(), Notify::new());
    if way == Way::Timeout {
        scope = scope.timeout(Duration::from_millis(400));
    }
    let root = scope.run_async(async {
        let _unfinished = match select(Box::pin(body), Box::pin(is_time)).await {
            Either::Left((ended, _)) => return ended,
            Either::Right(((), body)) => body,
        };
        match way {
            Way::Error => return decline(),
            Way::Panic => std::panic::resume_unwind(Box::new("on purpose")),
            Way::Drop => dropping.notify_one(),
            Way::Timeout => {}
        }
        pending().await
    });
    let root = Box::pin(AssertUnwindSafe(root).catch_unwind());
    let ended = select(root, Box::pin(dropping.notified()));
    match (way, promptly("the root ends", ended).await) {
        (Way::Drop, Either::Right(_)) | (Way::Panic, Either::Left((Err(_), _))) => {}
        (Way::Error | Way::Timeout, Either::Left((Ok(result), _))) => drop(result.unwrap_err()),
        _ => panic!("the root did not end by {way:?}"),
    }
}

/// `db` has one connection.
async fn assert_is_free(lab: &Lab, db: &Db) {
    let db = db.clone();
    let items = spawn(async move { db.items().await });
    assert_eq!(
        promptly("the connection is back", items).await.unwrap(),
        NOTHING
    );
    lab.until_idle().await;
}

async fn in_the_root(lab: &Lab, state: State) {
    let db = lab.open(pool_of(1)).await;
    for way in WAYS {
        // Shown only if the case fails.
        println!("{way:?}");
        let reached = Arc::new(Notify::new());
        let body = work(db.clone(), lab.dialect, state, reached.clone(), pending());
        give_up(way, &reached, body).await;
        assert_is_free(lab, &db).await;
    }
}

async fn in_a_dependent(lab: &Lab, state: State) {
    let db = lab.open(pool_of(1)).await;
    for way in WAYS {
        println!("{way:?}");
        let (reached, (release, released)) = (Arc::new(Notify::new()), oneshot::channel::<()>());
        let body = work(
            db.clone(),
            lab.dialect,
            state,
            reached.clone(),
            released.map(drop),
        );
        let mut actor = None;
        let start = async {
            let dependent = Transaction::require()?.dependent(Dependency::BlockCommit)?;
            actor = Some(spawn(depending(dependent, body)));
            pending().await
        };
        give_up(way, &reached, start).await;
        lab.until_locks_are_free().await;
        drop(release);
        promptly("the dependent ends", actor.unwrap())
            .await
            .unwrap_err();
        assert_is_free(lab, &db).await;
    }
}

macro_rules! cases {
    ($($name:ident: $place:ident, $state:ident;)+) => {$(
        pub(super) async fn $name(lab: &Lab) {
            $place(lab, State::$state).await;
        }
    )+};
}

cases! {
    a_root_frees_everything_in_a_statement: in_the_root, Statement;
    a_root_frees_everything_with_a_stream_open: in_the_root, Stream;
    a_root_frees_everything_with_a_guard_held: in_the_root, Guard;
    a_root_frees_everything_in_a_statement_on_a_guard: in_the_root, StatementOnGuard;
    a_root_frees_everything_while_its_dependent_is_in_a_statement: in_a_dependent, Statement;
    a_root_frees_everything_while_its_dependent_has_a_stream_open: in_a_dependent, Stream;
    a_root_frees_everything_while_its_dependent_holds_a_guard: in_a_dependent, Guard;
    a_root_frees_everything_while_its_dependent_is_in_a_statement_on_a_guard: in_a_dependent, StatementOnGuard;
}

pub(super) async fn a_stream_that_is_dropped_outside_a_transaction_frees_its_connection(lab: &Lab) {
    let db = lab.open(pool_of(1)).await;
    let read = db.holding_a_stream(lab.dialect.endless_rows(), Box::pin(async {}));
    read.await.unwrap();
    assert_is_free(lab, &db).await;
}
