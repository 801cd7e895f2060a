//! A worker process, seen from its parent.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use crate::Outcome;

/// Only a hang takes this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Takes the orders listed in [`crate::worker`]. It is killed on drop.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
    heard: Vec<String>,
}

impl Process {
    pub(crate) fn spawn(mut command: Command) -> Process {
        let (output, writer) = io::pipe().unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(writer.try_clone().unwrap())
            .stderr(writer);
        let child = command.spawn().expect("the worker should start");
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = BufReader::new(output).lines().map_while(Result::ok);
            lines.try_for_each(|line| sender.send(line))
        });
        Process {
            child,
            lines,
            heard: Vec::new(),
        }
    }

    pub fn send(&mut self, order: &str) {
        let sent = writeln!(self.child.stdin.as_mut().unwrap(), "{order}");
        assert!(sent.is_ok(), "the worker has died: {self}");
    }

    /// Waits for the next line that starts with `start`.
    pub fn expect(&mut self, start: &str) -> String {
        let line = self.wait_for(start);
        line.unwrap_or_else(|| panic!("the worker never said `{start}`: {self}"))
    }

    /// Like [`expect`](Self::expect), but gives `None` if the line does not come.
    pub fn wait_for(&mut self, start: &str) -> Option<String> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let left = deadline.checked_duration_since(Instant::now())?;
            let line = self.lines.recv_timeout(left).ok()?;
            self.heard.push(line.clone());
            if line.starts_with(start) {
                return Some(line);
            }
        }
    }

    /// Waits for the next transfer to end.
    pub fn result(&mut self) -> (i64, Outcome) {
        Outcome::read(&self.expect("result")).unwrap()
    }

    /// Has it run passes until one leaves nothing.
    pub fn recover(&mut self) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.send("recover");
            if self.expect("pass") == "pass clean" {
                return;
            }
            assert!(Instant::now() < deadline, "recovery never ends: {self}");
        }
    }

    /// All that it has said so far. [`expect`](Self::expect) will not see those lines.
    pub fn heard(&mut self) -> &[String] {
        self.heard.extend(self.lines.try_iter());
        &self.heard
    }

    /// Sends SIGKILL, and gives all that it said. It must not have ended or panicked by itself.
    pub fn kill(mut self) -> Vec<String> {
        let ended = self.child.try_wait().unwrap();
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        self.heard.extend(self.lines.iter());
        let panicked = self.heard.iter().any(|line| line.contains("panicked"));
        assert!(ended.is_none() && !panicked, "the worker failed: {self}");
        std::mem::take(&mut self.heard)
    }
}

/// Its last words.
impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let recent = &self.heard[self.heard.len().saturating_sub(30)..];
        recent.iter().try_for_each(|line| write!(f, "\n  {line}"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
