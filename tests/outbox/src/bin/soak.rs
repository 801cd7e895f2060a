//! Usage: outbox-soak KILLS [SEED [EARLIER]]
//!
//! Kills that many workers in each layout. It starts its own servers. `EARLIER` is this program as an
//! earlier release built it, whose senders and relays then share the tables.

use std::env;
use std::path::Path;

use txn_core::BoxError;
use txn_outbox_tests::soak;
use txn_outbox_tests::worker::Job;

fn main() -> Result<(), BoxError> {
    let runtime = || {
        tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
    };
    let arguments = Vec::from_iter(env::args().skip(1));
    let (kills, seed, earlier) = match &arguments[..] {
        [work, job @ ..] if work == "work" => return runtime()?.block_on(Job::parse(job)?.work()),
        [kills] => (kills.parse()?, 1, &[][..]),
        [kills, seed, earlier @ ..] => (kills.parse()?, seed.parse()?, earlier),
        _ => return Err("usage: outbox-soak KILLS [SEED [EARLIER]]".into()),
    };
    let own = env::current_exe()?;
    let programs = Vec::from_iter([&*own].into_iter().chain(earlier.iter().map(Path::new)));
    // An earlier release keeps its accounts beside the outbox.
    let layouts = Vec::from_iter(
        (soak::LAYOUTS.into_iter().zip(seed..)).filter(|it| earlier.is_empty() || !it.0.2),
    );
    let run = |&(layout, seed): &(soak::Layout, u64)| {
        let counts = runtime()
            .unwrap()
            .block_on(soak::run(&programs, layout, kills, seed));
        println!("{layout:?}: {counts:?}");
        counts.faults.len()
    };
    // Each spends much of its time waiting.
    let together = |layouts: &[_]| {
        std::thread::scope(|threads| {
            let runs = Vec::from_iter(layouts.iter().map(|it| threads.spawn(|| run(it))));
            runs.into_iter().map(|it| it.join().unwrap()).sum::<usize>()
        })
    };
    match layouts.chunks(4).map(together).sum() {
        0_usize => Ok(()),
        faults => Err(format!("{faults} faults").into()),
    }
}
