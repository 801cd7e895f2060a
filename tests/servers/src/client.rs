//! Running SQL through the command-line clients, so that this crate needs no driver.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use crate::url::Url;

/// The output of `sql`, without headings. Panics if it fails, or if `url` is not on loopback.
#[track_caller]
pub(crate) fn query(url: &str, sql: &str) -> String {
    let url = Url::parse(url);
    let address = url
        .loopback()
        .expect("only a server on loopback is administered");
    let (user, password) = url.login();
    let (program, password_variable, arguments) = match url.is_postgres() {
        true => ("psql", "PGPASSWORD", ["-XAtqw", "-U", "-p", "-d", "-c"]),
        false => ("mariadb", "MYSQL_PWD", ["-BN", "-u", "-P", "-D", "-e"]),
    };
    let [quiet, user_flag, port_flag, database_flag, sql_flag] = arguments;

    let mut command = Command::new(located(program));
    // Variables and option files could name another server.
    command.env_clear();
    command.envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "LD_LIBRARY_PATH"));
    if !url.is_postgres() {
        command.args(["--no-defaults", "--protocol=tcp", "--skip-ssl"]);
    }
    command
        .env(password_variable, password)
        .args([quiet, "-h", &address.ip().to_string(), user_flag, user])
        .args([port_flag, &address.port().to_string(), sql_flag, sql]);
    if !url.database().is_empty() {
        command.args([database_flag, url.database()]);
    }
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {program}: {error}; run scripts/test"));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{sql}: {complaint}");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

/// Debian's `psql` is a script that takes several times as long as the program behind it.
fn located(program: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let mut behind = versions.map(|it| it.path().join("bin").join(program));
    behind.find(|it| it.is_file()).unwrap_or(program.into())
}
