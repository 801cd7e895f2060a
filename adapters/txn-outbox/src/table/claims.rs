//! Finding messages, claiming them for a relay, and ending the claim.
//!
//! New messages lie in lanes: one for each key, and one for each name that has no key. A search goes
//! round the lanes, and leaves each after one page, so a blocked lane costs the same at any length.
//!
//! A message holds its key from its first claim until it is deleted. Two relays may claim one key at
//! once, so each looks for another holder after its claim has committed, and steps back if there is
//! one. A unique index would not do: MySQL checks it by locking the neighbouring keys.
//!
//! A claim lasts as long as its relay's row. So renewing it never writes a message's row, which
//! would make a serializable handler fail to delete it.

use std::time::Duration;

use txn_core::{Error, ErrorKind};

use super::dialect::{Words, indexed, removal};
use super::{BACKING_OFF, CLAIMED, KEYED, NEW, PARKED, SUSPECT, Table, VERSION, field, list};

/// The rows of a page beyond those that are wanted, since other relays take some.
const SPARE_ROWS: usize = 32;
const PAGES_PER_SEARCH: usize = 32;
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

/// What a relay can take.
pub(crate) struct Search<'a> {
    pub relay: i64,
    pub names: Vec<&'a str>,
    pub room: usize,
    pub takes_suspect: bool,
    /// Messages that it is still working on, even if it has lost them.
    pub held: Vec<i64>,
}

/// How far a relay has come round the lanes.
#[derive(Clone)]
pub(crate) struct Lap {
    after: String,
    /// Later messages wait for the next lap, so that each lap ends.
    newest: Option<i64>,
}

impl Lap {
    pub fn start() -> Lap {
        Lap {
            after: "-".to_owned(),
            newest: None,
        }
    }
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
    /// Claims what is due again, and then new messages from where `lap` stands. Gives the rest of
    /// the lap, if any. `renewal` is awaited only if there is something to claim.
    pub async fn claim(
        &self,
        search: &Search<'_>,
        mut lap: Lap,
        renewal: impl Future<Output = Result<(), Error>>,
    ) -> Result<(Vec<Claim>, Option<Lap>), Error> {
        let start = lap.after.clone();
        let (mut found, is_over) = self.reading(self.find(search, &mut lap)).await?;
        found.retain(|id| !search.held.contains(id));
        let mut claims = Vec::new();
        if !found.is_empty() {
            renewal.await?;
            let taken = self.writing(self.take(search, &found)).await?;
            claims = self.confirm(search.relay, &taken).await?;
        }
        let is_full = claims.len() == search.room;
        if is_full {
            let new = claims
                .iter()
                .filter(|it| it.attempt == 1)
                .map(|it| &it.lane);
            // One that was given back is at its first attempt too, in any lane.
            let passed = new.filter(|it| **it <= lap.after).max();
            lap.after = passed.filter(|it| **it > start).cloned().unwrap_or(start);
        }
        Ok((claims, (is_full || !is_over).then_some(lap)))
    }

    /// Gives the candidates, and whether no lane is left.
    async fn find(&self, search: &Search<'_>, lap: &mut Lap) -> Result<(Vec<i64>, bool), Error> {
        let (Words { by_state, now, .. }, outbox) = (self.words, &self.outbox);
        let names = list(search.names.iter().map(|it| self.database.literal(it)));
        let is_known = format!("version = {VERSION} AND name IN ({names})");
        let page = search.room + SPARE_ROWS;
        let due = |state: u8, limit: usize| {
            format!(
                "SELECT id FROM (SELECT id FROM {by_state} WHERE state = {state} \
                 AND outbox = {outbox} AND due <= {now} AND {is_known} \
                 ORDER BY state, outbox, due LIMIT {limit}) due{state}"
            )
        };
        let suspect = due(SUSPECT, search.takes_suspect.into());
        let again = format!("{} UNION ALL {suspect}", due(BACKING_OFF, page));
        let again = self.run(again).await?;
        let mut found: Vec<i64> =
            (again.iter().map(|it| field(it, 0))).collect::<Result<_, _>>()?;

        let holders = self.holders();
        for _ in 0..PAGES_PER_SEARCH {
            let after = indexed(&self.database, &lap.after);
            let sql = format!(
                "SELECT id, lane, CASE WHEN {is_known} THEN 1 ELSE 0 END, \
                 {holders}, \
                 (SELECT MAX(n.id) FROM txn_outbox n) AS newest \
                 FROM {by_state} WHERE state = {NEW} AND outbox = {outbox} AND due = 0 \
                 AND lane > {after} ORDER BY state, outbox, due, lane, id LIMIT {page}"
            );
            let rows = self.run(sql).await?;
            for row in &rows {
                let (id, lane): (i64, String) = (field(row, 0)?, field(row, 1)?);
                let is_next = lane != lap.after || !lane.starts_with(KEYED);
                let is_free = field::<u64>(row, 3)? == 0;
                let newest = *lap.newest.get_or_insert(field(row, 4)?);
                if is_next && is_free && id <= newest && field::<u8>(row, 2)? == 1 {
                    found.push(id);
                }
                lap.after = lane;
            }
            if rows.len() < page || found.len() >= search.room {
                return Ok((found, rows.len() < page));
            }
        }
        Ok((found, false))
    }

    /// How many messages hold the key of the row at hand.
    fn holders(&self) -> String {
        format!(
            "(SELECT COUNT(*) FROM {} WHERE h.held = txn_outbox.lane AND h.outbox = txn_outbox.outbox)",
            self.words.by_key
        )
    }

    async fn take(&self, search: &Search<'_>, found: &[i64]) -> Result<Vec<i64>, Error> {
        let (Words { now, by_id, .. }, relay, room) = (self.words, search.relay, search.room);
        let is_ready = format!(
            "state + 0 IN ({NEW}, {BACKING_OFF}, {SUSPECT}) AND due <= {now} \
             ORDER BY state + 0 DESC, lane, id LIMIT {room}"
        );
        let ids = self.lock(found, &is_ready).await?;
        if !ids.is_empty() {
            let sql = format!(
                "UPDATE {by_id} SET state = {CLAIMED}, relay = {relay}, attempts = attempts + 1, \
                 held = CASE WHEN SUBSTR(lane, 1, {}) = '{KEYED}' THEN lane END WHERE id IN ({})",
                KEYED.len(),
                list(&ids)
            );
            self.run(sql).await?;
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
        for row in self.reading(self.run(sql)).await? {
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
        match (self.database.run_all(sql).await.map_err(Table::advise)?).is_empty() {
            true => Err(Error::new(
                ErrorKind::Aborted,
                "the relay lost its claim while the handler ran; if that repeats, lengthen `lease`",
            )),
            false => Ok(()),
        }
    }

    /// Says whether the claim was still there to end.
    pub async fn release(&self, claim: &Claim, how: Release<'_>) -> Result<bool, Error> {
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
            let is_there = !self.lock(&[id], &is_same).await?.is_empty();
            if is_there {
                self.run(update).await?;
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
