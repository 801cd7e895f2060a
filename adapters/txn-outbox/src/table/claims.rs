//! Claiming messages for a relay, and ending the claim.
//!
//! A message holds its key while it is claimed, backing off or parked. Two relays may claim one key at
//! once, so each looks at the key again after its claim has committed, and steps back if it was wrong.
//! A unique index would not do: MySQL checks it by locking the neighbouring keys.
//!
//! A claim lasts as long as its relay's row. So renewing it never writes a message's row, which
//! would make a serializable handler fail to delete it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use txn_core::{Error, ErrorKind, Isolation};
use txn_sql::library::Argument::{Among, Number, Text};
use txn_sql::library::{Tables, field};
use txn_sql::{Dialect, Row};

use super::dialect::Words;
use super::{
    BACK_IN_LINE, BACKING_OFF, CLAIMED, IN_LINE, KEYED, PARKED, Table, VERSION, Waiting, envelope,
    milliseconds,
};
use crate::message::Delivery;

const ERROR_LIMIT: usize = 2000;
/// A place and the body follow.
const CLAIM_COLUMNS: &str = "SELECT id, version, relay, name, lane, attempts, losses";

/// One attempt at a message.
pub(crate) struct Claim {
    pub delivery: Delivery,
    pub relay: i64,
    pub name: String,
    /// Its lane, if it has a key.
    pub key: Option<String>,
    pub is_suspect: bool,
    pub body: String,
    place: String,
}

impl Claim {
    pub fn row(&self) -> i64 {
        self.delivery.id.row
    }
}

/// How a claim ends, if its message stays.
#[derive(Clone, Copy)]
pub(crate) enum Release<'a> {
    /// Its handler has not run.
    Unused,
    /// It is due again after the pause, or is parked if there is none.
    Failed(&'a str, Option<Duration>),
    /// Nothing says what its handler did.
    Lost { parks: bool },
}

impl Table {
    /// Claims what it can of `wanted`, which has each key's messages in order. It stops once their
    /// bodies have `bytes`.
    pub async fn claim(
        &self,
        relay: i64,
        wanted: &[Waiting],
        bytes: usize,
    ) -> Result<Vec<Claim>, Error> {
        let claims = self.sql.writing(self.take(relay, wanted, bytes)).await?;
        // The lowest id of each key.
        let firsts = BTreeMap::from_iter(
            claims
                .iter()
                .rev()
                .filter_map(|it| Some((it.key.clone()?, it.row()))),
        );
        if firsts.is_empty() {
            return Ok(claims);
        }
        let ids = Vec::from_iter(firsts.values().copied());
        let fronts = self
            .sql
            .reading(Isolation::ReadCommitted, self.fronts(&ids, Some(relay)))
            .await?;
        let is_next = |claim: &Claim| {
            let front = |key| fronts.get(firsts.get(key)?).filter(|it| !it.is_held);
            (claim.key.iter())
                .all(|key| front(key).is_some_and(|it| it.first.is_none_or(|id| claim.row() < id)))
        };
        let (kept, wrong): (Vec<_>, Vec<_>) = claims.into_iter().partition(is_next);
        self.release(
            relay,
            &Vec::from_iter(wrong.iter().map(Claim::row)),
            Release::Unused,
        )
        .await?;
        Ok(kept)
    }

    async fn take(
        &self,
        relay: i64,
        wanted: &[Waiting],
        mut bytes: usize,
    ) -> Result<Vec<Claim>, Error> {
        let Words {
            by_id,
            size,
            lock_or_skip,
            place,
            ..
        } = self.words;
        let lock = format!(
            "SELECT id, {size} FROM txn_outbox {by_id} WHERE id ? AND ({IN_LINE}) IS TRUE {lock_or_skip}"
        );
        let locked = self
            .sql
            .ask(
                &lock,
                &[Among(&Vec::from_iter(wanted.iter().map(|it| it.id)))],
            )
            .await?;
        let sizes = locked.iter().map(|it| Ok((field(it, 0)?, field(it, 1)?)));
        let sizes: BTreeMap<i64, usize> = sizes.collect::<Result<_, Error>>()?;
        let (mut ids, mut broken) = (Vec::new(), BTreeSet::new());
        for row in wanted {
            match sizes
                .get(&row.id)
                .filter(|_| bytes > 0 && !broken.contains(&row.lane))
            {
                Some(size) => {
                    ids.push(row.id);
                    bytes = bytes.saturating_sub(*size);
                }
                None => broken.extend(row.has_key().then_some(&row.lane)),
            }
        }
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        self.mark(relay, &ids).await?;
        let read = format!(
            "{CLAIM_COLUMNS}, {place}, body FROM txn_outbox {by_id} WHERE id ? ORDER BY id"
        );
        self.sql
            .ask(&read, &[Among(&ids)])
            .await?
            .into_iter()
            .map(read_claim)
            .collect()
    }

