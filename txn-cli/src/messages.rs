//! The commands for an outbox's messages.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use txn_outbox::{Entry, MessageId, State};

use crate::arguments::{OutboxCommand, Target};
use crate::database::{Database, troubles};
use crate::failure::{Failure, Verdict};
use crate::outboxes::{self, Found};
use crate::screen::{Screen, Table, brief, count, time};

#[derive(Clone, Copy, PartialEq)]
enum Remedy {
    Retry,
    Discard,
}

struct Desk {
    outboxes: Vec<Found>,
    /// What could not be read.
    problems: Vec<String>,
    screen: Screen,
}

pub async fn run(
    all: &[Database],
    name: Option<String>,
    command: OutboxCommand,
    screen: Screen,
) -> Result<Verdict, Failure> {
    let (mut outboxes, unread) = outboxes::find(all).await;
    let problems = [troubles(all), unread].concat();
    if let Some(name) = name {
        let known = Vec::from_iter(outboxes.iter().map(Found::to_string)).join(", ");
        outboxes.retain(|it| it.name == name || it.to_string() == name);
        if outboxes.is_empty() && !known.is_empty() {
            screen.warn(&format!(
                "no outbox called `{name}` has any message; those that do are {known}"
            ))?;
        }
    }
    let desk = Desk {
        outboxes,
        problems,
        screen,
    };
    match command {
        OutboxCommand::List { state, limit } => {
            desk.list(state.into(), limit.unwrap_or(usize::MAX)).await
        }
        OutboxCommand::Show { id } => desk.show(id).await,
        OutboxCommand::Retry(target) => desk.mend(Remedy::Retry, target).await,
        OutboxCommand::Discard(target) => desk.mend(Remedy::Discard, target).await,
    }
}

