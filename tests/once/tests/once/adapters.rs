//! The same calls through every adapter, from sync code, and over two databases.

use std::cell::Cell;

use txn_core::{BoxError, Coordinator, Error, ErrorKind, Scope, Transaction, transactional};
use txn_once::Keys;
use txn_outbox_tests::{Driver, Store};
use txn_sql::Dialect;
use txn_test_servers::unique_name;

use crate::support::World;
use crate::{calls, expiry};

async fn through_each_other_adapter(dialect: Dialect) {
    for driver in Driver::all_for(dialect).into_iter().skip(1) {
        println!("through {driver:?}");
        let store = Store::create(dialect).await;
        let db = driver.open(&store.url, 6).await;
        let world = World::on(store, db).await;
        macro_rules! each {
            ($($case:path),*) => {$(
                Box::pin($case(&world)).await;
                world.clear().await;
            )*};
        }
        each!(
            calls::a_repeat_gets_the_first_value,
            calls::a_failure_a_panic_and_a_callers_rollback_store_nothing,
            calls::it_works_in_joined_and_nested_functions,
            expiry::an_expired_key_runs_again_and_others_are_deleted,
            calls::a_sandbox_keeps_its_keys_to_itself
        );
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn every_adapter_on_postgres() {
    through_each_other_adapter(Dialect::Postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MariaDB; run scripts/test"]
async fn every_adapter_on_mysql() {
    through_each_other_adapter(Dialect::MySql).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_adapter_on_sqlite() {
    through_each_other_adapter(Dialect::Sqlite).await;
}

#[transactional(retry = 1, once = keys.of(&key))]
fn count(keys: &Keys, key: String, runs: &Cell<u32>) -> Result<u32, Error> {
    runs.set(runs.get() + 1);
    if runs.get() == 1 {
        Transaction::require()?.abort(Error::new(ErrorKind::Conflict, key));
    }
    Ok(runs.get())
}

#[test]
fn sync_code_needs_no_runtime() -> Result<(), BoxError> {
    let (db, runs) = (txn_rusqlite::Db::open(":memory:")?, Cell::new(0));
    let keys = Keys::new("counts", &db);
    keys.create_tables().wait()?;
    assert_eq!(
        (
            count(&keys, "a".into(), &runs)?,
            count(&keys, "a".into(), &runs)?
        ),
        (2, 2)
    );
    assert_eq!(
        Scope::default()
            .once(keys.of("a"))
            .run(|| Ok::<_, Error>(9))?,
        2
    );
    assert_eq!(runs.get(), 2);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn the_key_commits_with_work_in_a_second_database() {
    use Dialect::{MySql, Postgres, Sqlite};
    for (home, away) in [
        (Postgres, MySql),
        (MySql, Postgres),
        (Sqlite, MySql),
        (Postgres, Sqlite),
    ] {
        let world = World::new(Store::create(home).await).await;
        let other = World::new(Store::create(away).await).await;
        let coordinator = Coordinator::builder(unique_name("once"))
            .resource("keys", &*world.db.recoverable)
            .resource("other", &*other.db.recoverable);
        let coordinator = coordinator.start().await.unwrap();
        let call = || Scope::default().once(world.keys.of("a"));
        let failing = async {
            other
                .apply(1)
                .await
                .and(other.db.run("nonsense").await)
                .map(|()| 1)
        };
        call().run_async(failing).await.unwrap_err();
        for n in [2, 3] {
            assert_eq!(call().run_async(other.apply(n)).await.unwrap(), 2);
        }
        assert_eq!(
            (world.seen().await, other.seen().await),
            ((vec![], 1), (vec![2], 0))
        );
        drop(coordinator);
        world.store.destroy().await;
        other.store.destroy().await;
    }
}
