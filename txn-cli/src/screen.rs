//! All that is printed or asked. Stored text passes through here, so none of it can steer a terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use serde::Serialize;
use txn_core::observer::Observer;

use crate::failure::Failure;

#[derive(Clone, Copy)]
pub struct Screen {
    pub is_json: bool,
    pub says_yes: bool,
}

impl Screen {
    /// For people. With `--json` it prints nothing.
    pub fn line(self, text: impl Display) -> io::Result<()> {
        match self.is_json {
            true => Ok(()),
            false => writeln!(io::stdout(), "{}", tame(&text.to_string()).trim_end()),
        }
    }

    /// For scripts. Without `--json` it prints nothing.
    pub fn json(self, value: &impl Serialize) -> io::Result<()> {
        self.json_text(&serde_json::to_string(value)?)
    }

    /// One line of a document that is printed in pieces.
    pub fn json_text(self, text: &str) -> io::Result<()> {
        match self.is_json {
            true => writeln!(io::stdout(), "{}", tame(text)),
            false => Ok(()),
        }
    }

    pub fn problems(self, problems: &[String]) -> io::Result<()> {
        problems
            .iter()
            .try_for_each(|it| self.line(format_args!("problem: {it}")))
    }

    pub fn warn(self, text: &str) -> io::Result<()> {
        aside(&format!("warning: {text}"))
    }

    /// Shows what is about to happen, and fails unless the user agrees.
    pub fn confirm(self, plan: &[String]) -> Result<(), Failure> {
        plan.iter().try_for_each(|it| aside(it))?;
        if self.says_yes {
            return Ok(());
        } else if !io::stdin().is_terminal() {
            return Err(Failure::WrongCall(
                "nothing was changed, since there is no terminal to ask on; add `--yes`".into(),
            ));
        }
        write!(io::stderr(), "Go ahead? [y/N] ")?;
        let answer = io::stdin().lines().next().transpose()?.unwrap_or_default();
        match &*answer.trim().to_lowercase() {
            "y" | "yes" => Ok(()),
            _ => Err(Failure::Refused("nothing was changed".into())),
        }
    }

    pub fn fail(self, failure: &Failure) {
        // A reader such as `head` may leave early.
        if !matches!(failure, Failure::System(it) if it.kind() == io::ErrorKind::BrokenPipe) {
            let _nowhere_else_to_say_it = aside(&format!("error: {failure}"))
                .and(self.json(&serde_json::json!({ "error": failure.to_string() })));
        }
    }
}

impl Observer for Screen {
    fn error(&self, error: &txn_core::Error) -> bool {
        self.warn(&error.to_string()).is_ok()
    }
}

fn aside(text: &str) -> io::Result<()> {
    writeln!(io::stderr(), "{}", tame(text))
}

/// Control codes, and those that reorder text, become JSON's escapes.
fn tame(text: &str) -> String {
    let steers = |it: char| {
        it.is_control()
            || matches!(it, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    let mut tamed = String::with_capacity(text.len());
    for character in text.chars() {
        match steers(character) {
            true => tamed.push_str(&format!("\\u{:04x}", u32::from(character))),
            false => tamed.push(character),
        }
    }
    tamed
}

/// Printed a page at a time. A later page may widen its columns.
pub struct Table<const N: usize> {
    screen: Screen,
    titles: Option<[&'static str; N]>,
    widths: [usize; N],
}

impl<const N: usize> Table<N> {
    pub fn new(screen: Screen, titles: [&'static str; N]) -> Table<N> {
        Table {
            screen,
            titles: Some(titles),
            widths: [0; N],
        }
    }

    pub fn print(&mut self, rows: impl IntoIterator<Item = [String; N]>) -> io::Result<()> {
        let mut rows = Vec::from_iter(rows.into_iter().map(|row| row.map(|it| tame(&it))));
        if let Some(titles) = self.titles.take_if(|_| !rows.is_empty()) {
            rows.insert(0, titles.map(str::to_owned));
        }
        for (column, cell) in rows.iter().flat_map(|row| (0..N).zip(row)) {
            self.widths[column] = self.widths[column].max(cell.chars().count());
        }
        rows.iter().try_for_each(|row| {
            let cells = row
                .iter()
                .zip(self.widths)
                .map(|(cell, width)| format!("{cell:width$}  "));
            self.screen.line(String::from_iter(cells))
        })
    }
}

/// The first line, cut to `width` characters.
pub fn brief(text: &str, width: usize) -> String {
    match text.lines().next().unwrap_or_default() {
        line if line == text && line.chars().count() <= width => line.to_owned(),
        line => line.chars().take(width - 1).chain(['…']).collect(),
    }
}

/// Such as `3m 20s`.
pub fn time(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    Vec::from_iter(whole.split(' ').take(2)).join(" ")
}

/// Such as `1 message` or `2 messages`.
pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}
