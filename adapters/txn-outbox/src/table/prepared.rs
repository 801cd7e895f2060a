//! Messages that have committed and cannot be seen yet, because their branch is still prepared. Later
//! ones with the same key have to wait for them.
//!
//! A sender under a coordinator leaves a sign that shows before it commits. On PostgreSQL that is a
//! shared advisory lock for its key's bucket, and on MySQL a mark in the row, which a dirty read finds.
//! Senders of version 1 leave none, so any of their messages may be such a one.

use std::collections::BTreeMap;

use txn_core::{Error, Isolation};
use txn_sql::Dialect;
use txn_sql::library::Argument::{self, Number, Text};
use txn_sql::library::{field, padded};

use super::{IN_LINE, Table, Waiting};

/// The first half of the advisory locks' keys, which is "txno".
const LOCK_CLASS: i32 = 0x7478_6e6f;
/// A transaction takes at most one lock for each, and one for all its work that needs no order.
const BUCKETS: u32 = 256;
/// In milliseconds, for a server's clock that is being adjusted.
const CLOCK_SLACK: i64 = 100;

impl Table {
    /// The SQL for a new row's `relay`, which is 0 on PostgreSQL, and any argument that it takes.
    pub(super) fn sign(&self, lane: Option<&str>) -> (String, Option<Argument<'static>>) {
        match self.sql.database.dialect() {
            Dialect::Postgres if self.is_coordinated() => (
                format!(
                    "(SELECT 0 FROM pg_catalog.pg_advisory_xact_lock_shared({LOCK_CLASS}, ?::int))"
                ),
                Some(Number(lane.map_or(BUCKETS, bucket).into())),
            ),
            Dialect::MySql if self.is_coordinated() => ("-1".into(), None),
            _ => ("0".into(), None),
        }
    }

    /// Leaves out those of `rows` that may come after a message which cannot be seen. If its branch
    /// ends before this looks, the look that follows each claim finds the message.
    pub async fn hold_back(&self, rows: &mut Vec<Waiting>) -> Result<(), Error> {
        if self.sql.database.dialect() == Dialect::Postgres {
            let signs = self.signs().await?;
            rows.retain(|row| {
                let concerns = |of: Option<u32>| of.is_none_or(|it| it == bucket(&row.lane));
                let is_later =
                    |&(prepared, of): &(i64, _)| prepared <= row.sent + CLOCK_SLACK && concerns(of);
                !(row.has_key() && signs.iter().any(is_later))
            });
        } else {
            let unseen = self.marked_ahead_of(rows).await?;
            rows.retain(|row| unseen.get(&row.lane).is_none_or(|first| row.id < *first));
        }
        Ok(())
    }

    /// For each prepared transaction that has written the table: when it was prepared, with each of its
    /// buckets or else with none.
    async fn signs(&self) -> Result<Vec<(i64, Option<u32>)>, Error> {
        let template = format!(
            "WITH locks AS MATERIALIZED (SELECT * FROM pg_catalog.pg_locks WHERE pid IS NULL) \
             SELECT (pg_catalog.date_part('epoch', p.prepared) * 1000)::int8, sign.objid::int8 \
             FROM pg_catalog.pg_prepared_xact() p JOIN locks own ON own.transactionid = p.transaction \
             JOIN locks write ON write.virtualtransaction = own.virtualtransaction \
             AND write.mode = 'RowExclusiveLock' AND write.relation = ?::regclass \
             AND write.database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()) \
             LEFT JOIN locks sign ON sign.virtualtransaction = own.virtualtransaction \
             AND sign.locktype = 'advisory' AND sign.classid = {LOCK_CLASS}"
        );
        let table = self.sql.query("txn_outbox", &[]).sql;
        let rows = self.read(&template, &[Text(&table)]).await?;
        rows.iter()
            .map(|row| Ok((field(row, 0)?, field(row, 1).ok())))
            .collect()
    }

    /// For each lane of `rows`, the first other message that may be prepared and is ahead of their last.
    async fn marked_ahead_of(&self, rows: &[Waiting]) -> Result<BTreeMap<String, i64>, Error> {
        let keyed = rows.iter().filter(|it| it.has_key());
        let lasts = Vec::from_iter(BTreeMap::from_iter(keyed.map(|it| (&*it.lane, it.id))));
        if lasts.is_empty() {
            return Ok(BTreeMap::new());
        }
        let template = format!(
            "SELECT lane, id FROM txn_outbox {} WHERE {IN_LINE} AND outbox = ? AND ({}) \
             AND (version = 1 OR relay = -1)",
            self.words.by_state,
            vec!["lane = ? AND id < ?"; padded(&lasts).count()].join(" OR ")
        );
        let ends = padded(&lasts).flat_map(|&(lane, id)| [Text(lane), Number(id)]);
        let arguments = Vec::from_iter([self.outbox()].into_iter().chain(ends));
        let look = self.sql.ask(&template, &arguments);
        let mut firsts = BTreeMap::new();
        for row in self.sql.reading(Isolation::ReadUncommitted, look).await? {
            let id: i64 = field(&row, 1)?;
            if rows.iter().all(|it| it.id != id) {
                let first = firsts.entry(field(&row, 0)?).or_insert(id);
                *first = id.min(*first);
            }
        }
        Ok(firsts)
    }
}

/// FNV-1a, which every release has to agree on.
fn bucket(lane: &str) -> u32 {
    let step = |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    lane.bytes().fold(0x811c_9dc5, step) % BUCKETS
}
