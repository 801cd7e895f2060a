//! How to set up and run PostgreSQL.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::process::Command;
use std::{env, path};

use super::programs;
use super::sandbox::Sandbox;

const DEFAULTS: &[(&str, &str)] = &[
    ("max_connections", "400"),
    ("max_prepared_transactions", "200"),
    ("fsync", "off"),
    ("shared_buffers", "32MB"),
    // So that a standby can catch up after a restart.
    ("wal_keep_size", "64MB"),
    ("wal_retrieve_retry_interval", "100ms"),
    // In the data directory, where a crash leaks nothing.
    ("dynamic_shared_memory_type", "mmap"),
];

pub(super) fn install(sandbox: &mut Sandbox, settings: &[(&str, &str)]) {
    sandbox.run(
        program("initdb")
            .args(["--username=postgres", "--auth=trust", "--no-sync"])
            .args(["--locale=C", "--encoding=UTF8", "--pgdata=data"]),
    );
    // Not on the command line, which would outrank ALTER SYSTEM and not reach a standby.
    let path = sandbox.data().join("postgresql.conf");
    let mut file = OpenOptions::new().append(true).open(path).unwrap();
    for (name, value) in DEFAULTS.iter().chain(settings) {
        let value = value.replace('\\', r"\\").replace('\'', "''");
        writeln!(file, "{name} = '{value}'").unwrap();
    }
}

pub(super) fn install_certificate(sandbox: &mut Sandbox) -> Vec<u8> {
    for arguments in [
        "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
         -keyout data/server.key -out data/server.crt",
        "x509 -in data/server.crt -outform DER -out server.der",
    ] {
        sandbox.run(Command::new("openssl").args(arguments.split(' ')));
    }
    fs::read(sandbox.directory().join("server.der")).expect("openssl should have written it")
}

pub(super) fn install_standby(sandbox: &mut Sandbox, primary_url: &str) {
    sandbox.run(
        program("pg_basebackup")
            .args(["--write-recovery-conf", "--checkpoint=fast", "--no-sync"])
            .args(["--pgdata=data", "--dbname", primary_url]),
    );
}

pub(super) fn server(sandbox: &Sandbox, port: u16) -> Command {
    let mut command = program("postgres");
    command
        .args(["-h", "127.0.0.1", "-p", &port.to_string()])
        .args(["-c", "unix_socket_directories=", "-D"])
        .arg(sandbox.data());
    command
}

/// Asks the lock file, as `pg_ctl` does: whatever answers on the port may be a stranger.
pub(super) fn is_ready(sandbox: &Sandbox, process: u32) -> bool {
    let lock = fs::read_to_string(sandbox.data().join("postmaster.pid")).unwrap_or_default();
    let lines: Vec<_> = lock.lines().map(str::trim).collect();
    lines.get(7) == Some(&"ready") && lines[0] == process.to_string()
}

pub(super) fn is_streaming(sandbox: &Sandbox) -> bool {
    sandbox.log().contains("started streaming WAL")
}

/// All from one directory, so that their versions match.
fn program(name: &str) -> Command {
    Command::new(
        match env::var_os("TXN_POSTGRES_BIN").filter(|directory| !directory.is_empty()) {
            Some(directory) => path::absolute(directory).unwrap().join(name),
            None => programs::find("initdb").with_file_name(name),
        },
    )
}
