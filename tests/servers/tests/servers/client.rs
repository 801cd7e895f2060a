//! The command-line clients, for servers that these tests started.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, thread};

/// The output of `sql`, or the client's complaint.
pub fn try_query(url: &str, sql: &str) -> Result<String, String> {
    let output = match url.strip_prefix("mysql://") {
        Some(rest) => {
            let (login, rest) = rest.split_once("@127.0.0.1:").unwrap();
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            let (port, database) = rest.split_once('/').unwrap();
            client("mariadb")
                .env("MYSQL_PWD", password)
                .args([
                    "--no-defaults",
                    "-h127.0.0.1",
                    "-u",
                    user,
                    "-P",
                    port,
                    database,
                ])
                .args(["-BNe", sql])
                .output()
        }
        None => client("psql").args(["-XAtqc", sql, url]).output(),
    };
    let output = output.expect("the client should be on the PATH");
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(text(&output.stderr)),
    }
}

#[track_caller]
pub fn query(url: &str, sql: &str) -> String {
    try_query(url, sql).unwrap()
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Without the variables that could name another server.
fn client(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", env::var_os("PATH").unwrap());
    command
}
