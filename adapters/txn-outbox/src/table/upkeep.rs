//! What an operator sees and does.

use std::time::Duration;

use txn_core::{Error, Transaction};
use txn_sql::Row;
use txn_sql::library::Argument::{self, Among, Number, Text};
use txn_sql::library::field;

use super::dialect::Words;
use super::{
    BACK_IN_LINE, BACKING_OFF, CLAIMED, IN_LINE, KEYED, NEW, SUSPECT, Table, duration, envelope,
};
use crate::id::MessageId;
use crate::message::Headers;

const PAGE: usize = 100;
const BATCH: usize = 256;
/// No relay would touch a row in an unknown state either.
const IS_PARKED: &str = "state NOT IN (0, 1, 2, 3)";

/// Where a message stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It is not due yet.
    Scheduled,
    /// It waits for a relay, or for its key.
    New,
    /// A relay is running its handler, or is about to.
    Claimed,
    /// It waits for another attempt.
    BackingOff,
    /// It has used up its attempts, and stays until it is retried or discarded.
    Parked,
}

/// A message that has not been handled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its id.
    pub id: MessageId,
    /// Where it stands.
    pub state: State,
    /// The name of its type.
    pub name: String,
    /// Its key.
    pub key: Option<String>,
    /// Its JSON.
    pub body: String,
    /// What it was sent with.
    pub headers: Headers,
    /// The time since it was sent, or since it came due if it was scheduled.
    pub age: Duration,
    /// The time until it is due, if it is scheduled or backing off.
    pub due_in: Duration,
    /// How many attempts have begun.
    pub attempts: u32,
    /// Why the last one failed, in at most 2,000 bytes.
    pub error: Option<String>,
    /// How many messages wait for the key that it holds. A new message holds none.
    pub behind: u64,
}

/// The size of an outbox.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Backlog {
    /// How many messages are due, and neither handled nor parked.
    pub waiting: u64,
    /// How many are parked.
    pub parked: u64,
    /// The time since the oldest waiting one was sent, or came due.
    pub age: Duration,
}

#[derive(Clone, Copy)]
pub(crate) enum Remedy {
    Retry,
    Discard,
}

impl Table {
    pub async fn outboxes(&self) -> Result<Vec<String>, Error> {
        let mut names = self
            .read("SELECT DISTINCT outbox FROM txn_outbox", &[])
            .await?
            .concat();
        names.sort();
        Ok(names)
    }

    pub async fn backlog(&self) -> Result<Backlog, Error> {
        let parts = [
            (false, format!("state = {NEW} AND due <= txn_now")),
            (
                false,
                format!("state IN ({CLAIMED}, {BACKING_OFF}, {SUSPECT})"),
            ),
            (true, format!("state > {SUSPECT}")),
            (true, format!("state < {NEW}")),
        ];
        let counts = parts.map(|(is_parked, rows)| {
            let (is_parked, by_state) = (u8::from(is_parked), self.words.by_state);
            format!("SELECT {is_parked}, COUNT(*), txn_now - MIN(sent) FROM txn_outbox {by_state} WHERE {rows} AND outbox = ?")
        });
        let mut backlog = Backlog::default();
        for row in self
            .read(&counts.join(" UNION ALL "), &[self.outbox(); 4])
            .await?
        {
            if field::<u8>(&row, 0)? == 1 {
                backlog.parked += field::<u64>(&row, 1)?;
            } else {
                backlog.waiting += field::<u64>(&row, 1)?;
                backlog.age = backlog.age.max(duration(field(&row, 2).unwrap_or(0)));
            }
        }
        Ok(backlog)
    }

    pub async fn list(&self, state: State, after: MessageId) -> Result<Vec<Entry>, Error> {
        let rows = match state {
            State::Scheduled => format!("state = {NEW} AND due > txn_now"),
            State::New => format!("state = {NEW} AND due <= txn_now"),
            State::Claimed => format!("state = {CLAIMED}"),
            State::BackingOff => format!("state IN ({BACKING_OFF}, {SUSPECT})"),
            State::Parked => IS_PARKED.to_owned(),
        };
        self.entries(&format!("id > ? AND ({rows}) IS TRUE"), after.row)
            .await
    }

    pub async fn get(&self, id: MessageId) -> Result<Option<Entry>, Error> {
        let is_meant = |it: &Entry| it.id == id || id.prefix().is_none();
        Ok(self.entries("id = ?", id.row).await?.pop().filter(is_meant))
    }

