//! A failure to cancel that repeats is reported once.

use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use txn_core::Scope;

use crate::support::*;

const CASE: &str = "TXN_DEPLOY_REPORTS_CASE";
const TEST: &str = "reports::a_repeated_failure_to_cancel_is_reported_once";
const CALLERS: u32 = 3;

/// Stops several long statements on a pool that has used up its login's connections.
async fn fail_to_cancel(via: Via) {
    let store = Store::new(via.engine);
    store.limit_connections(CALLERS);
    let db = Handle::open(via, &store.url, CALLERS).await;
    let (sleep, limit) = (via.engine.sleep(4.0), Duration::from_secs(2));
    let all_connected = std::sync::Barrier::new(CALLERS as usize);
    let body = async || {
        db.run("SELECT 1").await?;
        all_connected.wait();
        db.run(&sleep).await
    };
    // The server knows nothing of a dropped future's deadline, so only a cancel could help.
    let is_stopped = async || match via.is_blocking() {
        true => via
            .scope(Scope::default().timeout(limit), body())
            .await
            .is_err(),
        false => tokio::time::timeout(limit, via.transaction(body()))
            .await
            .is_err(),
    };
    thread::scope(|threads| {
        for _ in 0..CALLERS {
            threads.spawn(|| assert!(via.block_on(is_stopped())));
        }
    });
    pause(2500);
}

/// Reports belong to a process, so each case runs in one of its own.
#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_repeated_failure_to_cancel_is_reported_once() {
    let mut vias = Via::drivers(Engine::SERVERS);
    if let Ok(case) = env::var(CASE) {
        vias.retain(|via| format!("{via:?}") == case);
        return each(vias, fail_to_cancel);
    }
    each(vias, async |via| {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", TEST, "--include-ignored", "--nocapture"]);
        let output = command.env(CASE, format!("{via:?}")).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(
            String::from_utf8_lossy(&output.stdout).contains("1 passed"),
            "{errors}"
        );

        let reports = errors
            .lines()
            .filter(|line| line.starts_with("txn: "))
            .count();
        // The server may enforce a timeout before any cancel has failed, and PostgreSQL needs none
        // to stop the statement of a closed connection.
        let must_cancel = !via.is_blocking() && via.engine == Engine::MariaDb;
        let expected = usize::from(must_cancel)..=1;
        assert!(
            expected.contains(&reports),
            "{reports} reports:\n{errors:.1500}"
        );
    });
}
