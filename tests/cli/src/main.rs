//! The program `txn`, or with `worker` first the application that it looks after. A test can name only
//! the programs of its own package.

fn main() -> std::process::ExitCode {
    match std::env::args().nth(1).as_deref() {
        Some("worker") => txn_crash_tests::worker::run(std::env::args().skip(2)),
        _ => txn_cli::main(),
    }
}
