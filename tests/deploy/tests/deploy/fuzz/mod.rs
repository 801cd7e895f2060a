//! Random scripts, with txn's answer compared to what the server did.
//!
//! `TXN_FUZZ_SEED` and `TXN_FUZZ_COUNT` choose other and more scripts. The count is for each driver
//! on each database, and a script depends only on the seed and its number.

mod quoting;
mod script;
mod trial;

use std::{env, thread};

use self::trial::{Bench, Tally};
use crate::support::Engine::{MariaDb, Postgres, Sqlite};
use crate::support::*;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect(name))
}

async fn try_scripts(via: Via, has_xa: bool) -> Tally {
    let (seed, count) = (setting("TXN_FUZZ_SEED", 1), setting("TXN_FUZZ_COUNT", 400));
    let mut bench = Bench::new(via, has_xa).await;
    for number in 0..count {
        bench.try_script(seed, number).await;
    }
    bench.finish()
}

/// With no limit on the whole, which a long run would meet. Each script has its own.
fn fuzz(engine: Engine, has_xa: bool) {
    let start = |via: Via| {
        (
            via,
            thread::spawn(move || via.block_on(try_scripts(via, has_xa))),
        )
    };
    let running: Vec<_> = Via::drivers(&[engine]).into_iter().map(start).collect();
    let tallies = running
        .into_iter()
        .map(|(via, it)| (via, it.join().unwrap()));
    let tallies: Vec<_> = tallies
        .inspect(|(via, it)| println!("{via:?}: {it}"))
        .collect();
    for (via, tally) in tallies {
        assert!(tally.faults.is_empty(), "{via:?} broke the promise");
        // A run that lacked either sort of script, or a reader that refused all, would prove nothing.
        assert!(tally.ending > 0 && tally.harmless > 0, "{via:?}");
        assert!(
            tally.refused.len() * 10 <= tally.harmless,
            "{via:?} refuses harmless scripts"
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn no_script_gets_a_false_answer_on_postgres() {
    fuzz(Postgres, true);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn no_script_gets_a_false_answer_on_mariadb() {
    fuzz(MariaDb, true);
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn no_script_gets_a_false_answer_on_mariadb_without_xa() {
    fuzz(MariaDb, false);
}

#[test]
fn no_script_gets_a_false_answer_on_sqlite() {
    fuzz(Sqlite, true);
}
