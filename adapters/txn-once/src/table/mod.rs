//! The table, which is a stored format, and all SQL on it. `docs/services.md` explains the columns.
//!
//! A call inserts its key before its body runs. So the database makes a duplicate wait, until the first
//! call's transaction has ended.

use std::time::Duration;

use txn_core::{Error, ErrorKind, Isolation};
use txn_sql::library::Argument::{Number, Text};
use txn_sql::library::{Argument, Format, Tables, field, padded, within};
use txn_sql::{Dialect, Row};

pub(crate) static FORMAT: Format = Format {
    owner: "Keys",
    tables: &["txn_once"],
    functions: &["txn_once_put"],
    ddl: [
        include_str!("postgres.sql"),
        include_str!("mysql.sql"),
        include_str!("sqlite.sql"),
    ],
};

pub(crate) const VERSION: i64 = 1;
/// The `request` of a key that was given none.
pub(crate) const NO_REQUEST: &str = "-";
pub(crate) const SWEPT_AT_ONCE: usize = 256;
const COLUMNS: &str = "version, request, writer, expires - txn_now, result";
const PUT: &str = "txn_once_put(?, ?, ?, ?, ?, ?, ?, txn_now + ?";

/// A key's row, as a transaction would write it.
pub(crate) struct Entry<'a> {
    pub id: &'a str,
    pub name: &'a str,
    pub request: &'a str,
    pub writer: String,
    pub keep_for: Duration,
}

pub(crate) struct Stored {
    pub version: i64,
    pub request: String,
    pub writer: String,
    pub is_expired: bool,
    /// Empty until its call has ended.
    pub result: String,
}

pub(crate) enum Claim {
    Taken,
    Stored(Stored),
    /// Another transaction has committed it, and this one cannot read it.
    Unseen,
}

pub(crate) struct Table(pub Tables);

impl Table {
    fn dialect(&self) -> Dialect {
        self.0.database.dialect()
    }