impl Desk {
    /// It holds one page at a time.
    async fn list(mut self, state: State, limit: usize) -> Result<Verdict, Failure> {
        let (screen, mut listed) = (self.screen, 0);
        let mut table = Table::new(
            screen,
            [
                "ID", "OUTBOX", "NAME", "KEY", "AGE", "ATTEMPTS", "BEHIND", "ERROR",
            ],
        );
        screen.json_text(r#"{"messages":["#)?;
        for found in &self.outboxes {
            let mut after = Some(MessageId::from(0));
            while let Some(id) = after.filter(|_| listed < limit) {
                let complain = |cause| {
                    self.problems
                        .push(format!("the outbox {found} cannot be listed: {cause}"))
                };
                let mut page = found
                    .outbox
                    .list(state, id)
                    .await
                    .map_err(complain)
                    .unwrap_or_default();
                page.truncate(limit - listed);
                after = page.last().map(|it| it.id);
                table.print(page.iter().map(|it| row(found, it)))?;
                for entry in &page {
                    screen.json_text(&format!(
                        "{}{}",
                        if listed > 0 { "," } else { "" },
                        facts(found, entry)
                    ))?;
                    listed += 1;
                }
            }
        }
        screen.json_text(&format!(r#"],"problems":{}}}"#, json!(self.problems)))?;
        if listed == 0 {
            screen.line(format_args!("No {} message was found.", word(state)))?;
        }
        screen.problems(&self.problems)?;
        Ok(Verdict::well_if(
            self.problems.is_empty() && (listed == 0 || state != State::Parked),
        ))
    }

    async fn find(&self, id: MessageId) -> Result<(&Found, Entry), Failure> {
        let mut matches = Vec::new();
        for found in &self.outboxes {
            // A bare number would name any row, and a mistyped id is no way to choose one.
            matches.extend(
                found
                    .outbox
                    .get(id)
                    .await?
                    .filter(|it| it.id == id)
                    .map(|it| (found, it)),
            );
        }
        match (matches.pop(), matches.first()) {
            (Some(only), None) => Ok(only),
            (Some((one, _)), Some((other, _))) => Err(Failure::WrongCall(format!(
                "both {other} and {one} have a message {id}; choose as in `--outbox {one}`"
            ))),
            (None, _) => {
                let unread = String::from_iter(self.problems.iter().map(|it| format!("; {it}")));
                Err(Failure::Refused(format!(
                    "no message {id} was found, so it may have been handled or discarded{unread}"
                )))
            }
        }
    }

    async fn show(self, id: MessageId) -> Result<Verdict, Failure> {
        let (screen, (found, entry)) = (self.screen, self.find(id).await?);
        let mut all = facts(found, &entry);
        all["headers"] = json!(BTreeMap::from_iter(entry.headers.iter()));
        all["body"] = json!(entry.body);
        screen.json(&all)?;
        let due_in = Some(entry.due_in).filter(|it| !it.is_zero());
        let fields = [
            ("id", Some(id.to_string())),
            ("outbox", Some(found.to_string())),
            ("name", Some(entry.name)),
            ("key", entry.key),
            ("state", Some(word(entry.state).to_owned())),
            ("age", Some(time(entry.age.as_secs()))),
            ("due in", due_in.map(|it| time(it.as_secs()))),
            ("attempts", Some(entry.attempts.to_string())),
            ("behind", Some(entry.behind.to_string())),
            ("error", entry.error),
        ];
        let headers = entry
            .headers
            .iter()
            .map(|(name, value)| ("header", Some(format!("{name}: {value}"))));
        for (field, value) in fields
            .into_iter()
            .chain(headers)
            .chain([("body", Some(entry.body))])
        {
            value
                .iter()
                .try_for_each(|it| screen.line(format_args!("{field:10}{it}")))?;
        }
        Ok(Verdict::Well)
    }

    async fn mend(self, remedy: Remedy, Target { id, .. }: Target) -> Result<Verdict, Failure> {
        let (changed, problems) = match id {
            Some(id) => (self.mend_one(remedy, id).await?, &[][..]),
            None => (self.mend_all(remedy).await?, &self.problems[..]),
        };
        let done = if remedy == Remedy::Retry {
            "Retried"
        } else {
            "Discarded"
        };
        self.screen
            .json(&json!({ done.to_lowercase(): changed, "problems": problems }))?;
        self.screen.line(format_args!(
            "{done} {}.",
            count(changed, "message", "messages")
        ))?;
        self.screen.problems(problems)?;
        Ok(Verdict::well_if(problems.is_empty()))
    }

    async fn mend_one(&self, remedy: Remedy, id: MessageId) -> Result<u64, Failure> {
        let (
            found,
            Entry {
                state,
                name,
                behind,
                ..
            },
        ) = self.find(id).await?;
        let is_changed = match (remedy, state) {
            (Remedy::Retry, State::Parked) => found.outbox.retry(id).await?,
            (Remedy::Discard, State::Parked | State::Scheduled) => {
                let behind = count(behind, "message waits", "messages wait");
                self.screen.confirm(&[format!("This will delete the `{name}` {id} from {found}, and it will never be handled. {behind} behind it.")])?;
                found.outbox.discard(id).await?
            }
            _ => {
                return Err(Failure::Refused(format!(
                    "{id} is {}, and not parked; a relay will come to it",
                    word(state)
                )));
            }
        };
        is_changed.then_some(1).ok_or_else(|| {
            Failure::Refused(format!("{id} has changed meanwhile; look at it again"))
        })
    }

    async fn mend_all(&self, remedy: Remedy) -> Result<u64, Failure> {
        let (shown, verb) = (
            self.parked().await?,
            if remedy == Remedy::Retry {
                "retry"
            } else {
                "delete"
            },
        );
        let plan = || self.outboxes.iter().zip(&shown).filter(|it| *it.1 > 0);
        let lines = Vec::from_iter(plan().map(|(it, n)| {
            format!(
                "This will {verb} {} of {it}.",
                count(*n, "parked message", "parked messages")
            )
        }));
        if !lines.is_empty() {
            self.screen.confirm(&lines)?;
        }
        if remedy == Remedy::Discard && self.parked().await? != shown {
            return Err(Failure::Refused("nothing was changed, since the parked messages are no longer those shown; run it again".into()));
        }
        let mut changed = 0;
        for (Found { outbox, .. }, _) in plan() {
            changed += if remedy == Remedy::Retry {
                outbox.retry_all()
            } else {
                outbox.discard_all()
            }
            .await?;
        }
        Ok(changed)
    }

    async fn parked(&self) -> Result<Vec<u64>, Failure> {
        let mut counts = Vec::new();
        for found in &self.outboxes {
            counts.push(found.outbox.backlog().await?.parked);
        }
        Ok(counts)
    }
}

fn word(state: State) -> &'static str {
    match state {
        State::Scheduled => "scheduled",
        State::New => "new",
        State::Claimed => "claimed",
        State::BackingOff => "backing-off",
        _ => "parked",
    }
}

fn row(found: &Found, it: &Entry) -> [String; 8] {
    let [key, error] = [(&it.key, 24), (&it.error, 60)]
        .map(|(text, width)| brief(text.as_deref().unwrap_or_default(), width));
    let (age, name) = (time(it.age.as_secs()), brief(&it.name, 24));
    [
        it.id.to_string(),
        found.to_string(),
        name,
        key,
        age,
        it.attempts.to_string(),
        it.behind.to_string(),
        error,
    ]
}

/// All but its headers and its body.
fn facts(found: &Found, it: &Entry) -> Value {
    json!({
        "id": it.id, "database": found.database, "schema": found.schema, "outbox": found.name,
        "name": it.name, "key": it.key, "state": word(it.state), "age_seconds": it.age.as_secs(),
        "due_in_seconds": it.due_in.as_secs(), "attempts": it.attempts, "behind": it.behind, "error": it.error,
    })
}
