//! Deleting expired keys, in the background of the calls that store new ones.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use txn_core::adapter::{report, sleep};
use txn_core::{Error, after_commit};
use txn_sql::library::Runtime;

use crate::table::{SWEPT_AT_ONCE, Table};

const INTERVAL: Duration = Duration::from_secs(60);
/// After each batch it rests this many times as long, so that callers seldom meet it.
const REST_FACTOR: u32 = 4;

/// For each table that is known, when its last sweep ended, or `None` during one.
static SWEPT: Mutex<BTreeMap<String, Option<Instant>>> = Mutex::new(BTreeMap::new());

/// Sweeps once the caller has committed, unless that was done lately. `place` names the table.
pub(crate) fn sweep_if_due(table: Table, place: &str, keep_for: Duration) {
    let is_due = move |last: Option<&Option<Instant>>| {
        last.is_none_or(|it| it.is_some_and(|it| it.elapsed() >= INTERVAL.min(keep_for)))
    };
    // A test would lock those rows until it ends.
    if !is_due(SWEPT.lock().get(place)) || table.0.database.sandbox().is_some() {
        return;
    }
    let (place, runtime) = (
        place.to_owned(),
        Runtime::current(table.0.database.is_blocking()),
    );
    after_commit(move || {
        let mut swept = SWEPT.lock();
        if is_due(swept.get(&place)) {
            swept.insert(place.clone(), None);
            drop(swept);
            runtime.spawn(Sweep(place).run(table));
        }
    });
}

struct Sweep(String);

impl Sweep {
    async fn run(self, table: Table) {
        loop {
            let started = Instant::now();
            match table.sweep().await {
                Ok(SWEPT_AT_ONCE) => sleep(started.elapsed() * REST_FACTOR).await,
                Err(cause) if !cause.is_retryable() => {
                    return report(&Error::with_cause(
                        cause.kind(),
                        "expired keys could not be deleted",
                        cause,
                    ));
                }
                _ => return,
            }
        }
    }
}

/// Also reached if its runtime ends first.
impl Drop for Sweep {
    fn drop(&mut self) {
        SWEPT
            .lock()
            .insert(std::mem::take(&mut self.0), Some(Instant::now()));
    }
}
