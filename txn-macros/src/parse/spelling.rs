//! What to say about a word that is not ours: a slip, or the habit of Spring, JTA, .NET or COM+.

use super::words::{LEVELS, Mode};
use crate::attribute::Kind;

const OPTIONS: [&str; 7] = [
    "isolation",
    "read_only",
    "timeout",
    "retry",
    "manual",
    "once",
    "map_err",
];

/// `name` starts the option and `last` ends it: `propagation = Propagation.NEVER` has both.
pub fn unknown_option(kind: Kind, name: &str, last: &str) -> String {
    let advice = match (kind, advice(name, last)) {
        (Kind::Transactional, Some(Advice::Flow(ours))) => format!("write `{ours}`"),
        (_, Some(Advice::Flow(ours))) => format!("write `#[transactional({ours})]`"),
        (Kind::AutoComplete, Some(Advice::CommitOn)) => "write `commit_on = PATTERN`".into(),
        (_, Some(Advice::CommitOn)) => "write `#[auto_complete(commit_on = PATTERN)]`".into(),
        (_, Some(Advice::Other(text))) => text.into(),
        (Kind::Transactional, None) => format!(
            "expected a mode ({}) or {}",
            Mode::ALL.map(Mode::word).join(", "),
            OPTIONS.join(", ")
        ),
        (Kind::AutoComplete, None) => {
            "expected `commit_on = PATTERN` or `map_err = FUNCTION`".into()
        }
        (Kind::DbConnection, None) => format!("write {kind} alone"),
    };
    format!("unknown option `{name}`; {advice}")
}

/// The level that `word` is another spelling of.
pub fn level(word: &str) -> Option<&'static str> {
    match fold(word).trim_start_matches("isolation") {
        "default" | "any" => Some("unspecified"),
        folded => closest(folded, LEVELS),
    }
}

pub fn unknown_level(last: &str) -> String {
    match level(last) {
        Some(ours) => format!("write `isolation = {ours}`"),
        None => format!(
            "expected an isolation level: {}; a variable goes in parentheses, as in \
             `isolation = (level)`",
            LEVELS.join(", ")
        ),
    }
}

enum Advice {
    /// How `#[transactional]` spells it.
    Flow(&'static str),
    CommitOn,
    Other(&'static str),
}

fn advice(name: &str, last: &str) -> Option<Advice> {
    let name = fold(name);
    Some(match name.as_str() {
        "propagation"
        | "mode"
        | "value"
        | "txtype"
        | "scope"
        | "scopeoption"
        | "transactionoption"
        | "transactionscopeoption"
        | "transactionattributetype" => Advice::Flow(mode(&fold(last))?),
        "rollbackfor" | "rollbackon" | "rollbackforclassname" => Advice::Other(
            "every `Err` rolls back, unless `#[auto_complete(commit_on = PATTERN)]` matches it",
        ),
        "norollbackfor" | "dontrollbackon" | "norollbackforclassname" => Advice::CommitOn,
        "transactionmanager" | "using" => {
            Advice::Other("leave it out, as each database enlists on first use")
        }
        "autocomplete" => Advice::Other("write `#[auto_complete]` as an attribute of its own"),
        "idempotent" | "idempotencykey" => Advice::Flow("once = keys.of(KEY)"),
        "isolationlevel" => Advice::Flow("isolation = LEVEL"),
        "timeoutstring" => Advice::Flow(r#"timeout = "5s""#),
        "retries" | "maxretries" | "attempts" | "maxattempts" => Advice::Flow("retry = N"),
        _ if closest(&name, ["commit_on"]).is_some() => Advice::CommitOn,
        _ if closest(&name, LEVELS).is_some() => Advice::Flow("isolation = LEVEL"),
        _ => Advice::Flow(mode(&name).or_else(|| option(&name))?),
    })
}

fn mode(folded: &str) -> Option<&'static str> {
    match folded.trim_start_matches("propagation") {
        "notsupported" => Some("suppress"),
        "supports" => Some("supported"),
        "new" => Some("requires_new"),
        "savepoint" => Some("nested"),
        other => closest(other, Mode::ALL.map(Mode::word)),
    }
}

fn option(folded: &str) -> Option<&'static str> {
    closest(folded, OPTIONS).map(|ours| match ours {
        "isolation" => "isolation = LEVEL",
        "timeout" => r#"timeout = "5s""#,
        "retry" => "retry = N",
        "once" => "once = keys.of(KEY)",
        "map_err" => "map_err = FUNCTION",
        flag => flag,
    })
}

/// Makes `REQUIRES_NEW`, `RequiresNew` and `requires_new` one word.
fn fold(word: &str) -> String {
    word.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

fn closest<const N: usize>(folded: &str, ours: [&'static str; N]) -> Option<&'static str> {
    let scored = ours.map(|word| (edit_distance(folded, &fold(word)), word));
    let (distance, word) = scored.into_iter().min()?;
    (distance <= word.len().min(6) / 3).then_some(word)
}

fn edit_distance(from: &str, to: &str) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for (i, a) in from.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, b) in to.bytes().enumerate() {
            let best = (diagonal + usize::from(a != b))
                .min(row[j] + 1)
                .min(row[j + 1] + 1);
            diagonal = std::mem::replace(&mut row[j + 1], best);
        }
    }
    row[to.len()]
}