    async fn mark(&self, relay: i64, ids: &[i64]) -> Result<(), Error> {
        let update = format!(
            "UPDATE txn_outbox {} SET state = {CLAIMED}, relay = ?, attempts = attempts + 1, \
             held = CASE WHEN SUBSTR(lane, 1, {}) = '{KEYED}' THEN lane END WHERE id ?",
            self.words.by_id,
            KEYED.len()
        );
        self.sql
            .ask(&update, &[Number(relay), Among(ids)])
            .await
            .map(drop)
    }

    /// Sends a relay's writes for no rows, so that a setting or a missing grant shows at its start.
    pub async fn try_out(&self) -> Result<(), Error> {
        let Words {
            by_id,
            delete_by_id,
            lock_or_skip,
            ..
        } = self.words;
        let lock = format!("SELECT id FROM txn_outbox {by_id} WHERE id ? {lock_or_skip}");
        let work = async {
            for template in [lock, format!("{delete_by_id} WHERE id ?")] {
                self.sql.ask(&template, &[Among(&[i64::MIN])]).await?;
            }
            self.mark(0, &[i64::MIN]).await
        };
        // SQLite has no such settings, and would wait for its write lock.
        match self.sql.database.dialect() {
            Dialect::Sqlite => Ok(()),
            _ => self.sql.writing(work).await,
        }
    }

    /// Deletes the messages in the caller's transaction, or fails if a claim is gone. This runs at the
    /// handler's isolation level, so it must read no row and no index range but its own: otherwise
    /// handlers would conflict through the outbox. On PostgreSQL even the primary key locks a page.
    pub async fn remove(&self, relay: i64, claims: &[Arc<Claim>]) -> Result<(), Error> {
        let ids = Vec::from_iter(claims.iter().map(|it| it.row()));
        let count = if self.sql.database.dialect() == Dialect::Postgres {
            let places = Vec::from_iter(claims.iter().map(|it| &*it.place)).join("\",\"");
            let (places, (sign, signed)) = (format!("{{\"{places}\"}}"), self.sign(None));
            let template = format!(
                "DELETE FROM txn_outbox WHERE ctid = ANY(?::tid[]) AND (id ? AND relay = ? + {sign}) IS TRUE \
                 RETURNING {}",
                Tables::BACK_AS_BODY
            );
            let arguments = Vec::from_iter(
                [Text(&places), Among(&ids), Number(relay)]
                    .into_iter()
                    .chain(signed),
            );
            self.sql
                .ask_as_owner(vec![self.sql.query(&template, &arguments)])
                .await?
                .len()
        } else {
            let template = format!("{} WHERE id ? AND relay = ?", self.words.delete_by_id);
            field(
                &self
                    .sql
                    .ask(&template, &[Among(&ids), Number(relay)])
                    .await?
                    .concat(),
                0,
            )?
        };
        let lost = "the relay lost its claim while the handler ran, or the table was rebuilt; if that \
                    repeats, lengthen `lease`";
        (count == ids.len())
            .then_some(())
            .ok_or_else(|| Error::new(ErrorKind::Aborted, lost))
    }

