//! Claiming messages for a relay, and ending the claim.
//!
//! A message holds its key from its first claim until it is deleted. Two relays may claim one key at
//! once, so each looks for another holder after its claim has committed, and steps back if there is
//! one. A unique index would not do: MySQL checks it by locking the neighbouring keys.
//!
//! A claim lasts as long as its relay's row. So renewing it never writes a message's row, which
//! would make a serializable handler fail to delete it.

use std::time::Duration;

use txn_core::{Error, ErrorKind};

use super::dialect::{Words, removal};
use super::search::{Lap, Search};
use super::{
    BACKING_OFF, CLAIMED, KEYED, Locked, NEW, PARKED, SUSPECT, Table, VERSION, field, list,
};

const ERROR_LIMIT: usize = 2000;

/// One attempt at a message.
pub(crate) struct Claim {
    pub id: i64,
    pub relay: i64,
    pub name: String,
    pub attempt: u32,
    /// How many claims on it in a row have ended with no word from their relay.
    pub losses: u32,
    pub body: String,
    lane: String,
    place: String,
}

impl Claim {
    pub fn has_key(&self) -> bool {
        self.lane.starts_with(KEYED)
    }

    pub fn is_suspect(&self) -> bool {
        self.losses >= 2
    }
}

pub(crate) struct Haul {
    pub claims: Vec<Claim>,
    pub rest: Option<Lap>,
    /// Another relay was in the way, and may leave some of the messages free.
    pub was_contested: bool,
}

/// How a claim ends, if its message stays.
pub(crate) enum Release<'a> {
    /// Its handler has not run.
    Unused,
    /// The same, and another message holds its key.
    Yielded,
    /// It is due again after the pause, or is parked if there is none.
    Failed(&'a str, Option<Duration>),
    Lost {
        parks: bool,
    },
}

impl Table {
    /// Claims what `search` finds from where `lap` stands. `renewal` is awaited only if it finds any.
    pub async fn claim(
        &self,
        search: &Search<'_>,
        lap: Lap,
        renewal: impl Future<Output = Result<(), Error>>,
    ) -> Result<Haul, Error> {
        let found = self.reading(self.find(search, lap)).await?;
        let (ids, mut claims) = (found.ids(&search.held), Vec::new());
        if !ids.is_empty() {
            renewal.await?;
            let taken = self.writing(self.take(search, &ids)).await?;
            claims = self.confirm(search.relay, &taken).await?;
        }
        let is_full = claims.len() == search.room;
        Ok(Haul {
            was_contested: !is_full && claims.len() < ids.len(),
            rest: found.rest(is_full, |id| claims.iter().any(|it| it.id == id)),
            claims,
        })
    }

    async fn take(&self, search: &Search<'_>, found: &[i64]) -> Result<Vec<i64>, Error> {
        let (Words { now, by_id, .. }, relay, room) = (self.words, search.relay, search.room);
        let order = if search.new_first { "ASC" } else { "DESC" };
        let is_ready = format!(
            "state + 0 IN ({NEW}, {BACKING_OFF}, {SUSPECT}) AND due + 0 <= {now} \
             ORDER BY state + 0 {order}, lane, id LIMIT {room}"
        );
        let ids = self.lock(found, &is_ready, Locked::Skip).await?;
        if !ids.is_empty() {
            let sql = format!(
                "UPDATE {by_id} SET state = {CLAIMED}, relay = {relay}, attempts = attempts + 1, \
                 held = CASE WHEN SUBSTR(lane, 1, {}) = '{KEYED}' THEN lane END WHERE id IN ({})",
                KEYED.len(),
                list(&ids)
            );
            self.run_indexed(vec![sql]).await?;
        }
        Ok(ids)
    }

    /// Reads the messages that were just taken, and gives up those whose key has another holder.
    async fn confirm(&self, relay: i64, taken: &[i64]) -> Result<Vec<Claim>, Error> {
        let mut claims = Vec::new();
        if taken.is_empty() {
            return Ok(claims);
        }
        let (Words { by_id, place, .. }, holders) = (self.words, self.holders());
        let sql = format!(
            "SELECT id, relay, name, attempts, losses, lane, {place}, body, {holders} FROM {by_id} \
             WHERE id IN ({}) AND relay = {relay} ORDER BY id",
            list(taken)
        );
        for row in self.reading(self.run_indexed(vec![sql])).await? {
            let claim = read_claim(&row)?;
            match field::<u64>(&row, 8)? {
                0 | 1 => claims.push(claim),
                _ => drop(self.release(&claim, Release::Yielded).await?),
            }
        }
        Ok(claims)
    }

