//! What an adapter supplies, and the monitor that its connections report to.

mod monitor;

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use txn_core::{Error, ErrorKind};

pub use self::monitor::{Action, Monitor};
pub(crate) use self::monitor::{Amendment, Sight, Supervisor};
use crate::dialect::{Dialect, Query, Row};
use crate::support::SqlError;

/// What comes of work on a driver's connection.
pub(crate) type Outcome<D, T = ()> = Result<T, <D as Driver>::Error>;

/// Which database a driver leads to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct About {
    /// The kind of database.
    pub dialect: Dialect,
    /// The server (`host:port`) or the canonical path of the file, with no password. Connections
    /// can block one another only if this is equal.
    pub location: String,
    /// The name of the database on its server, for messages.
    pub name: Option<String>,
    /// Whether a reader waits for a writer, as in SQLite's shared-cache mode.
    pub writers_block_readers: bool,
    /// Whether the database is thrown away with the process, so that it need not be durable.
    pub is_temporary: bool,
}

impl About {
    /// An ordinary, lasting database.
    pub fn new(dialect: Dialect, location: String, name: Option<String>) -> About {
        About {
            dialect,
            location,
            name,
            writers_block_readers: false,
            is_temporary: false,
        }
    }
}

/// The [`location`](About::location) of an SQLite file, which need not exist yet.
pub fn file_location(path: &Path) -> String {
    let absolute = std::path::absolute(path).unwrap_or_default();
    let in_directory = || Some((absolute.parent()?.canonicalize().ok()?).join(path.file_name()?));
    let canonical = path.canonicalize().ok().or_else(in_directory);
    canonical.as_deref().unwrap_or(path).display().to_string()
}

/// What a driver knows of a connection without asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Nothing.
    Unknown,
    /// It is in no transaction.
    Idle,
    /// A transaction is open on it.
    InTransaction,
    /// It has closed. A commit is then not sent, and so is not in doubt.
    Closed,
}

/// A database driver and its pool. This trait is not yet stable.
///
/// The methods return futures so that the logic on top is written once. A sync driver sets
/// [`BLOCKING`](Self::BLOCKING) and simply blocks in them.
#[doc = include_str!("needs.md")]
pub trait Driver: Send + Sync + Sized + 'static {
    /// A connection. Dropping it returns it to its pool.
    type Connection: Send + 'static;
    /// The driver's own error type.
    type Error: std::error::Error + Send + Sync + 'static;

    /// Whether the methods block the thread instead of waiting asynchronously.
    const BLOCKING: bool = false;

    /// Whether [`run`](Self::run) can give the rows of any script. If not, it is asked for rows only
    /// where [`Dialect::is_query`] holds.
    const SCRIPTS_GIVE_ROWS: bool = true;

    /// Asked once.
    fn about(&self) -> About;

    /// The most connections that the pool will open. It is 0 once the application has closed the
    /// pool, and connections outside it are then closed too.
    fn capacity(&self) -> usize;

    /// Takes a connection from the pool. A blocking driver gives up at `deadline`. The connection
    /// must autocommit, whatever a MySQL server's default is.
    fn acquire(
        &self,
        deadline: Option<Instant>,
    ) -> impl Future<Output = Result<Self::Connection, Self::Error>> + Send;

    /// Opens a connection that does not count against the pool, but is set up as the pool's are. It
    /// is used to cancel statements and look at locks, which must work when the pool is empty.
    fn connect_aside(&self) -> impl Future<Output = Result<Self::Connection, Self::Error>> + Send;

    /// Closes a connection instead of returning it to the pool.
    fn discard(connection: Self::Connection);

    /// Runs statements that are separated by semicolons, unprepared, and gives the rows of all.
    fn run(
        connection: &mut Self::Connection,
        sql: &str,
    ) -> impl Future<Output = Result<Vec<Row>, Self::Error>> + Send;

    /// Runs one statement with bound values, in a transaction, and keeps it prepared if the application's
    /// own would be. The outbox and `once` need it.
    ///
    /// A driver that pipelines calls `is_in_line` as it would [`Output::defer`](crate::Output::defer).
    fn query(
        &self,
        _connection: &mut Self::Connection,
        _query: &Query,
        _is_in_line: impl FnOnce() + Send,
    ) -> impl Future<Output = Result<Vec<Row>, Self::Error>> + Send {
        let message = "this adapter cannot bind values; implement `Driver::query` for it";
        async move { Err(Self::wrap(Error::new(ErrorKind::Unsupported, message))) }
    }

    /// Says what an error is, in terms that do not depend on the driver.
    fn describe(error: &Self::Error) -> SqlError;

    /// Wraps a transaction error so that [`Error::find`] finds it again.
    fn wrap(error: Error) -> Self::Error;

    /// Adds a transaction error's `kind` and `advice` to a statement's error. The default makes the
    /// statement's error the cause.
    fn advise(error: Self::Error, kind: ErrorKind, advice: &'static str) -> Self::Error {
        Self::wrap(Error::with_cause(kind, advice, error))
    }

    /// Takes back a connection that is in no transaction and needs no clean-up.
    fn release(&self, _connection: Self::Connection) {}

    /// For SQLite: a driver with the same settings on another file, which is how a test sandbox
    /// gets its copy.
    fn on_file(&self, _path: &Path) -> Option<Result<Self, Self::Error>> {
        None
    }

    /// What stays with the connection while it is in its pool. SQLite needs one.
    fn monitor(_connection: &Self::Connection) -> Option<&Arc<Monitor>> {
        None
    }

    /// A second handle to the same connection. With one, callers and callees on a thread of a
    /// blocking driver can hold the connection at once, and an async PostgreSQL driver has its
    /// [overlapping statements](crate::Statement::overlapping) sent side by side. The connection must
    /// go back to its pool only with its last handle, and not at all if any of them was discarded.
    fn duplicate(_connection: &Self::Connection) -> Option<Self::Connection> {
        None
    }

    /// Saves a question to the server, if the driver knows.
    fn status(_connection: &Self::Connection) -> Status {
        Status::Unknown
    }

    /// Tells the driver that a transaction is open before the connection is lent, so that the
    /// driver's own transaction call nests, and afterwards that it has ended.
    fn set_in_transaction(
        _connection: &mut Self::Connection,
        _is_in_one: bool,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async { Ok(()) }
    }
}

impl Monitor {
    /// The error for the user in place of the one just [reported](Self::statement_finished).
    pub fn amend<D: Driver>(&self, error: D::Error) -> D::Error {
        let amendment = self.supervisor().map(|it| it.take_amendment());
        amendment.unwrap_or_default().apply::<D>(error)
    }
}

impl Amendment {
    pub fn apply<D: Driver>(self, error: D::Error) -> D::Error {
        match self {
            Amendment::Keep => error,
            Amendment::Replace(ours) => D::wrap(ours),
            Amendment::Advise(kind, advice) => D::advise(error, kind, advice),
        }
    }
}
