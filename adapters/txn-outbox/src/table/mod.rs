//! The tables, which are a stored format, and all SQL on them. `docs/outbox.md` explains the columns.
//!
//! Conditions beside a list of ids say `state + 0` and `due + 0`, so that no planner prefers the other index.

mod claims;
mod dialect;
mod search;
mod upkeep;

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use txn_core::{Error, ErrorKind, Isolation, Mode, Scope};
use txn_sql::{AnyDatabase, Row};

pub(crate) use self::claims::{Claim, Haul, Release};
use self::dialect::Words;
pub(crate) use self::search::{Lap, Search};
pub(crate) use self::upkeep::Remedy;
pub use self::upkeep::{Backlog, Entry, State};

const VERSION: u32 = 1;

// The values of `state`.
const NEW: u8 = 0;
const CLAIMED: u8 = 1;
const BACKING_OFF: u8 = 2;
/// Two claims on it in a row were lost, so it may be what kills its process.
const SUSPECT: u8 = 3;
const PARKED: u8 = 4;

/// The start of the lane of a message that has a key. The others' lanes are their names.
const KEYED: &str = "key:";

/// How long the outbox's own statements may take, so that a silent network cannot stop a relay.
const TIME_LIMIT: Duration = Duration::from_secs(30);

/// The rows of one outbox.
pub(crate) struct Table {
    pub name: String,
    pub database: AnyDatabase,
    /// The name, as SQL.
    outbox: String,
    words: &'static Words,
}

impl Table {
    pub fn new(name: String, database: AnyDatabase) -> Table {
        Table {
            outbox: dialect::indexed(&database, &name),
            words: dialect::words(database.dialect()),
            name,
            database,
        }
    }

    pub fn ddl(&self) -> &'static str {
        self.words.ddl
    }

    /// Looks first, so that tables made by a migration need no right to create any.
    pub async fn create(&self) -> Result<(), Error> {
        let look = || {
            let sql = "SELECT m.version FROM txn_outbox m, txn_outbox_relay r WHERE 1 = 0";
            self.reading(self.database.run(sql.to_owned()))
        };
        if look().await.is_ok() {
            return Ok(());
        }
        let created = self.database.run_aside(self.ddl().to_owned()).await;
        // Instances that start together may collide, and then one of them has made the tables.
        match (created, look().await) {
            (_, Ok(_)) => Ok(()),
            (Err(cause), _) | (_, Err(cause)) => Err(Error::with_cause(
                ErrorKind::Resource,
                "the outbox's tables could be neither read nor made; if they are missing, run the \
                 statements of `Outbox::ddl` as a login that may create tables",
                cause,
            )),
        }
    }

    pub fn insert(&self, name: &str, key: Option<&str>, body: &str) -> String {
        let lane = key.map_or_else(|| format!("name:{name}"), |key| format!("{KEYED}{key}"));
        let [name, lane, body] = [name, &lane, body].map(|it| self.database.literal(it));
        let (outbox, now) = (&self.outbox, self.words.now);
        format!(
            "INSERT INTO txn_outbox (version, outbox, name, lane, body, sent) \
             VALUES ({VERSION}, {outbox}, {name}, {lane}, {body}, {now})"
        )
    }

    /// Adds the remedy to an error that is about the table itself.
    pub fn advise(error: Error) -> Error {
        if error.kind() != ErrorKind::Resource || !error.to_string().contains("txn_outbox") {
            return error;
        }
        let advice = "the outbox's table cannot be used; start a relay or call \
                      `Outbox::create_tables` first, and check the grants in docs/outbox.md";
        Error::with_cause(ErrorKind::Resource, advice, error)
    }

    /// Runs `work` at a level where it cannot conflict with a handler.
    #[track_caller]
    fn writing<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Result<T, Error>> {
        own_scope(Mode::Required).run_async(work)
    }

    /// The same, and it takes no lock, even if its caller's transaction would.
    #[track_caller]
    fn reading<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> impl Future<Output = Result<T, Error>> {
        own_scope(Mode::RequiresNew).read_only().run_async(work)
    }

    async fn run(&self, sql: String) -> Result<Vec<Row>, Error> {
        self.database.run(sql).await.map_err(Table::advise)
    }

    /// For statements that must not scan the table, whatever its statistics say.
    async fn run_indexed(&self, mut statements: Vec<String>) -> Result<Vec<Row>, Error> {
        if let Some([before, after]) = self.words.without_scans {
            statements.insert(0, before.to_owned());
            statements.push(after.to_owned());
        }
        (self.database.run_all(statements).await).map_err(Table::advise)
    }

    /// Locks those of `among` that meet `condition`, which may end in an order and a limit.
    async fn lock(
        &self,
        among: &[i64],
        condition: &str,
        locked: Locked,
    ) -> Result<Vec<i64>, Error> {
        let (by_id, among) = (self.words.by_id, list(among));
        let lock = self.words.locks[locked as usize];
        let sql = format!("SELECT id FROM {by_id} WHERE id IN ({among}) AND {condition} {lock}");
        ids(self.run_indexed(vec![sql]).await?)
    }
}

/// What to do about a row that another transaction has locked.
#[derive(Clone, Copy)]
enum Locked {
    Wait,
    Skip,
}

fn ids(rows: Vec<Row>) -> Result<Vec<i64>, Error> {
    rows.iter().map(|row| field(row, 0)).collect()
}

#[track_caller]
fn own_scope(mode: Mode) -> Scope {
    (Scope::new(mode).isolation(Isolation::ReadCommitted)).timeout(TIME_LIMIT)
}

fn list<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    Vec::from_iter(items.into_iter().map(|it| it.to_string())).join(", ")
}

fn field<T: FromStr>(row: &Row, column: usize) -> Result<T, Error> {
    (row.get(column).and_then(|it| it.parse().ok())).ok_or_else(|| {
        let message =
            "a value in `txn_outbox` is out of range; compare the table with `Outbox::ddl`";
        Error::new(ErrorKind::Resource, message)
    })
}