    /// Deletes the message in the caller's transaction, or fails if the claim is gone.
    pub async fn remove(&self, claim: &Claim) -> Result<(), Error> {
        let sql = removal(self.database.dialect(), claim.id, claim.relay, &claim.place);
        match self.run_indexed(sql).await?.is_empty() {
            true => Err(Error::new(
                ErrorKind::Aborted,
                "the relay lost its claim while the handler ran, or the table was rebuilt; if that \
                 repeats, lengthen `lease`",
            )),
            false => Ok(()),
        }
    }

    /// Says whether the claim was still there to end.
    pub async fn release(&self, claim: &Claim, how: Release<'_>) -> Result<bool, Error> {
        // A dead relay's prepared branch can hold its row for long.
        let locked = match how {
            Release::Lost { .. } => Locked::Skip,
            _ => Locked::Wait,
        };
        let state_with = |losses| if losses >= 2 { SUSPECT } else { BACKING_OFF };
        let (state, losses, pause, error) = match how {
            Release::Unused => (state_with(claim.losses), claim.losses, None, None),
            Release::Yielded => (NEW, claim.losses, None, None),
            Release::Failed(error, None) => (PARKED, 0, None, Some(error)),
            Release::Failed(error, pause) => (BACKING_OFF, 0, pause, Some(error)),
            Release::Lost { parks } => {
                let losses = claim.losses + 1;
                let state = if parks { PARKED } else { state_with(losses) };
                let error = "its relay died, or lost the database, during the attempt";
                (state, losses, None, Some(error))
            }
        };
        let rest = match error {
            None => "attempts = attempts - 1".to_owned(),
            Some(error) => {
                let error = error[..error.floor_char_boundary(ERROR_LIMIT)].replace('\0', " ");
                format!("error = {}", self.database.literal(&error))
            }
        };
        let (Words { now, by_id, .. }, id) = (self.words, claim.id);
        let due = match state {
            NEW => "0, held = NULL".to_owned(),
            _ => format!("{now} + {}", pause.unwrap_or_default().as_millis()),
        };
        let update = format!(
            "UPDATE {by_id} SET state = {state}, losses = {losses}, relay = 0, due = {due}, {rest} \
             WHERE id = {id}"
        );
        let is_same = format!("relay = {} AND attempts = {}", claim.relay, claim.attempt);
        let released = self.writing(async {
            let is_there = !self.lock(&[id], &is_same, locked).await?.is_empty();
            if is_there {
                self.run_indexed(vec![update]).await?;
            }
            Ok(is_there)
        });
        released.await
    }

    /// The claims of relays whose time is up, and all claims of `own`. They have no bodies.
    pub async fn doubtful_claims(&self, own: i64) -> Result<Vec<Claim>, Error> {
        let (Words { now, by_state, .. }, outbox) = (self.words, &self.outbox);
        let sql = format!(
            "SELECT id, relay, name, attempts, losses, lane, 0, 0 FROM {by_state} \
             WHERE state = {CLAIMED} AND outbox = {outbox} AND version = {VERSION} \
             AND (relay = {own} OR relay NOT IN (SELECT id FROM txn_outbox_relay WHERE expires > {now}))"
        );
        (self.reading(self.run(sql)).await?.iter().map(read_claim)).collect()
    }

    /// Has the claims of `relay` last for `lease` from now. `aside` avoids the pool.
    pub async fn renew(&self, relay: i64, lease: Duration, aside: bool) -> Result<(), Error> {
        let Words { now, or_update, .. } = self.words;
        let expires = format!("{now} + {}", lease.as_millis());
        let sql = format!(
            "INSERT INTO txn_outbox_relay (id, expires) VALUES ({relay}, {expires}) \
             {or_update} expires = {expires}"
        );
        match aside {
            true => self.database.run_aside(sql).await.map(drop),
            false => self.writing(self.run(sql)).await.map(drop),
        }
    }

    /// Deletes the row of `relay`, and those that dead relays have left.
    pub async fn forget_relays(&self, relay: i64) -> Result<(), Error> {
        let now = self.words.now;
        let sql = format!("DELETE FROM txn_outbox_relay WHERE id = {relay} OR expires < {now}");
        self.writing(self.run(sql)).await.map(drop)
    }
}

fn read_claim(row: &txn_sql::Row) -> Result<Claim, Error> {
    Ok(Claim {
        id: field(row, 0)?,
        relay: field(row, 1)?,
        name: field(row, 2)?,
        attempt: field(row, 3)?,
        losses: field(row, 4)?,
        lane: field(row, 5)?,
        place: field(row, 6)?,
        body: field(row, 7)?,
    })
}
