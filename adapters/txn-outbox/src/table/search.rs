//! Finding the messages that are ready.
//!
//! New messages lie in lanes: one for each key, and one for each name that has no key. A search goes
//! round the lanes, and leaves each after one page, so a blocked lane costs the same at any length.

use txn_core::Error;

use super::dialect::{Words, indexed};
use super::{BACKING_OFF, KEYED, NEW, SUSPECT, Table, VERSION, field, ids, list};

/// The rows of a page beyond those that are wanted, since other relays take some.
const SPARE_ROWS: usize = 32;
const PAGES_PER_SEARCH: usize = 32;

/// What a relay can take.
pub(crate) struct Search<'a> {
    pub relay: i64,
    pub names: Vec<&'a str>,
    pub room: usize,
    pub takes_suspect: bool,
    /// Whether new messages come before those that are due again.
    pub new_first: bool,
    /// Messages that it is still working on, even if it has lost them.
    pub held: Vec<i64>,
}

/// How far a relay has come round the lanes.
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

pub(super) struct Found {
    due_again: Vec<i64>,
    /// With their lanes, in order.
    new: Vec<(i64, String)>,
    start: String,
    lap: Lap,
    is_over: bool,
}

impl Found {
    pub fn ids(&self, except: &[i64]) -> Vec<i64> {
        let all = (self.due_again.iter()).chain(self.new.iter().map(|(id, _)| id));
        all.copied().filter(|id| !except.contains(id)).collect()
    }

    /// The rest of the lap, which goes back for the lanes that a full relay had no room for.
    pub fn rest(self, is_full: bool, is_claimed: impl Fn(i64) -> bool) -> Option<Lap> {
        let last_claimed = self.new.iter().rfind(|(id, _)| is_claimed(*id));
        let after = last_claimed.map_or(self.start, |(_, lane)| lane.clone());
        match self.new.last() {
            Some((_, lane)) if is_full && *lane != after => Some(Lap { after, ..self.lap }),
            _ => (!self.is_over).then_some(self.lap),
        }
    }
}

impl Table {
    pub(super) async fn find(&self, search: &Search<'_>, lap: Lap) -> Result<Found, Error> {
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
        let mut found = Found {
            due_again: ids(self.run_indexed(vec![again]).await?)?,
            new: Vec::new(),
            start: lap.after.clone(),
            lap,
            is_over: false,
        };

        let (holders, lap) = (self.holders(), &mut found.lap);
        for _ in 0..PAGES_PER_SEARCH {
            let after = indexed(&self.database, &lap.after);
            let sql = format!(
                "SELECT id, lane, CASE WHEN {is_known} THEN 1 ELSE 0 END, {holders}, \
                 (SELECT n.id FROM txn_outbox n ORDER BY n.id DESC LIMIT 1) AS newest \
                 FROM {by_state} WHERE state = {NEW} AND outbox = {outbox} AND due = 0 \
                 AND lane > {after} ORDER BY state, outbox, due, lane, id LIMIT {page}"
            );
            let rows = self.run_indexed(vec![sql]).await?;
            for row in &rows {
                let (id, lane): (i64, String) = (field(row, 0)?, field(row, 1)?);
                let is_next = lane != lap.after || !lane.starts_with(KEYED);
                let is_ready = field::<u8>(row, 2)? == 1 && field::<u64>(row, 3)? == 0;
                let newest = *lap.newest.get_or_insert(field(row, 4)?);
                if is_next && is_ready && id <= newest {
                    found.new.push((id, lane.clone()));
                }
                lap.after = lane;
            }
            found.is_over = rows.len() < page;
            if found.is_over || found.new.len() >= search.room {
                break;
            }
        }
        Ok(found)
    }

    /// How many messages hold the key of the row at hand.
    pub(super) fn holders(&self) -> String {
        format!(
            "(SELECT COUNT(*) FROM {} WHERE h.held = txn_outbox.lane AND h.outbox = txn_outbox.outbox)",
            self.words.by_key
        )
    }
}
