//! Checking what `docs/deploying.md` asks for. It only reads.

mod check;
mod mysql;
mod postgres;

use futures_util::future::join_all;
use serde::Serialize;
use serde_json::json;
use txn_core::{Error, ErrorKind};
use txn_sql::Dialect;

use self::check::{Check, Level, Probe, Uses};
use crate::database::Database;
use crate::failure::{Failure, Verdict};
use crate::screen::Screen;

const TABLES: [&str; 4] = ["txn_decision", "txn_outbox", "txn_outbox_relay", "txn_once"];
const UNCHECKED: &str =
    "the application's timeouts and keepalives, a pooler's settings, and replication filters";

#[derive(Serialize)]
struct Finding<'a> {
    database: &'a str,
    level: Level,
    finding: String,
    remedy: String,
}

pub async fn examine(all: &[Database], screen: Screen) -> Result<Verdict, Failure> {
    let findings = join_all(all.iter().map(|it| findings(it, all.len() > 1))).await;
    let is_well = findings
        .iter()
        .flatten()
        .all(|it| it.level != Level::Problem);
    screen.json(&json!({ "ok": is_well, "findings": Vec::from_iter(findings.iter().flatten()), "unchecked": UNCHECKED }))?;
    for (database, findings) in all.iter().zip(&findings) {
        let verdict = if findings.is_empty() {
            " nothing to mend"
        } else {
            ""
        };
        screen.line(format_args!(
            "{} ({}):{verdict}",
            database.name,
            database.label()
        ))?;
        for Finding {
            level,
            finding,
            remedy,
            ..
        } in findings
        {
            screen.line(format_args!(
                "  {}: {finding}",
                if *level == Level::Problem {
                    "problem"
                } else {
                    "advice"
                }
            ))?;
            screen.line(format_args!("    {remedy}"))?;
        }
    }
    screen.line(format_args!("It cannot see {UNCHECKED}."))?;
    Ok(Verdict::well_if(is_well))
}

async fn findings(database: &Database, has_company: bool) -> Vec<Finding<'_>> {
    let new = |level, finding, remedy: &str| Finding {
        database: &database.name,
        level,
        finding,
        remedy: remedy.to_owned(),
    };
    let checks = match &database.trouble {
        Some(trouble) => Err(trouble.text.clone()),
        None => checks(database, has_company)
            .await
            .map_err(|it| it.to_string()),
    };
    let checks = match checks {
        Ok(checks) => checks,
        Err(cause) => {
            return vec![new(
                Level::Problem,
                cause,
                "Check the URL, and that the server is up.",
            )];
        }
    };
    let mut findings = Vec::new();
    for Check {
        level,
        probe,
        finding,
        remedy,
    } in checks
    {
        let (Probe::Rows(sql) | Probe::Refused(sql)) = &probe;
        match (database.ask(sql).await, &probe) {
            (Ok(rows), Probe::Rows(_)) => findings.extend(
                rows.iter()
                    .map(|row| new(level, fill(&finding, row), &fill(&remedy, row))),
            ),
            (Ok(_), Probe::Refused(_)) => {}
            (Err(cause), Probe::Refused(_)) if cause.kind() != ErrorKind::TimedOut => {
                findings.push(new(level, finding, &remedy))
            }
            (Err(cause), _) => findings.push(new(
                Level::Problem,
                format!("it could not be checked whether {finding}"),
                &cause.to_string(),
            )),
        }
    }
    findings.sort_by_key(|it| it.level);
    findings
}

async fn checks(database: &Database, has_company: bool) -> Result<Vec<Check>, Error> {
    let mut tables = Vec::new();
    for table in TABLES {
        tables.extend((!database.schemas_with(table).await?.is_empty()).then_some(table));
    }
    // MySQL hides a table to which the login has no right, and an outbox needs both.
    if tables.contains(&"txn_outbox") && !tables.contains(&"txn_outbox_relay") {
        tables.push("txn_outbox_relay");
    }
    let uses = Uses {
        is_coordinated: has_company || tables.contains(&"txn_decision"),
        tables,
    };
    Ok(match database.dialect() {
        Dialect::Postgres => postgres::checks(&uses),
        Dialect::MySql => mysql::checks(database, &uses).await?,
        _ => vec![Level::Advice.if_rows(
            "SELECT journal_mode FROM pragma_journal_mode WHERE journal_mode <> 'wal'",
            "with a `{0}` journal, a writer and its readers block one another",
            "PRAGMA journal_mode = WAL;",
        )],
    })
}

/// In one pass, so that a value which has a `{1}` in it stays as it is.
fn fill(text: &str, row: &[String]) -> String {
    let mut pieces = text.split('{');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |filled, piece| {
        let found = piece
            .split_once('}')
            .and_then(|(at, rest)| Some((row.get(at.parse::<usize>().ok()?)?, rest)));
        filled
            + &found.map_or_else(
                || format!("{{{piece}"),
                |(value, rest)| format!("{value}{rest}"),
            )
    })
}
