//! How to set up and run MariaDB.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::process::Command;

use super::programs;
use super::sandbox::Sandbox;

const DEFAULTS: &[(&str, &str)] = &[
    ("max_connections", "400"),
    ("character_set_server", "utf8mb4"),
    ("skip_name_resolve", "ON"),
    // Written at each commit but not synced, which is enough to survive a kill.
    ("innodb_flush_log_at_trx_commit", "2"),
    ("debug_no_sync", "ON"),
    ("innodb_buffer_pool_size", "32M"),
    ("innodb_log_file_size", "16M"),
    ("aria_pagecache_buffer_size", "4M"),
    ("key_buffer_size", "1M"),
    // Many servers at once would use up the kernel's contexts.
    ("innodb_use_native_aio", "OFF"),
];

pub(super) const GALERA: &[(&str, &str)] = &[
    ("wsrep_on", "ON"),
    // No peers: the node founds a cluster of its own.
    ("wsrep_cluster_address", "gcomm://"),
    ("wsrep_node_address", "127.0.0.1"),
    (
        "wsrep_provider_options",
        "gmcast.listen_addr=tcp://127.0.0.1:0;gcache.size=16M",
    ),
    ("binlog_format", "ROW"),
    ("innodb_autoinc_lock_mode", "2"),
];

pub(super) fn install(sandbox: &mut Sandbox, settings: &[(&str, &str)]) {
    // The caller's settings come afterwards, as some (read_only) would stop the installation.
    let mut file = option_file(sandbox);
    append(&mut file, DEFAULTS);
    sandbox.run(
        in_sandbox(&programs::find("mariadb-install-db"), sandbox)
            .args(["--auth-root-authentication-method=normal", "--skip-test-db"]),
    );
    append(&mut file, settings);

    // A database is a directory. The installer's own `test` comes with anonymous users.
    let database = sandbox.data().join("test");
    fs::create_dir(&database).unwrap();
    sandbox.hand_over(&database);
}

pub(super) fn program(sandbox: &Sandbox) -> Command {
    in_sandbox(&programs::find("mariadbd"), sandbox)
}

/// What follows serves MySQL too.
pub(super) fn listening(mut command: Command, port: u16) -> Command {
    // A relative socket path cannot exceed the system's short limit.
    command
        .args(["--bind-address=127.0.0.1", "--socket=./socket"])
        .arg(format!("--port={port}"));
    command
}

/// Asks the log: whatever answers on the port may be a stranger.
pub(super) fn is_ready(sandbox: &Sandbox) -> bool {
    sandbox.log().contains("ready for connections")
}

pub(super) fn option_file(sandbox: &Sandbox) -> File {
    let path = sandbox.directory().join("my.cnf");
    let mut file = File::create(&path).unwrap();
    sandbox.hand_over(&path);
    writeln!(file, "[mysqld]").unwrap();
    file
}

pub(super) fn append(file: &mut File, settings: &[(&str, &str)]) {
    for (name, value) in settings {
        writeln!(file, "{name} = \"{value}\"").unwrap();
    }
}

pub(super) fn in_sandbox(program: &Path, sandbox: &Sandbox) -> Command {
    let mut command = Command::new(program);
    command
        .arg(format!(
            "--defaults-file={}/my.cnf",
            sandbox.directory().display()
        ))
        .arg(format!("--datadir={}", sandbox.data().display()));
    command
}
