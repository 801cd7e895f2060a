//! A sandboxed test whose work runs on a framework's own threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;

use txn_core::testing::{Sandbox, sandbox};
use txn_core::{Isolation, Mode, Scope};

use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::*;

const WORKERS: [&str; 3] = ["actix-rt|system:0|arbiter:0", "worker", "app::worker"];

fn on_thread<T: Send>(name: &str, work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|threads| {
        let builder = thread::Builder::new().name(name.to_owned());
        builder.spawn_scoped(threads, work).unwrap().join().unwrap()
    })
}

/// Runs a test on a thread that no runtime has entered. Gives the message that it fails with.
fn run_test(test: impl FnOnce() + Send) -> Result<(), String> {
    let ended = on_thread("test", || catch_unwind(AssertUnwindSafe(|| sandbox(test))));
    ended.map_err(|panic| *panic.downcast().unwrap())
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_worker_is_refused_unless_the_handle_is_sandboxed() {
    let engines = [Postgres, MariaDb, Sqlite];
    each_with(Via::drivers(&engines), &WORKERS, async |via, worker| {
        let store = Store::new(via.engine);
        let open = || via.block_on(Handle::open(via, &store.url, 2));
        let insert =
            |db: &Handle| on_thread(worker, || via.block_on(via.transaction(db.insert(1))));

        let failure = run_test(|| drop(insert(&open()).unwrap_err())).unwrap_err();
        assert!(failure.contains("`db.sandboxed()`"), "{failure}");

        let escaped = Mutex::new(None);
        run_test(|| {
            let db = open();
            insert(&db.sandboxed()).unwrap();
            assert_eq!(
                via.block_on(db.value("SELECT count(*) FROM item")).unwrap(),
                "1"
            );
            *escaped.lock().unwrap() = Some(db.sandboxed());
        })
        .unwrap();
        let late = insert(&escaped.into_inner().unwrap().unwrap()).unwrap_err();
        assert!(late.to_string().contains("is over"), "{late}");
        assert!(store.committed().is_empty());
    });
}

#[test]
fn another_test_may_use_a_handle_that_a_sandboxed_one_opened_if_it_says_so() {
    let (via, store) = (
        Via::these(&[Adapter::Diesel], &[Sqlite])[0],
        Store::new(Sqlite),
    );
    let mut shared = None;
    run_test(|| shared = Some(via.block_on(Handle::open(via, &store.url, 1)))).unwrap();
    assert!(Sandbox::current().is_none());
    let shared = shared.unwrap();
    run_test(|| via.block_on(shared.insert(3)).unwrap()).unwrap();
    via.block_on(shared.insert(2)).unwrap_err();
    via.block_on(shared.unsandboxed().insert(1)).unwrap();
    assert_eq!(store.committed(), [1]);
}

#[test]
#[should_panic(expected = "outside a sandbox")]
fn sandboxed_is_only_for_tests() {
    let via = Via::these(&[Adapter::Diesel], &[Sqlite])[0];
    via.block_on(Handle::open(via, ":memory:", 1)).sandboxed();
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn temporary_tables_do_not_count_as_writes_and_real_ones_still_do() {
    each(Via::drivers(&[MariaDb]), async |via| {
        let store = Store::new(MariaDb);
        let db = Handle::open(via, &store.url, 2).await;
        let committed = |mode| Scope::new(mode).isolation(Isolation::ReadCommitted);
        let caller_then_callee = |write: &'static str| {
            let test = via.scope(committed(Mode::Required), async {
                db.run("CREATE TEMPORARY TABLE draft AS SELECT 1 AS id")
                    .await?;
                db.run(write).await?;
                let read = db.run("SELECT id % 2, count(*) FROM item GROUP BY 1");
                via.scope(committed(Mode::RequiresNew).read_only(), read)
                    .await
            });
            Box::pin(test)
        };
        let run = |write| run_test(|| via.block_on(caller_then_callee(write)).unwrap());
        for write in [
            "INSERT INTO draft VALUES (2)",
            "UPDATE `draft` SET id = 3",
            "DELETE FROM draft",
        ] {
            run(write).unwrap();
        }
        let failure = run("INSERT INTO item SELECT id FROM draft").unwrap_err();
        assert!(failure.contains("uncommitted writes"), "{failure}");
    });
}
