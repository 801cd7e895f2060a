//! The tables, which are a stored format, and all SQL on them. `docs/outbox.md` explains the columns.
//!
//! A condition that only filters ends in `IS TRUE`, so that no planner picks another index for it.

mod claims;
mod dialect;
mod envelope;
mod insert;
mod prepared;
mod search;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use txn_core::{Error, Isolation};
use txn_sql::Row;
use txn_sql::library::{Argument, Format, Tables, check_name};

pub(crate) use self::claims::{Claim, Release};
use self::dialect::Words;
pub(crate) use self::insert::Draft;
pub(crate) use self::search::{Front, Page, Position, SKIPPED_LANES, Waiting};
pub(crate) use self::upkeep::Remedy;
pub use self::upkeep::{Backlog, Entry, State};
use crate::message::NAME_LIMIT;

pub(crate) static FORMAT: Format = Format {
    owner: "Outbox",
    tables: &["txn_outbox", "txn_outbox_relay"],
    functions: &[],
    ddl: [
        include_str!("postgres.sql"),
        include_str!("mysql.sql"),
        include_str!("sqlite.sql"),
    ],
};

/// That of new rows. Those of version 1 differ only in their bodies.
const VERSION: i64 = 2;

// The values of `state`.
const NEW: u8 = 0;
const CLAIMED: u8 = 1;
const BACKING_OFF: u8 = 2;
/// What a relay of version 1 writes in place of that, after two lost claims.
const SUSPECT: u8 = 3;
const PARKED: u8 = 4;

/// The rows that stand in their lanes, to be claimed as soon as their keys are free.
const IN_LINE: &str = "state = 0 AND due = 0";
const BACK_IN_LINE: &str = "state = 0, due = 0, held = NULL";

/// The start of the lane of a message that has a key. The others' lanes are their names.
const KEYED: &str = "key:";

/// The rows of one outbox.
pub(crate) struct Table {
    pub name: Arc<str>,
    pub sql: Tables,
    words: &'static Words,
}

impl Table {
    pub async fn of(
        name: &Arc<str>,
        found: impl Future<Output = Result<Tables, Error>>,
    ) -> Result<Table, Error> {
        check_name("the name of an outbox", name, NAME_LIMIT)?;
        let sql = found.await?;
        Ok(Table {
            name: Arc::clone(name),
            words: dialect::words(sql.database.dialect()),
            sql,
        })
    }

    /// Whether its transactions may come to be prepared.
    pub fn is_coordinated(&self) -> bool {
        self.sql.database.resource().is_coordinated()
    }

    fn outbox(&self) -> Argument<'_> {
        Argument::Text(&self.name)
    }

    /// Runs one query in a transaction of its own.
    async fn read(&self, template: &str, arguments: &[Argument<'_>]) -> Result<Vec<Row>, Error> {
        self.sql
            .reading(Isolation::ReadCommitted, self.sql.ask(template, arguments))
            .await
    }
}

/// The database's clock may have been set back.
fn duration(milliseconds: i64) -> Duration {
    Duration::from_millis(milliseconds.try_into().unwrap_or(0))
}

fn milliseconds(time: Duration) -> i64 {
    time.as_millis().try_into().unwrap_or(i64::MAX)
}
