use std::num::NonZeroU32;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::sqlite::{BusyDecision, CommitDecision, ProgressDecision, SqliteValue};
use diesel::{QueryResult, SqliteConnection, deserialize};
use txn_sql::sqlite::{self, Place};
use txn_sql::{Action, Dialect, Monitor, Query, Row, SqlError};

use super::Target;
use super::sealed::Particulars;
use crate::error;

/// Diesel hides the result code. These are the ones that matter to a transaction, each with the
/// start of its message.
const CODES: [(&str, u32); 10] = [
    ("database is locked", 5),
    ("database table is locked: ", 262),
    ("database schema is locked", 262),
    ("attempt to write a readonly database", 8),
    ("interrupted", 9),
    ("disk I/O error", 10),
    ("database disk image is malformed", 11),
    ("constraint failed", 531),
    ("FOREIGN KEY constraint failed", 787),
    ("UNIQUE constraint failed", 2067),
];

impl Particulars for SqliteConnection {
    const DIALECT: Dialect = Dialect::Sqlite;
    const IDENTITY: &'static str = "SELECT file FROM pragma_database_list WHERE name = 'main'";

    fn target(url: &str) -> QueryResult<Target> {
        let uri = url.strip_prefix("sqlite://").map(|it| format!("file:{it}"));
        let place = Place::of(Path::new(uri.as_deref().unwrap_or(url))).map_err(error::wrap)?;
        let Some(path) = place.path().to_str() else {
            return Err(error::misuse(
                "Diesel cannot open a path that is not UTF-8; rename the directory, or use another",
            ));
        };
        Ok(Target {
            url: path.to_owned(),
            address: String::new(),
            name: None,
            place: Some(place),
        })
    }

    fn describe(_: Option<&str>, message: &str) -> SqlError {
        match CODES.iter().find(|(start, _)| message.starts_with(start)) {
            Some((_, code)) => SqlError::database(code, message),
            None => SqlError::client(message),
        }
    }

    fn query(&mut self, query: &Query) -> QueryResult<Vec<Row>> {
        super::query(self, query)
    }

    fn text(mut value: SqliteValue<'_, '_, '_>) -> deserialize::Result<String> {
        Ok(value.read_text().to_owned())
    }

    fn location(&mut self, _: &Target) -> QueryResult<String> {
        let file = self.rows(Self::IDENTITY)?.concat().concat();
        Ok(txn_sql::file_location(Path::new(&file)))
    }

    fn set_up_database(&mut self, busy_timeout: Duration) -> QueryResult<()> {
        self.set_busy_timeout(busy_timeout);
        let run = |sql: &str| self.batch_execute(sql);
        sqlite::enable_wal(busy_timeout, run, super::describe::<Self>)
    }

    fn set_defaults(&mut self, target: &Target, busy_timeout: Duration) -> QueryResult<()> {
        self.set_busy_timeout(busy_timeout);
        (target.place.iter()).try_for_each(|place| self.batch_execute(place.pragmas()))
    }

    /// The hooks stay on the connection when it goes back to the pool, where they refuse nothing.
    fn attach(&mut self, monitor: &Arc<Monitor>, busy_timeout: Duration) -> QueryResult<()> {
        // The handler replaces any timeout that the application has set, so it takes that over.
        let own_limit = match self.rows("PRAGMA busy_timeout")?.concat().concat().parse() {
            Ok(0) | Err(_) => None,
            Ok(millis) => Some(Duration::from_millis(millis)),
        };
        let [for_commit, for_rollback, for_progress, for_busy] = [monitor; 4].map(Arc::clone);
        let mut waits = sqlite::busy_handler(for_busy, own_limit.unwrap_or(busy_timeout));
        self.on_busy(move |tries| match waits(tries) {
            true => BusyDecision::Retry,
            false => BusyDecision::GiveUp,
        });
        self.on_commit(move || match for_commit.allows(Action::Commit) {
            true => CommitDecision::Proceed,
            false => CommitDecision::Rollback,
        });
        self.on_rollback(move || for_rollback.rolled_back());
        let steps = NonZeroU32::new(Monitor::STEPS_PER_LOOK.unsigned_abs());
        let look = move || match for_progress.is_interrupted() {
            true => ProgressDecision::Interrupt,
            false => ProgressDecision::Continue,
        };
        self.on_progress(steps.unwrap_or(NonZeroU32::MIN), look);
        Ok(())
    }
}
