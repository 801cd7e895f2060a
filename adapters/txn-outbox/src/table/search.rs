//! Reading the messages that stand in line, and putting those that are due in it.
//!
//! They stand in lanes: one for each key, and one for each name that has no key. All but
//! [`first_due`](Table::first_due) and [`line_up`](Table::line_up) need the caller's transaction.

use std::collections::BTreeMap;
use std::time::Duration;

use txn_core::Error;
use txn_sql::Row;
use txn_sql::library::Argument::{Among, Number, Text};
use txn_sql::library::field;

use super::dialect::Words;
use super::{
    BACK_IN_LINE, BACKING_OFF, CLAIMED, IN_LINE, KEYED, NEW, SUSPECT, Table, VERSION, duration,
};

/// How many lanes a page by age can leave out.
pub(crate) const SKIPPED_LANES: usize = 4;
const LINED_UP_AT_ONCE: usize = 256;
const COLUMNS: &str = "id, lane, name, version, losses, sent";
/// The states in which a row waits for its time, each with the least `due` that says so.
const PAUSED: [(u8, u8); 3] = [(NEW, 1), (BACKING_OFF, 0), (SUSPECT, 0)];

/// A message that stands in line.
#[derive(Clone)]
pub(crate) struct Waiting {
    pub id: i64,
    pub lane: String,
    pub name: String,
    version: i64,
    losses: u32,
    pub(super) sent: i64,
}

impl Waiting {
    pub fn has_key(&self) -> bool {
        self.lane.starts_with(KEYED)
    }

    pub fn is_readable(&self) -> bool {
        (1..=VERSION).contains(&self.version)
    }

    /// Two claims on it in a row were lost, so it may be what kills its process.
    pub fn is_suspect(&self) -> bool {
        self.losses >= 2
    }

    /// Whether it can be claimed behind another of its key. A relay of version 1 that took over two
    /// such claims would not keep their order.
    pub fn can_follow(&self) -> bool {
        self.version > 1 && !self.is_suspect()
    }
}

/// A lane and an id.
pub(crate) type Position = (String, i64);

#[derive(Default)]
pub(crate) struct Page {
    pub rows: Vec<Waiting>,
    /// For a page by age, the table's last id.
    pub newest: Option<i64>,
}

/// How a key stands.
pub(crate) struct Front {
    /// The first of its messages that is in line.
    pub first: Option<i64>,
    pub is_held: bool,
    /// A prepared transaction may have an earlier one.
    pub may_hide: bool,
}

impl Table {
    /// The oldest messages above the id `after`, but for those in `skipped`.
    pub async fn by_age(
        &self,
        after: i64,
        skipped: &[String],
        limit: usize,
    ) -> Result<Page, Error> {
        let by_id = self.words.by_id;
        let template = format!(
            "SELECT * FROM (SELECT {COLUMNS} FROM txn_outbox {by_id} WHERE id > ? \
             AND ({IN_LINE} AND outbox = ? AND lane NOT IN (?, ?, ?, ?)) IS TRUE ORDER BY id LIMIT ?) oldest \
             UNION ALL SELECT * FROM (SELECT id, lane, name, -1 AS no_version, losses, sent FROM txn_outbox {by_id} \
             WHERE id > ? ORDER BY id DESC LIMIT 1) newest"
        );
        let mut arguments = vec![Number(after), self.outbox()];
        arguments.extend((0..SKIPPED_LANES).map(|at| Text(skipped.get(at).map_or("-", |it| it))));
        arguments.extend([Number(limit as i64), Number(after)]);
        let mut page = Page::default();
        for row in self.sql.ask(&template, &arguments).await? {
            match field::<i64>(&row, 3)? {
                -1 => page.newest = Some(field(&row, 0)?),
                _ => page.rows.push(read(&row)?),
            }
        }
        page.rows.sort_by_key(|it| it.id);
        Ok(page)
    }

    /// The messages `from` a position to the end of the lane `to`, whose ids are at most `newest`.
    pub async fn by_lane(
        &self,
        from: &Position,
        to: &str,
        newest: i64,
        limit: usize,
    ) -> Result<Vec<Waiting>, Error> {
        let Words {
            by_state,
            from_position,
            ..
        } = self.words;
        let template = format!(
            "SELECT {COLUMNS} FROM txn_outbox {by_state} WHERE {IN_LINE} AND outbox = ? AND {from_position} \
             AND lane <= ? AND id <= ? ORDER BY state, outbox, due, lane, id LIMIT ?"
        );
        let (lane, id) = (Text(&from.0), Number(from.1));
        let arguments = [
            self.outbox(),
            lane,
            lane,
            id,
            Text(to),
            Number(newest),
            Number(limit as i64),
        ];
        self.sql
            .ask(&template, &arguments)
            .await?
            .iter()
            .map(|it| read(it))
            .collect()
    }

