//! Usage: outbox-soak KILLS [SEED]
//!
//! Kills that many workers in each layout. It starts its own servers.

use std::env;

use txn_core::BoxError;
use txn_outbox_tests::soak;
use txn_outbox_tests::worker::Job;

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<(), BoxError> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let (kills, seed) = match &arguments[..] {
        [work, job @ ..] if work == "work" => return Job::parse(job)?.work().await,
        [kills] => (kills.parse()?, 1),
        [kills, seed] => (kills.parse()?, seed.parse()?),
        _ => return Err("usage: outbox-soak KILLS [SEED]".into()),
    };
    let mut faults = 0;
    for (layout, seed) in soak::LAYOUTS.into_iter().zip(seed..) {
        let counts = soak::run(&env::current_exe()?, layout, kills, seed).await;
        println!("{layout:?}: {counts:?}");
        faults += counts.faults.len();
    }
    match faults {
        0 => Ok(()),
        _ => Err(format!("{faults} faults").into()),
    }
}
