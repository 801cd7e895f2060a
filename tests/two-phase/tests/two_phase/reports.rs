//! What is written to standard error. Each test runs its body in a child process to read that.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{env, thread};

use txn_core::observer::{Event, Observer, add_observer};
use txn_test_servers::{Kind, Server};

use crate::support::Engine::{MariaDb, Sqlite};
use crate::support::{Handle, Plain, World, builder, eventually, fresh_id, watched};

const CHILD: &str = "TXN_TEST_IS_CHILD";

fn assert_reported_once(texts: &[&str], body: impl AsyncFnOnce() + Send + 'static) {
    if env::var_os(CHILD).is_some() {
        return watched(body);
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args([
        "--exact",
        "--include-ignored",
        "--nocapture",
        thread::current().name().unwrap(),
    ]);
    let output = child.env(CHILD, "1").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let errors = String::from_utf8(output.stderr).unwrap();
    for text in texts {
        assert_eq!(errors.matches(text).count(), 1, "{text}: {errors}");
    }
}

struct Passes(Arc<AtomicUsize>);

impl Observer for Passes {
    fn event(&self, event: &Event<'_>) {
        if matches!(event, Event::RecoveryPass { .. }) {
            self.0.fetch_add(1, Ordering::SeqCst);
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_lasting_problem_is_reported_once_and_not_at_every_pass() {
    assert_reported_once(&["unknown format", "restart the server"], async || {
        let often = Duration::from_millis(10);
        let world = World::with(&[Sqlite, MariaDb], |it| it.recovery_interval(often)).await;
        let mut hidden = Plain::open(&world.stores[1].url);
        hidden.run("BEGIN;INSERT INTO txn_decision VALUES ('marker.1', '', 0, 0, '')");
        world.stores[0].decide("shop", &fresh_id(), "b=1");
        world.stores[0].decide("shop", &fresh_id(), "gone");

        let passes = Arc::new(AtomicUsize::new(0));
        add_observer(Passes(passes.clone()));
        eventually("passes have run", || passes.load(Ordering::SeqCst) >= 3);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn start_warns_of_a_mariadb_that_does_not_sync_every_commit() {
    assert_reported_once(&["set `innodb_flush_log_at_trx_commit = 1`"], async || {
        let server = Server::start_with(Kind::MySql, &[("sync_binlog", "1")]);
        for setting in [1, 2] {
            Plain::open(&server.url()).run(&format!(
                "SET GLOBAL innodb_flush_log_at_trx_commit = {setting}"
            ));
            let db = Handle::at(MariaDb, &server.url(), 1);
            drop(builder(&[db]).start().await.unwrap());
        }
    });
}