    /// Ends the claims that `relay` still has on `ids`, and gives those.
    pub async fn release(
        &self,
        relay: i64,
        ids: &[i64],
        how: Release<'_>,
    ) -> Result<Vec<i64>, Error> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let Words {
            by_id,
            mut lock,
            lock_or_skip,
            ..
        } = *self.words;
        let (change, pause, reason) = match how {
            Release::Unused => (unused(), None, None),
            Release::Failed(reason, pause) => {
                let state = pause.map_or(PARKED, |_| BACKING_OFF);
                (
                    format!("state = {state}, losses = 0, due = txn_now + ?, error = ?"),
                    Some(pause.unwrap_or_default()),
                    Some(reason),
                )
            }
            Release::Lost { parks } => {
                // A dead relay's prepared branch can hold its row for long.
                lock = lock_or_skip;
                let change = if parks {
                    format!("state = {PARKED}, due = txn_now")
                } else {
                    BACK_IN_LINE.into()
                };
                let reason = "its relay died, or lost the database, during the attempt";
                (
                    format!("{change}, losses = losses + 1, error = ?"),
                    None,
                    Some(reason),
                )
            }
        };
        let reason = reason.map(|it| {
            let text = self.sql.storable(it.replace('\0', " "));
            text[..text.floor_char_boundary(ERROR_LIMIT)].to_owned()
        });
        let lock = format!(
            "SELECT id FROM txn_outbox {by_id} WHERE id ? AND (state = {CLAIMED} AND relay = ?) IS TRUE {lock}"
        );
        let work = async {
            let rows = self.sql.ask(&lock, &[Among(ids), Number(relay)]).await?;
            let ids: Vec<_> = rows
                .iter()
                .map(|it| field(it, 0))
                .collect::<Result<_, _>>()?;
            let arguments = [
                pause.map(|it| Number(milliseconds(it))),
                reason.as_deref().map(Text),
                Some(Among(&ids)),
            ];
            if !ids.is_empty() {
                let update =
                    format!("UPDATE txn_outbox {by_id} SET relay = 0, {change} WHERE id ?");
                self.sql
                    .ask(&update, &Vec::from_iter(arguments.into_iter().flatten()))
                    .await?;
            }
            Ok(ids)
        };
        self.sql.writing(work).await
    }

    /// The claims of relays whose time is up, and all claims of `own`. They have no bodies.
    pub async fn doubtful_claims(&self, own: i64) -> Result<Vec<Claim>, Error> {
        let template = format!(
            "{CLAIM_COLUMNS}, 0, {} FROM txn_outbox {} WHERE state = {CLAIMED} AND outbox = ? \
             AND version <= {VERSION} AND (relay = ? OR NOT EXISTS \
             (SELECT 1 FROM txn_outbox_relay r WHERE r.id = relay AND r.expires > txn_now))",
            envelope::START,
            self.words.by_state
        );
        self.read(&template, &[self.outbox(), Number(own)])
            .await?
            .into_iter()
            .map(read_claim)
            .collect()
    }

    // The rest are scripts. Each is one exchange, so a blocked runtime cannot leave it holding locks.

    /// Has the claims of `relay` last for `lease` from now.
    pub fn renewal(&self, relay: i64, lease: Duration) -> String {
        let (expires, or_update) = (
            format!("txn_now + {}", lease.as_millis()),
            self.words.or_update,
        );
        self.sql.script(&format!(
            "INSERT INTO txn_outbox_relay (id, expires) VALUES ({relay}, {expires}) {or_update} expires = {expires}"
        ))
    }

    /// [`release`](Self::release) for claims that are unused.
    pub fn giving_back(&self, relay: i64, ids: &[i64]) -> String {
        self.sql.script(&format!(
            "UPDATE txn_outbox {} SET relay = 0, {} WHERE id IN ({}) AND (state = {CLAIMED} AND relay = {relay}) IS TRUE",
            self.words.by_id,
            unused(),
            Vec::from_iter(ids.iter().map(i64::to_string)).join(", ")
        ))
    }

    /// Deletes the row of `relay`, and those that dead relays have left.
    pub fn forgetting(&self, relay: i64) -> String {
        self.sql.script(&format!(
            "DELETE FROM txn_outbox_relay WHERE id = {relay} OR expires < txn_now"
        ))
    }
}

fn unused() -> String {
    format!("{BACK_IN_LINE}, attempts = attempts - 1")
}

fn read_claim(mut row: Row) -> Result<Claim, Error> {
    let (stored, version) = (row.pop().unwrap_or_default(), field(&row, 1)?);
    let id = envelope::id(field(&row, 0)?, version, &stored);
    let (headers, body) = envelope::open(version, stored);
    Ok(Claim {
        delivery: Delivery {
            id,
            attempt: field(&row, 5).unwrap_or(1),
            headers: Arc::new(headers),
        },
        relay: field(&row, 2)?,
        name: field(&row, 3)?,
        key: Some(field::<String>(&row, 4)?).filter(|it| it.starts_with(KEYED)),
        is_suspect: field::<i64>(&row, 6)? >= 2,
        place: field(&row, 7)?,
        body,
    })
}