    async fn changes_one_row(
        &self,
        write: &str,
        arguments: &[Argument<'_>],
    ) -> Result<bool, Error> {
        Ok(field::<u64>(&self.0.ask(write, arguments).await?.concat(), 0)? == 1)
    }

    pub async fn claim(&self, entry: &Entry<'_>) -> Result<Claim, Error> {
        let (insert, lock) = match self.dialect() {
            Dialect::Postgres => {
                let template = format!("SELECT {COLUMNS} FROM {PUT}, NULL)");
                let row = self
                    .0
                    .ask(&template, &[&self.0.owner()[..], &entry.values()].concat())
                    .await?
                    .pop();
                return row.map_or(Ok(Claim::Taken), read);
            }
            // Only a locking read looks past the snapshot.
            Dialect::MySql => ("INSERT IGNORE", " LOCK IN SHARE MODE"),
            _ => ("INSERT OR IGNORE", ""),
        };
        let insert = format!(
            "{insert} INTO txn_once (id, version, name, request, writer, expires) VALUES (?, ?, ?, ?, ?, txn_now + ?)"
        );
        if self.changes_one_row(&insert, &entry.values()).await? {
            return Ok(Claim::Taken);
        }
        let select = format!("SELECT {COLUMNS} FROM txn_once WHERE id = ?{lock}");
        self.0
            .ask(&select, &[Text(entry.id)])
            .await?
            .pop()
            .map_or(Ok(Claim::Unseen), read)
    }

    /// The commit can travel with it, where the driver allows that.
    pub async fn store(&self, entry: &Entry<'_>, result: String) -> Result<(), Error> {
        let result = self.0.storable(result);
        let query = match self.dialect() {
            Dialect::Postgres => {
                let arguments = [&self.0.owner()[..], &entry.values(), &[Text(&result)]].concat();
                self.0
                    .query(&format!("SELECT version FROM {PUT}, ?)"), &arguments)
            }
            _ => self.0.query(
                "UPDATE txn_once SET result = ? WHERE id = ?",
                &[Text(&result), Text(entry.id)],
            ),
        };
        self.0
            .database
            .write(query)
            .await
            .map_err(|it| self.0.advise(it))
    }

    /// Reads what has committed, from outside the caller's transaction. The pool may be full of other
    /// duplicates, so it takes a connection of its own, and they take turns at that.
    pub async fn read_committed(&self, id: &str) -> Result<Claim, Error> {
        static TURN: futures_util::lock::Mutex<()> = futures_util::lock::Mutex::new(());
        // The id is a hash, in hex.
        let sql = self
            .0
            .query(
                &format!("SELECT {COLUMNS} FROM txn_once WHERE id = '{id}'"),
                &[],
            )
            .sql;
        let aside = async {
            let _turn = TURN.lock().await;
            self.0.database.run_aside(sql.clone()).await
        };
        let mut rows = match within(self.0.time_limit, aside).await {
            Some(Ok(rows)) => rows,
            _ => {
                self.0
                    .reading(Isolation::ReadCommitted, self.0.database.run(sql))
                    .await?
            }
        };
        rows.pop().map_or(Ok(Claim::Unseen), read)
    }

    /// In the caller's transaction.
    pub async fn delete_if_expired(&self, id: &str) -> Result<(), Error> {
        let delete = self.0.query(
            "DELETE FROM txn_once WHERE id = ? AND expires <= txn_now",
            &[Text(id)],
        );
        self.0.ask_as_owner(vec![delete]).await.map(drop)
    }

    /// Whose row the key has, once no transaction that was writing it can still commit.
    ///
    /// An insert waits for such a transaction, where a read would not. It is committed, since a cluster
    /// lets another node's insert go on until then. And a commit that writes waits for the standby, so
    /// that a failover cannot take back what it has read.
    pub async fn final_writer(&self, probe: &Entry<'_>) -> Result<Option<String>, Error> {
        let conflict = || Error::new(ErrorKind::Conflict, "the key has changed");
        let work = async {
            let (write, writer) = match self.claim(probe).await? {
                Claim::Stored(row) => (
                    "UPDATE txn_once SET expires = expires + 1 WHERE id = ?",
                    Some(row.writer),
                ),
                Claim::Taken => ("DELETE FROM txn_once WHERE id = ?", None),
                Claim::Unseen => return Err(conflict()),
            };
            let is_changed = self.changes_one_row(write, &[Text(probe.id)]).await?;
            is_changed.then_some(writer).ok_or_else(conflict)
        };
        self.0.writing(work).await
    }

    /// Deletes some expired keys of any name, and none that a call is using. Gives their number.
    pub async fn sweep(&self) -> Result<usize, Error> {
        let (lock, by_id) = match self.dialect() {
            Dialect::Postgres => ("FOR UPDATE SKIP LOCKED", "FROM txn_once"),
            Dialect::MySql => (
                "FOR UPDATE SKIP LOCKED",
                "txn_once FROM txn_once FORCE INDEX (PRIMARY)",
            ),
            _ => ("", "FROM txn_once"),
        };
        let select = format!(
            "SELECT id FROM txn_once WHERE expires < txn_now ORDER BY expires LIMIT {SWEPT_AT_ONCE} {lock}"
        );
        let work = async {
            let ids = self.0.ask(&select, &[]).await?.concat();
            if !ids.is_empty() {
                let marks = vec!["?"; padded(&ids).count()].join(", ");
                let arguments = Vec::from_iter(padded(&ids).map(|it| Text(it)));
                // If it needed only the ids, MariaDB might scan them all, and wait for those in use.
                let delete = format!("DELETE {by_id} WHERE id IN ({marks}) AND expires < txn_now");
                self.0.ask(&delete, &arguments).await?;
            }
            Ok(ids.len())
        };
        self.0.writing(work).await
    }
}

impl Entry<'_> {
    fn values(&self) -> [Argument<'_>; 6] {
        let keep_for = Number(self.keep_for.as_millis().try_into().unwrap_or(i64::MAX));
        [
            Text(self.id),
            Number(VERSION),
            Text(self.name),
            Text(self.request),
            Text(&self.writer),
            keep_for,
        ]
    }
}

fn read(mut row: Row) -> Result<Claim, Error> {
    Ok(match field(&row, 0)? {
        0 => Claim::Unseen,
        version => Claim::Stored(Stored {
            version,
            request: field(&row, 1)?,
            writer: field(&row, 2)?,
            is_expired: field::<i64>(&row, 3)? <= 0,
            result: row.pop().unwrap_or_default(),
        }),
    })
}
