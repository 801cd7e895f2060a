//! How to set up and run MySQL itself.

use std::fs::{self, File};
use std::process::Command;
use std::{env, path};

use super::mariadb::{append, option_file};
use super::sandbox::Sandbox;

const DEFAULTS: &[(&str, &str)] = &[
    ("max_connections", "400"),
    ("mysqlx", "OFF"),
    // Written at each commit but not synced, which is enough to survive a kill.
    ("innodb_flush_log_at_trx_commit", "2"),
    ("sync_binlog", "0"),
    ("innodb_flush_method", "nosync"),
    ("innodb_doublewrite", "OFF"),
    ("innodb_buffer_pool_size", "32M"),
    ("innodb_redo_log_capacity", "16M"),
    ("innodb_use_native_aio", "OFF"),
    // They spin while they wait, on cores that the tests need.
    ("innodb_log_writer_threads", "OFF"),
    // The binary log is on by default, and some tests create functions that write.
    ("log_bin_trust_function_creators", "ON"),
];

pub(super) fn install(sandbox: &mut Sandbox, settings: &[(&str, &str)]) {
    let mut file: File = option_file(sandbox);
    append(&mut file, DEFAULTS);
    let first_statements = sandbox.directory().join("first.sql");
    fs::write(&first_statements, "CREATE DATABASE test;\n").unwrap();
    sandbox.hand_over(&first_statements);
    sandbox.run(
        program(sandbox)
            .arg("--initialize-insecure")
            .arg(format!("--init-file={}", first_statements.display())),
    );
    append(&mut file, settings);
}

pub(super) fn program(sandbox: &Sandbox) -> Command {
    let directory = env::var_os("TXN_MYSQL_BIN").filter(|directory| !directory.is_empty());
    let directory =
        directory.expect("TXN_MYSQL_BIN is not set: run scripts/test, which finds MySQL");
    super::mariadb::in_sandbox(&path::absolute(directory).unwrap().join("mysqld"), sandbox)
}