    async fn entries(&self, condition: &str, id: i64) -> Result<Vec<Entry>, Error> {
        let Words {
            by_id, by_state, ..
        } = self.words;
        let template = format!(
            "SELECT id, version, state, name, lane, txn_now - sent, due - txn_now, attempts, error, \
             (SELECT COUNT(*) FROM txn_outbox b {by_state} WHERE {IN_LINE} AND b.outbox = m.outbox AND b.lane = m.held), \
             body FROM txn_outbox m {by_id} WHERE {condition} AND (outbox = ?) IS TRUE ORDER BY id LIMIT {PAGE}"
        );
        self.read(&template, &[Number(id), self.outbox()])
            .await?
            .into_iter()
            .map(read_entry)
            .collect()
    }

    /// Gives 1 if the message was parked, or was scheduled and is discarded. A bare number names a row,
    /// whatever its version.
    pub async fn mend_one(&self, remedy: Remedy, id: MessageId) -> Result<u64, Error> {
        let mut condition = match remedy {
            Remedy::Retry => IS_PARKED.to_owned(),
            Remedy::Discard => format!("({IS_PARKED} OR state = {NEW} AND due > 0)"),
        };
        let start = envelope::start(id);
        condition.extend(
            start
                .as_ref()
                .map(|_| format!(" AND {} = ?", envelope::START)),
        );
        self.joined(self.mend(remedy, &[id.row], &condition, start.as_deref().map(Text)))
            .await
    }

    /// Goes through the parked messages by id, so that it ends even if they are parked again at once.
    pub async fn mend_all(&self, remedy: Remedy) -> Result<u64, Error> {
        let template = format!(
            "SELECT id FROM txn_outbox {} WHERE id > ? AND ({IS_PARKED} AND outbox = ?) IS TRUE ORDER BY id LIMIT {BATCH}",
            self.words.by_id
        );
        let (mut count, mut after) = (0, Some(i64::MIN));
        while let Some(id) = after {
            let batch = self.joined(async {
                let rows = self
                    .sql
                    .ask_as_owner(vec![
                        self.sql.query(&template, &[Number(id), self.outbox()]),
                    ])
                    .await?;
                let ids: Vec<_> = rows
                    .iter()
                    .map(|it| field(it, 0))
                    .collect::<Result<_, _>>()?;
                let changed = match ids.is_empty() {
                    true => 0,
                    false => self.mend(remedy, &ids, IS_PARKED, None).await?,
                };
                Ok((ids.get(BATCH - 1).copied(), changed))
            });
            let (rest, changed) = batch.await?;
            (after, count) = (rest, count + changed);
        }
        Ok(count)
    }

    async fn mend(
        &self,
        remedy: Remedy,
        ids: &[i64],
        condition: &str,
        more: Option<Argument<'_>>,
    ) -> Result<u64, Error> {
        let change = match remedy {
            Remedy::Retry => format!(
                "UPDATE txn_outbox {} SET {BACK_IN_LINE}, attempts = 0, losses = 0",
                self.words.by_id
            ),
            Remedy::Discard => self.words.delete_by_id.to_owned(),
        };
        let template = format!("{change} WHERE id ? AND (outbox = ? AND {condition}) IS TRUE");
        let arguments = Vec::from_iter([Among(ids), self.outbox()].into_iter().chain(more));
        field(
            &self
                .sql
                .ask_as_owner(vec![self.sql.query(&template, &arguments)])
                .await?
                .concat(),
            0,
        )
    }

    /// Runs `work` in the caller's transaction, if there is one.
    async fn joined<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        match Transaction::current() {
            Some(_) => work.await,
            None => self.sql.writing(work).await,
        }
    }
}

fn read_entry(mut row: Row) -> Result<Entry, Error> {
    let (stored, version) = (row.pop().unwrap_or_default(), field(&row, 1)?);
    let (id, due_in) = (
        envelope::id(field(&row, 0)?, version, &stored),
        duration(field(&row, 6)?),
    );
    let (headers, body) = envelope::open(version, stored);
    Ok(Entry {
        id,
        state: match field(&row, 2) {
            Ok(NEW) if due_in.is_zero() => State::New,
            Ok(NEW) => State::Scheduled,
            Ok(CLAIMED) => State::Claimed,
            Ok(BACKING_OFF | SUSPECT) => State::BackingOff,
            _ => State::Parked,
        },
        name: field(&row, 3)?,
        key: (field::<String>(&row, 4)?.strip_prefix(KEYED)).map(str::to_owned),
        body,
        headers,
        age: duration(field(&row, 5)?),
        due_in,
        attempts: field(&row, 7).unwrap_or(0),
        error: Some(field::<String>(&row, 8)?).filter(|it| !it.is_empty()),
        behind: field(&row, 9)?,
    })
}
