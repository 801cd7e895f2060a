//! The program `txn`.

fn main() -> std::process::ExitCode {
    txn_cli::main()
}
