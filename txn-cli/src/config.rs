//! Which databases are meant. No message here quotes a URL, which may hold a password.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;

use crate::failure::Failure::{self, WrongCall};

const FILE: &str = "txn.toml";
const UNNAMED: &str = "default";
const NAME_LIMIT: usize = 31;
const SHAPE: &str =
    "it should have a line `[databases]`, and then lines such as `orders = \"URL\"`";

pub struct Address {
    pub name: String,
    pub url: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    databases: BTreeMap<String, String>,
}

pub fn addresses(given: &[String], file: Option<&Path>) -> Result<Vec<Address>, Failure> {
    let file = file.or(Some(Path::new(FILE)).filter(|it| it.exists()));
    let pairs = match (given, file, std::env::var("DATABASE_URL")) {
        ([_, ..], ..) => given.iter().map(|it| split(it)).collect(),
        (_, Some(file), _) => read(file)?,
        (.., Ok(url)) if !url.is_empty() => vec![(UNNAMED.to_owned(), url)],
        _ => {
            return Err(WrongCall(format!(
                "no database was given; use `--db NAME=URL`, a {FILE} or DATABASE_URL"
            )));
        }
    };
    let address = |(place, (name, url)): (usize, (String, String))| {
        let is_allowed = |it: char| it.is_ascii_alphanumeric() || "_-".contains(it);
        match (1..=NAME_LIMIT).contains(&name.len()) && name.chars().all(is_allowed) {
            true => Ok(Address {
                name,
                url: url.trim().to_owned(),
            }),
            false => Err(WrongCall(format!(
                "the name of database {place} must have 1 to {NAME_LIMIT} letters, digits, `_` and `-`"
            ))),
        }
    };
    (1..).zip(pairs).map(address).collect()
}

fn split(argument: &str) -> (String, String) {
    let (name, url) =
        (argument.split_once('=').filter(|it| !it.0.contains(':'))).unwrap_or((UNNAMED, argument));
    (name.to_owned(), url.to_owned())
}

fn read(path: &Path) -> Result<Vec<(String, String)>, Failure> {
    let shown = path.display().to_string();
    let name = if shown.contains(['@', '=']) {
        "the config file"
    } else {
        &shown
    };
    let text = std::fs::read_to_string(path)
        .map_err(|cause| WrongCall(format!("{name} cannot be read as UTF-8 text: {cause}")))?;
    let fault = |error: toml::de::Error, what: &str| {
        let before = text
            .get(..error.span().map_or(0, |it| it.start))
            .unwrap_or_default();
        WrongCall(format!(
            "{name}, line {}: {what}; {SHAPE}",
            before.split('\n').count()
        ))
    };
    // An error of syntax quotes nothing, and one of shape may quote a value.
    text.parse::<toml::Table>()
        .map_err(|it| fault(it.clone(), it.message()))?;
    let file: File =
        toml::from_str(&text).map_err(|it| fault(it, "this is not what was expected"))?;
    match file.databases.is_empty() {
        true => Err(WrongCall(format!("{name} names no database; {SHAPE}"))),
        false => Ok(file.databases.into_iter().collect()),
    }
}

/// Takes each database's name, and where it is.
pub fn check_distinct<'a>(
    databases: impl Iterator<Item = (&'a str, String)>,
) -> Result<(), Failure> {
    let mut seen = BTreeMap::new();
    for (name, place) in databases {
        if seen.values().any(|it| *it == name) {
            return Err(WrongCall(format!(
                "two databases are called `{name}`; give each its own name, as `--db NAME=URL`"
            )));
        } else if let Some(other) = seen.insert(place, name) {
            return Err(WrongCall(format!(
                "`{other}` and `{name}` are the same database; check their URLs"
            )));
        }
    }
    Ok(())
}
