//! What an operator sees and does.

use std::time::Duration;

use txn_core::Error;

use super::dialect::Words;
use super::{BACKING_OFF, CLAIMED, KEYED, Locked, NEW, PARKED, SUSPECT, Table, field, ids, list};

const PAGE: usize = 100;
const BATCH: usize = 1000;

/// Where a message stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// No relay has claimed it yet.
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
    pub id: i64,
    /// The name of its type.
    pub name: String,
    /// Its key.
    pub key: Option<String>,
    /// Its JSON.
    pub body: String,
    /// The time since it was sent.
    pub age: Duration,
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
    /// How many messages are neither handled nor parked.
    pub waiting: u64,
    /// How many are parked.
    pub parked: u64,
    /// The time since the oldest waiting one was sent.
    pub age: Duration,
}

#[derive(Clone, Copy)]
pub(crate) enum Remedy {
    Retry,
    Discard,
}

impl Table {
    pub async fn backlog(&self) -> Result<Backlog, Error> {
        let (now, outbox) = (self.words.now, &self.outbox);
        let sql = format!(
            "SELECT state, COUNT(*), {now} - MIN(sent) FROM txn_outbox WHERE outbox = {outbox} \
             GROUP BY state"
        );
        let mut backlog = Backlog::default();
        for row in self.reading(self.run(sql)).await? {
            if field::<u8>(&row, 0)? == PARKED {
                backlog.parked = field(&row, 1)?;
            } else {
                backlog.waiting += field::<u64>(&row, 1)?;
                backlog.age = backlog.age.max(age(field(&row, 2)?));
            }
        }
        Ok(backlog)
    }

    pub async fn list(&self, state: State, after: i64) -> Result<Vec<Entry>, Error> {
        let states = list(match state {
            State::New => &[NEW][..],
            State::Claimed => &[CLAIMED],
            State::BackingOff => &[BACKING_OFF, SUSPECT],
            State::Parked => &[PARKED],
        });
        let (now, outbox) = (self.words.now, &self.outbox);
        let sql = format!(
            "SELECT id, name, lane, body, {now} - sent, attempts, error, \
             (SELECT COUNT(*) FROM txn_outbox b WHERE b.state = {NEW} AND b.outbox = m.outbox \
              AND b.due = 0 AND b.lane = m.held) \
             FROM (SELECT * FROM txn_outbox WHERE state IN ({states}) AND outbox = {outbox} \
                   AND id > {after} ORDER BY id LIMIT {PAGE}) m ORDER BY id"
        );
        let entry = |row| {
            Ok(Entry {
                id: field(row, 0)?,
                name: field(row, 1)?,
                key: (field::<String>(row, 2)?.strip_prefix(KEYED)).map(str::to_owned),
                body: field(row, 3)?,
                age: age(field(row, 4)?),
                attempts: field(row, 5)?,
                error: Some(field::<String>(row, 6)?).filter(|it| !it.is_empty()),
                behind: field(row, 7)?,
            })
        };
        let rows = self.reading(self.run(sql)).await?;
        rows.iter().map(entry).collect()
    }

    /// Applies `remedy` to the parked message `id`, or to all. Gives how many there were.
    pub async fn unpark(&self, remedy: Remedy, id: Option<i64>) -> Result<u64, Error> {
        let (Words { by_id, .. }, outbox) = (self.words, &self.outbox);
        let (first, last) = id.map_or((0, i64::MAX), |id| (id, id));
        let change = match remedy {
            Remedy::Retry => {
                format!("UPDATE {by_id} SET state = {BACKING_OFF}, attempts = 0, losses = 0")
            }
            Remedy::Discard => self.words.delete_by_id.to_owned(),
        };
        // In batches by id, so that it ends even if the messages are parked again at once.
        let (mut count, mut next) = (0, Some(first));
        while let Some(first) = next {
            let sql = format!(
                "SELECT id FROM txn_outbox WHERE state = {PARKED} AND outbox = {outbox} \
                 AND id BETWEEN {first} AND {last} ORDER BY id LIMIT {BATCH}"
            );
            let batch = self.writing(async {
                let ids = ids(self.run(sql).await?)?;
                let locked = match ids.is_empty() {
                    true => Vec::new(),
                    false => {
                        self.lock(&ids, &format!("state + 0 = {PARKED}"), Locked::Wait)
                            .await?
                    }
                };
                if !locked.is_empty() {
                    (self.run(format!("{change} WHERE id IN ({})", list(&locked)))).await?;
                }
                Ok((ids.get(BATCH - 1).map(|id| id + 1), locked.len() as u64))
            });
            let (rest, changed) = batch.await?;
            (next, count) = (rest, count + changed);
        }
        Ok(count)
    }

    /// Ends every pause, for a test.
    pub async fn make_all_due(&self) -> Result<(), Error> {
        let mut after = 0;
        loop {
            let ids =
                Vec::from_iter((self.list(State::BackingOff, after).await?.iter()).map(|it| it.id));
            let Some(&last) = ids.last() else {
                return Ok(());
            };
            let sql = format!(
                "UPDATE {} SET due = 0 WHERE id IN ({})",
                self.words.by_id,
                list(ids)
            );
            self.writing(self.run(sql)).await?;
            after = last;
        }
    }
}

/// The database's clock may have been set back.
fn age(milliseconds: i64) -> Duration {
    Duration::from_millis(milliseconds.try_into().unwrap_or(0))
}
