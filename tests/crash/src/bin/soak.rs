//! `soak FAULTS [SEED [KIND]...]` starts servers, harms them and their clients at random while
//! money moves, and checks every answer against the data.

use std::process::ExitCode;

#[cfg(unix)]
fn main() -> ExitCode {
    use std::time::Instant;
    use std::{env, fs};

    use txn_crash_tests::soak::{Fault, Soak};

    let arguments: Vec<_> = env::args().skip(1).collect();
    if arguments.first().is_some_and(|it| it == "worker") {
        txn_crash_tests::worker::run(arguments.into_iter().skip(1));
    }
    let faults = arguments.first().and_then(|it| it.parse().ok());
    let seed = match arguments.get(1) {
        Some(seed) => seed.parse().ok(),
        None => Some(fastrand::u32(..).into()),
    };
    let kinds: Option<Vec<_>> = arguments
        .iter()
        .skip(2)
        .map(|it| Fault::named(it))
        .collect();
    let (Some(faults @ 1..), Some(seed), Some(kinds)) = (faults, seed, kinds) else {
        eprintln!(
            "usage: soak FAULTS [SEED [KIND]...]\nkinds: {:?}",
            Fault::ALL
        );
        return ExitCode::from(2);
    };

    println!("seed {seed}");
    let (began, program) = (Instant::now(), env::current_exe().unwrap());
    let soak = Soak {
        program: program.to_str().unwrap(),
        faults,
        kinds: if kinds.is_empty() {
            Fault::USUAL
        } else {
            &kinds
        },
        seed,
    };
    let report = soak.run(|it| eprintln!("{} faults in {:.0?}", it.faults.len(), began.elapsed()));
    print!("{report}");
    if report.violations.is_empty() {
        return ExitCode::SUCCESS;
    }
    let (_, path) = tempfile::NamedTempFile::with_prefix("txn-soak-")
        .unwrap()
        .keep()
        .unwrap();
    fs::write(&path, report.transcript.join("\n")).unwrap();
    println!(
        "what the last round's processes said is in {}",
        path.display()
    );
    ExitCode::FAILURE
}

#[cfg(not(unix))]
fn main() -> ExitCode {
    eprintln!("starting servers needs a Unix system");
    ExitCode::FAILURE
}
