//! Running the program.

use std::process::{Command, Stdio};

use serde_json::Value;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_txn-and-worker");

/// The program, with some databases.
#[derive(Clone)]
pub struct Txn(Vec<String>);

#[derive(Debug)]
pub struct Run {
    pub code: i32,
    /// Standard output, and then standard error.
    pub said: String,
}

impl Txn {
    pub fn on(databases: &[(&str, &str)]) -> Txn {
        Txn(databases
            .iter()
            .map(|(name, url)| format!("--db={name}={url}"))
            .collect())
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(&self.0).args(words.split_whitespace());
        command.env_remove("DATABASE_URL").stdin(Stdio::null());
        command
    }

    /// Checks its exit code.
    #[track_caller]
    pub fn run(&self, words: &str, code: i32) -> Run {
        Run::of(&mut self.command(words)).exits(code)
    }

    #[track_caller]
    pub fn json(&self, words: &str, code: i32) -> Value {
        let output = self.command(words).arg("--json").output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Types `answer` on a terminal.
    pub fn answering(&self, words: &str, answer: &str) -> Run {
        let line = format!("{PROGRAM} '{}' {words}", self.0.join("' '"));
        let mut shell = Command::new("sh");
        Run::of(shell.args([
            "-c",
            r#"echo "$1" | script -qec "$0" /dev/null"#,
            &line,
            answer,
        ]))
    }
}

impl Run {
    pub fn of(command: &mut Command) -> Run {
        let output = command.output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        println!(
            "$ {:?}\n{}",
            command.get_args().last(),
            said.chars().take(3000).collect::<String>()
        );
        Run {
            code: output.status.code().unwrap(),
            said,
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Run {
        assert_eq!(self.code, code, "{}", self.said);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Run {
        assert!(self.said.contains(words), "no `{words}` in:\n{}", self.said);
        self
    }

    #[track_caller]
    pub fn hides(self, words: &str) -> Run {
        assert!(!self.said.contains(words), "`{words}` in:\n{}", self.said);
        self
    }
}

/// The same server and database, for a new login that has no password.
pub fn as_login(url: &str, login: &str) -> String {
    let (scheme, place) = (
        url.split_once("://").unwrap().0,
        url.split_once('@').unwrap().1,
    );
    format!("{scheme}://{login}@{place}")
}
