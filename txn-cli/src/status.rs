//! One screen that says whether anything needs attention.

use std::cmp::Reverse;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use crate::database::{Database, leftovers, troubles};
use crate::failure::{Failure, Verdict};
use crate::outboxes;
use crate::screen::{Screen, Table, brief, count, time};
use crate::transactions::{Subject, Survey};

/// Of each kind of line. The worst come first, and JSON has them all.
const SHOWN: usize = 5;

#[derive(Serialize)]
struct Size {
    #[serde(skip)]
    label: String,
    database: String,
    schema: Option<String>,
    name: String,
    waiting: u64,
    parked: u64,
    oldest_seconds: u64,
}

pub async fn show(
    subject: Subject<'_>,
    max_wait: Duration,
    screen: Screen,
) -> Result<Verdict, Failure> {
    let all = subject.all;
    let ((mut sizes, unread), mut survey) = tokio::join!(measure(all), Survey::of(subject));
    let stuck = survey.stuck().await?;
    let problems = [troubles(all), survey.problems, unread, leftovers(all)].concat();
    sizes.sort_by_key(|it| Reverse((it.parked, it.oldest_seconds)));

    let mut notes = Vec::new();
    if let Some(oldest) = stuck.first() {
        let (number, age) = (
            count(stuck.len() as u64, "transaction is", "transactions are"),
            time(oldest.age_seconds.unwrap_or(0)),
        );
        notes.push(format!(
            "{number} unresolved, the oldest for {age}: see `txn branches`"
        ));
    }
    if let parked @ 1.. = sizes.iter().map(|it| it.parked).sum() {
        notes.push(format!(
            "{} parked: see `txn outbox list`",
            count(parked, "message is", "messages are")
        ));
    }
    if let Some(wait) = sizes
        .iter()
        .map(|it| it.oldest_seconds)
        .max()
        .filter(|it| *it > max_wait.as_secs())
    {
        notes.push(format!(
            "a message has waited for {}: check that a relay runs, and has a handler for it",
            time(wait)
        ));
    }
    let is_well = notes.is_empty() && problems.is_empty();

    let mut databases = Vec::from_iter(
        all.iter()
            .map(|it| (it.trouble.is_none(), &it.name, it.label())),
    );
    databases.sort();
    screen.json(&json!({
        "ok": is_well,
        "databases": Vec::from_iter(databases.iter().map(|(up, name, place)| json!({ "name": name, "up": up, "place": place }))),
        "transactions": stuck,
        "outboxes": sizes,
        "problems": problems,
    }))?;
    let state = |is_up| String::from(if is_up { "up" } else { "DOWN" });
    let rows = databases
        .iter()
        .take(SHOWN)
        .map(|it| [it.1.clone(), state(it.0), brief(&it.2, 130)]);
    Table::new(screen, ["DATABASE", "STATE", "PLACE"]).print(rows)?;
    let rows = sizes.iter().take(SHOWN).map(|it| {
        let oldest = Some(it.oldest_seconds).filter(|_| it.waiting > 0).map(time);
        [
            brief(&it.label, 40),
            it.waiting.to_string(),
            it.parked.to_string(),
            oldest.unwrap_or_default(),
        ]
    });
    screen.line("")?;
    Table::new(screen, ["OUTBOX", "WAITING", "PARKED", "OLDEST"]).print(rows)?;
    screen.problems(&problems[..problems.len().min(SHOWN)])?;
    if [databases.len(), sizes.len(), problems.len()]
        .iter()
        .any(|it| *it > SHOWN)
    {
        screen.line("There is more than fits here: see `txn status --json`.")?;
    }
    notes
        .iter()
        .try_for_each(|it| screen.line(format_args!("attention: {it}")))?;
    is_well.then(|| screen.line("All is well.")).transpose()?;
    Ok(Verdict::well_if(is_well))
}

async fn measure(all: &[Database]) -> (Vec<Size>, Vec<String>) {
    let (mut sizes, (found, mut problems)) = (Vec::new(), outboxes::find(all).await);
    for it in found {
        match it.outbox.backlog().await {
            Ok(backlog) => sizes.push(Size {
                label: it.to_string(),
                database: it.database,
                schema: it.schema,
                name: it.name,
                waiting: backlog.waiting,
                parked: backlog.parked,
                oldest_seconds: backlog.age.as_secs(),
            }),
            Err(cause) => problems.push(format!("the outbox {it} cannot be counted: {cause}")),
        }
    }
    (sizes, problems)
}
