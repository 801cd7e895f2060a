//! Which tables a transaction in a sandbox has read and written. That says whether sharing one
//! connection has shown it anything that production would have hidden.

use std::collections::{BTreeMap, BTreeSet};

use crate::dialect::Row;

/// Stands for every table, where the database does not say which.
pub(super) const ANY: &str = "a table";
/// Written by DDL and `TRUNCATE` on PostgreSQL.
pub(super) const SCHEMA: &str = "the schema";

pub(super) type Tables = BTreeSet<String>;

#[derive(Default)]
pub(super) struct Activity {
    pub read: Tables,
    pub written: Tables,
    /// How many statements could write, where the database does not say which tables they did.
    pub writing_statements: u64,
}

/// The last result of the activity query.
#[derive(Default)]
pub(super) struct Counts(BTreeMap<String, [String; 2]>);

impl Counts {
    /// What has happened since the last call.
    pub fn advance(&mut self, rows: Vec<Row>) -> Activity {
        let mut since = Activity::default();
        for row in &rows {
            let (key, table, scans, writes) = match &row[..] {
                [table, scans, writes] => (table, &**table, &**scans, writes),
                [counter, writes] => (counter, ANY, "0", writes),
                _ => continue,
            };
            let before = (self.0).insert(key.clone(), [scans.to_owned(), writes.clone()]);
            let [scans_before, writes_before] = before.unwrap_or_else(|| ["0".into(), "0".into()]);
            if scans_before != scans {
                since.read.insert(table.to_owned());
            }
            if key.starts_with("Com_") {
                let number = |text: &str| text.parse::<u64>().unwrap_or(0);
                since.writing_statements += number(writes).saturating_sub(number(&writes_before));
            } else if writes_before != *writes {
                since.written.insert(table.to_owned());
            }
        }
        since
    }
}