    /// How the keys of the messages `ids` stand, in one snapshot. The claims of `own` do not count.
    pub async fn fronts(
        &self,
        ids: &[i64],
        own: Option<i64>,
    ) -> Result<BTreeMap<i64, Front>, Error> {
        if ids.is_empty() {
            return Ok(BTreeMap::new());
        }
        let Words {
            by_state,
            by_key,
            by_id,
            in_lane,
            may_hide,
            ..
        } = self.words;
        let template = format!(
            "SELECT m.id, (SELECT f.id FROM txn_outbox f {by_state} WHERE {IN_LINE} \
                 AND f.outbox = m.outbox AND {in_lane} LIMIT 1), \
             (SELECT h.id FROM txn_outbox h {by_key} WHERE h.held = m.lane AND (h.outbox = m.outbox \
                 AND NOT ({IN_LINE}) AND NOT (state = {CLAIMED} AND relay = ?)) IS TRUE LIMIT 1), \
             {may_hide} FROM txn_outbox m {by_id} WHERE m.id ?"
        );
        let front = |row: &Row| {
            let (first, is_held) = (field(row, 1).ok(), field::<i64>(row, 2).is_ok());
            let may_hide = field::<u8>(row, 3)? == 1;
            Ok((
                field(row, 0)?,
                Front {
                    first,
                    is_held,
                    may_hide,
                },
            ))
        };
        self.sql
            .ask(&template, &[Number(own.unwrap_or(i64::MIN)), Among(ids)])
            .await?
            .iter()
            .map(front)
            .collect()
    }

    /// The time until a message that is scheduled or backing off is next due.
    pub async fn first_due(&self) -> Result<Option<Duration>, Error> {
        let firsts =
            PAUSED.map(|it| format!("(SELECT due - txn_now {} LIMIT 1)", self.paused(it, "")));
        let row = self
            .read(
                &format!("SELECT {}", firsts.join(", ")),
                &[self.outbox(); 3],
            )
            .await?;
        Ok(row
            .concat()
            .iter()
            .filter_map(|it| it.parse().ok())
            .min()
            .map(duration))
    }

    /// Puts some of the messages that are due in line, where their ids give them their old places.
    /// A test `hurries` those that are backing off. Says whether there were any.
    pub async fn line_up(&self, hurries: bool) -> Result<bool, Error> {
        let Words {
            by_id,
            lock_or_skip,
            ..
        } = self.words;
        let is_due = |state| {
            if hurries && state != NEW {
                ""
            } else {
                "AND due <= txn_now"
            }
        };
        let pages = PAUSED.map(|it| {
            let rows = self.paused(it, is_due(it.0));
            format!(
                "SELECT id FROM (SELECT id {rows} LIMIT {LINED_UP_AT_ONCE}) due{}",
                it.0
            )
        });
        let ids = |rows: Vec<Row>| {
            rows.iter()
                .map(|it| field(it, 0))
                .collect::<Result<Vec<_>, _>>()
        };
        let is_still_due = PAUSED
            .map(|(state, least)| format!("state = {state} AND due >= {least} {}", is_due(state)));
        let lock = format!(
            "SELECT id FROM txn_outbox {by_id} WHERE id ? AND ({}) IS TRUE {lock_or_skip}",
            is_still_due.join(" OR ")
        );
        let update = format!("UPDATE txn_outbox {by_id} SET {BACK_IN_LINE} WHERE id ?");
        let work = async {
            let mut due = ids(self
                .sql
                .ask(&pages.join(" UNION ALL "), &[self.outbox(); 3])
                .await?)?;
            if !due.is_empty() {
                due = ids(self.sql.ask(&lock, &[Among(&due)]).await?)?;
            }
            if !due.is_empty() {
                self.sql.ask(&update, &[Among(&due)]).await?;
            }
            Ok(!due.is_empty())
        };
        self.sql.writing(work).await
    }

    fn paused(&self, (state, least): (u8, u8), condition: &str) -> String {
        format!(
            "FROM txn_outbox {} WHERE state = {state} AND outbox = ? AND due >= {least} {condition} \
             AND version <= {VERSION} ORDER BY state, outbox, due",
            self.words.by_state
        )
    }
}

fn read(row: &[String]) -> Result<Waiting, Error> {
    Ok(Waiting {
        id: field(row, 0)?,
        lane: field(row, 1)?,
        name: field(row, 2)?,
        version: field(row, 3)?,
        losses: field(row, 4).unwrap_or(0),
        sent: field(row, 5)?,
    })
}
