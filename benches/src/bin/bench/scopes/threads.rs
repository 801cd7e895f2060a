//! Whether roots on different threads get in each other's way.

use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::Instant;

use txn_benches::{Work, calls};

use super::calls_in_a_sample;
use crate::options::Options;
use crate::samples::{Pairs, Party};
use crate::table::{Row, Table, Target};

pub fn run(options: &Options, table: &mut Table) {
    let target = Some(Target::AtLeast(1.8));
    // The plain call shows what the machine itself gains from a second thread.
    for (work, target) in [
        (calls::PLAIN, None),
        (calls::SYNC_ROOT, target),
        (calls::ASYNC_ROOT, target),
    ] {
        let name = format!("{}, 2 threads", work.name);
        if options.wants(&name) {
            let calls = 2 * calls_in_a_sample(work);
            let pairs = Pairs::take(options.time(3.0), |party| {
                let threads = if party == Party::Ours { 2 } else { 1 };
                rate(work, calls, threads) / 1e6
            });
            table.add(Row::of_pairs(name, &pairs, " M/s", target));
        }
    }
}

/// Calls a second, from the first thread's start to the last one's end.
fn rate(work: Work, calls: usize, threads: usize) -> f64 {
    let (ready, started) = (Barrier::new(threads), OnceLock::new());
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                (work.run)(calls, &mut |measured| {
                    ready.wait();
                    started.get_or_init(Instant::now);
                    measured();
                });
            });
        }
    });
    (threads * calls) as f64 / started.get().unwrap().elapsed().as_secs_f64()
}
