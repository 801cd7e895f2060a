//! When `on_begin` hooks run, and what their failures do.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use futures::FutureExt;
use futures::future::{maybe_done, try_join};
use sea_orm::{ConnectionTrait, DbErr};
use txn_core::testing::sandbox_async;
use txn_core::{ErrorKind, Mode, Scope};

use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::*;

const ALL: &[Engine] = &[Postgres, MariaDb, Sqlite];

/// Its hook inserts 101 the first time that it runs, then 102, and so on.
async fn counting(via: Via) -> (Store, Handle) {
    let store = Store::new(via.engine);
    let next = AtomicI64::new(101);
    let insert = move || {
        format!(
            "INSERT INTO item VALUES ({})",
            next.fetch_add(1, Ordering::SeqCst)
        )
    };
    let db = Handle::open(via, &store.url, 2).await.on_begin(insert);
    (store, db)
}

fn asynchronous() -> Vec<Via> {
    Via::these(&[Adapter::Sqlx], ALL)
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn it_runs_once_in_each_transaction_that_uses_the_handle_and_shares_its_fate() {
    each(Via::pools(ALL), async |via| {
        let (store, db) = counting(via).await;
        via.transaction(async { Ok(()) }).await.unwrap();
        let twice = async {
            db.insert(1).await?;
            via.transaction(db.insert(2)).await
        };
        via.transaction(twice).await.unwrap();
        let failing = async { db.insert(3).await.and(give_up()) };
        via.transaction(failing).await.unwrap_err();
        via.transaction(db.insert(4)).await.unwrap();
        assert_eq!(store.committed(), [1, 2, 4, 101, 103]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn it_runs_again_only_if_a_nested_rollback_undid_it() {
    each(Via::drivers(ALL), async |via| {
        let (store, db) = counting(via).await;
        let nested = Scope::new(Mode::Nested);
        let fail = async |id| {
            via.scope(nested, async { db.insert(id).await.and(give_up()) })
                .await
        };
        let outcome = via.transaction(async {
            let kept_and_then_lost = async { via.scope(nested, db.insert(1)).await.and(give_up()) };
            via.scope(nested, kept_and_then_lost).await.unwrap_err();
            via.scope(nested, db.insert(2)).await?;
            fail(3).await.unwrap_err();
            db.insert(4).await
        });
        outcome.await.unwrap();
        assert_eq!(store.committed(), [2, 4, 102]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn with_no_transaction_a_statement_gets_one_of_its_own() {
    each(Via::pools(ALL), async |via| {
        let (store, db) = counting(via).await;
        db.insert(1).await.unwrap();
        assert_eq!(store.committed(), [1, 101]);
        db.insert(1).await.unwrap_err();
        assert_eq!(store.committed().iter().filter(|&&id| id < 100).count(), 1);
        via.scope(Scope::new(Mode::Never), db.insert(2))
            .await
            .unwrap();
        assert!(store.has(2) && store.has(103));
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_statement_whose_own_transaction_cannot_commit_never_passes_for_done() {
    each(Via::drivers(&[Postgres]), async |via| {
        let (store, db) = counting(via).await;
        store.at_commit("RAISE 'not today'");
        let ended = std::panic::AssertUnwindSafe(db.insert(1))
            .catch_unwind()
            .await;
        let message = match ended {
            Ok(outcome) => format!("{:?}", outcome.unwrap_err()),
            Err(panic) => *panic.downcast().unwrap(),
        };
        assert!(message.contains("not today"), "{message}");
        assert!(store.committed().is_empty());
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn its_error_reaches_the_caller_and_dooms_the_whole_transaction() {
    each(Via::drivers(ALL), async |via| {
        let store = Store::new(via.engine);
        let plain = Handle::open(via, &store.url, 2).await;
        let db = plain.on_begin(|| "DELETE FROM missing".into());
        let outcome = via.transaction(async {
            plain.insert(1).await?;
            let error = via
                .scope(Scope::new(Mode::Nested), db.insert(2))
                .await
                .unwrap_err();
            assert!(format!("{error:?}").contains("missing"), "{error:?}");
            Ok(())
        });
        assert_kind(&outcome.await, ErrorKind::Aborted);
        db.insert(3).await.unwrap_err();
        assert!(store.committed().is_empty());
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn hooks_stack_in_order_and_a_handle_that_extends_the_last_runs_only_its_own() {
    each(Via::drivers(ALL), async |via| {
        let (store, first) = counting(via).await;
        let second = first.on_begin(|| "UPDATE item SET id = id + 100 WHERE id > 100".into());
        let outcome = via.transaction(async {
            first.insert(1).await?;
            second.insert(2).await?;
            second.insert(3).await
        });
        outcome.await.unwrap();
        assert_eq!(store.committed(), [1, 2, 3, 201]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn statements_side_by_side_wait_for_one_run_even_if_the_first_is_stalled() {
    each(asynchronous(), async |via| {
        let (store, db) = counting(via).await;
        let count = || db.value("SELECT count(*) FROM item");
        let joined = via.transaction(try_join(count(), count())).await;
        assert_eq!(joined.unwrap(), ("1".to_owned(), "1".to_owned()));

        let outcome = via.transaction(async {
            let mut stalled = Box::pin(maybe_done(db.insert(1)));
            // On a busy machine the answers may all be there at once.
            let _ = futures::poll!(&mut stalled);
            db.insert(2).await?;
            (&mut stalled).await;
            stalled.as_mut().take_output().unwrap()
        });
        outcome.await.unwrap();
        assert_eq!(store.committed(), [1, 2, 101, 102]);
    });
}

#[test]
fn each_retry_runs_it_and_it_may_use_its_own_handle() {
    #[txn_core::transactional(retry = 2)]
    async fn conflict_once(db: &txn_sqlx::Db<sqlx::Sqlite>, runs: &AtomicI64) -> sqlx::Result<()> {
        sqlx::raw_sql("SELECT 1").execute(db).await?;
        if runs.load(Ordering::SeqCst) == 1 {
            let conflict = txn_core::Error::new(ErrorKind::Conflict, "try again");
            txn_core::Transaction::current().unwrap().abort(conflict);
        }
        Ok(())
    }

    each(Via::these(&[Adapter::Sqlx], &[Sqlite]), async |_| {
        let runs = Arc::new(AtomicI64::new(0));
        let counter = Arc::clone(&runs);
        let db = txn_sqlx::Db::<sqlx::Sqlite>::connect_lazy("sqlite::memory:").unwrap();
        let db = db.on_begin(move |_| {
            counter.fetch_add(1, Ordering::SeqCst);
            async {
                let own = txn_sqlx::Db::<sqlx::Sqlite>::current()?;
                sqlx::raw_sql("SELECT 2").execute(&own).await.map(drop)
            }
        });
        db.with_default_async(conflict_once(&db, &runs))
            .await
            .unwrap();
        assert_eq!(runs.load(Ordering::SeqCst), 2);

        let refusal = db.connection().await.unwrap_err();
        assert!(
            refusal.to_string().contains("only in a transaction"),
            "{refusal}"
        );
        let refusal = sqlx::raw_sql("SELECT 1")
            .execute(&db.strict())
            .await
            .unwrap_err();
        assert_eq!(
            txn_core::Error::find(&refusal).unwrap().kind(),
            ErrorKind::NoTransaction
        );
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn sea_orm_has_hooks_and_sandboxed_handles_too() {
    each(Via::these(&[Adapter::Sqlx], &[Postgres]), async |_| {
        let store = Store::new(Postgres);
        let plain = txn_sea_orm::Db::connect(&store.url).await.unwrap();
        let db = plain.on_begin(|db| async move {
            db.execute_unprepared("SET LOCAL app.n = 7").await.map(drop)
        });
        let insert = "INSERT INTO item VALUES (current_setting('app.n')::int)";
        sandbox_async(async {
            let db = db.sandboxed();
            let task = tokio::spawn(async move { db.execute_unprepared(insert).await });
            task.await.unwrap().unwrap();
        })
        .await;
        assert!(store.committed().is_empty());
        db.unsandboxed().execute_unprepared(insert).await.unwrap();
        assert_eq!(store.committed(), [7]);

        let failing = plain
            .unsandboxed()
            .on_begin(|_| async { Err(DbErr::Custom("no tenant".into())) });
        let error = failing
            .execute_unprepared("DELETE FROM item")
            .await
            .unwrap_err();
        assert_eq!(error, DbErr::Custom("no tenant".into()));
        assert_eq!(store.committed(), [7]);
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_hook_that_was_dropped_and_then_undone_with_a_nested_scope_runs_again() {
    each(Via::these(&[Adapter::Sqlx], &[Postgres]), async |via| {
        let store = Store::new(Postgres);
        let db = Handle::open(via, &store.url, 1).await;
        let db = db.on_begin(|| "SET LOCAL app.tenant = 'ada'; SELECT pg_sleep(0.2)".into());
        let outcome = via.transaction(async {
            assert!(db.insert(1).now_or_never().is_none());
            let undone = async { db.insert(2).await.and(give_up()) };
            via.scope(Scope::new(Mode::Nested), undone)
                .await
                .unwrap_err();
            db.value("current_setting('app.tenant', true)").await
        });
        assert_eq!(outcome.await.unwrap(), "ada");
    });
}

#[test]
fn a_replicas_own_hooks_run_in_read_only_transactions() {
    each(Via::these(&[Adapter::Sqlx], &[Sqlite]), async |via| {
        let open = || txn_sqlx::Db::<sqlx::Sqlite>::connect_lazy("sqlite::memory:").unwrap();
        let replica = open().on_begin(|_| async { Err(sqlx::Error::RowNotFound) });
        let db = Handle::from(open().with_replica(&replica));
        via.transaction(db.run("SELECT 1")).await.unwrap();
        let read = via.scope(Scope::default().read_only(), db.run("SELECT 1"));
        assert!(read.await.unwrap_err().to_string().contains("no rows"));
    });
}

#[test]
#[cfg(feature = "diesel-servers")]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_lone_guard_never_reports_success_for_work_that_it_drops() {
    use diesel::connection::{Connection, InstrumentationEvent, SimpleConnection};

    let store = Store::new(MariaDb);
    let db = txn_diesel::Db::<diesel::MysqlConnection>::open(&store.url).unwrap();
    let db = db.on_begin(|_| Ok(()));
    store.admin.run("BEGIN; INSERT INTO item VALUES (1)");
    let mut guard = db.connection().unwrap();
    (guard.batch_execute("SELECT id FROM item FOR UPDATE NOWAIT")).unwrap_err();
    store.admin.run("ROLLBACK");
    guard
        .batch_execute("INSERT INTO item VALUES (2)")
        .unwrap_err();
    drop(guard);

    let mut guard = db.connection().unwrap();
    guard.batch_execute("INSERT INTO item VALUES (3)").unwrap();
    (*guard).set_instrumentation(|_: InstrumentationEvent<'_>| {});
    let dropped = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(guard)));
    assert!(dropped.is_err() && store.committed().is_empty());
}
