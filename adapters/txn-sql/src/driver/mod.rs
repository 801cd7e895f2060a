//! What an adapter supplies, and the monitor that its connections report to.

mod cancel_request;
mod monitor;

use std::future::Future;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use txn_core::{Error, ErrorKind};

pub use self::cancel_request::CancelRequest;
pub use self::monitor::Monitor;
pub(crate) use self::monitor::{Amendment, Monitored, Supervise};
use crate::dialect::{Dialect, Row};
use crate::support::SqlError;

/// The [`location`](Driver::location) of an SQLite file, which need not exist yet.
pub fn file_location(path: &Path) -> String {
    let in_directory = || {
        let directory = std::path::absolute(path)
            .ok()?
            .parent()?
            .canonicalize()
            .ok()?;
        Some(directory.join(path.file_name()?))
    };
    let canonical = path.canonicalize().ok().or_else(in_directory);
    canonical.as_deref().unwrap_or(path).display().to_string()
}

/// A database driver and its pool.
///
/// The methods return futures so that the logic on top is written once. A sync driver sets
/// [`BLOCKING`](Self::BLOCKING) and simply blocks in them.
pub trait Driver: Send + Sync + Sized + 'static {
    /// A connection. Dropping it returns it to its pool.
    type Connection: Send + 'static;
    /// The driver's own error type.
    type Error: std::error::Error + Send + Sync + 'static;

    /// Whether the methods block the thread instead of waiting asynchronously.
    const BLOCKING: bool;

    /// Whether [`run`](Self::run) can give the rows of any script. If not, it is asked for rows only
    /// where [`Dialect::is_query`] holds.
    const SCRIPTS_GIVE_ROWS: bool = true;

    /// The kind of database.
    fn dialect(&self) -> Dialect;

    /// The server (`host:port`) or the canonical path of the file, with no password. Connections
    /// can block one another only if this is equal.
    fn location(&self) -> String;

    /// The name of the database on its server, for messages.
    fn name(&self) -> Option<String> {
        None
    }

    /// The most connections that the pool will open.
    fn capacity(&self) -> Option<usize>;

    /// Whether a reader waits for a writer, as in SQLite's shared-cache mode.
    fn writers_block_readers(&self) -> bool {
        false
    }

    /// Whether the database is thrown away with the process, so that it need not be durable.
    fn is_temporary(&self) -> bool {
        false
    }

    /// For SQLite: a driver with the same settings on another file, which is how a test sandbox
    /// gets its copy.
    fn on_file(&self, _path: &Path) -> Option<Result<Self, Self::Error>> {
        None
    }

    /// Takes a connection from the pool. A blocking driver gives up at `deadline`. The connection
    /// must autocommit, whatever a MySQL server's default is.
    fn acquire(
        &self,
        deadline: Option<Instant>,
    ) -> impl Future<Output = Result<Self::Connection, Self::Error>> + Send;

    /// Whether the application has closed the pool. Connections outside it are then closed too.
    fn is_closed(&self) -> bool {
        false
    }

    /// Opens a connection that does not count against the pool, but is set up as the pool's are. It
    /// is used to cancel statements and look at locks, which must work when the pool is empty.
    fn connect_aside(&self) -> impl Future<Output = Result<Self::Connection, Self::Error>> + Send;

    /// Takes back a connection that is in no transaction and needs no clean-up.
    fn release(&self, _connection: Self::Connection) {}

    /// Closes a connection instead of returning it to the pool.
    fn discard(&self, connection: Self::Connection);

    /// Runs statements that are separated by semicolons, unprepared, and gives the rows of all.
    fn run(
        &self,
        connection: &mut Self::Connection,
        sql: &str,
    ) -> impl Future<Output = Result<Vec<Row>, Self::Error>> + Send;

    /// Says what an error is, in terms that do not depend on the driver.
    fn describe(&self, error: &Self::Error) -> SqlError;

    /// Wraps a transaction error so that [`Error::find`] finds it again.
    fn wrap(error: Error) -> Self::Error;

    /// Adds a transaction error's `kind` and `advice` to a statement's error, keeping its code.
    fn advise(error: Self::Error, _kind: ErrorKind, _advice: &'static str) -> Self::Error {
        error
    }

    /// The monitor that the connection's hooks report to. SQLite needs one. On a server, a
    /// connection without one is checked with a savepoint each time it is lent, and one with a
    /// monitor must report every statement: see [`Monitor::of_statements`].
    fn monitor(_connection: &Self::Connection) -> Option<Arc<Monitor>> {
        None
    }

    /// A place on the connection to remember which session of which server it is, which saves asking
    /// at each `BEGIN`. A monitor has one already.
    fn session_id(_connection: &Self::Connection) -> Option<&OnceLock<u64>> {
        None
    }

    /// A second handle to the same connection, for use on the same thread. A driver that has one
    /// lets callers and callees hold the connection at once.
    fn share(_connection: &Self::Connection) -> Option<Self::Connection> {
        None
    }

    /// A second handle to the same connection, for a PostgreSQL driver that pipelines. With one,
    /// [overlapping statements](crate::Database::overlapping_statement) are sent side by side. The
    /// connection must go back to its pool only with its last handle, and not at all if any of them
    /// was [discarded](Self::discard). Every other lease has the only handle.
    fn overlap(_connection: &Self::Connection) -> Option<Self::Connection> {
        None
    }

    /// The protocol's own way to cancel what runs on the connection, if the driver has one. It is
    /// asked for each time that a connection is taken.
    fn cancel_request(&self, _connection: &Self::Connection) -> Option<CancelRequest> {
        None
    }

    /// Whether the driver knows that the connection has closed. A commit is then not sent, and so is
    /// not in doubt.
    fn has_closed(_connection: &Self::Connection) -> bool {
        false
    }

    /// Tells the driver that a transaction is open, before the connection is lent, so that the
    /// driver's own transaction call nests.
    fn adopt_transaction(
        &self,
        _connection: &mut Self::Connection,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async { Ok(()) }
    }

    /// Undoes [`adopt_transaction`](Self::adopt_transaction) once the transaction has ended.
    fn forget_transaction(
        &self,
        _connection: &mut Self::Connection,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async { Ok(()) }
    }

    /// Whether a transaction is open, if the driver knows without asking.
    fn in_transaction(_connection: &Self::Connection) -> Option<bool> {
        None
    }
}

impl Monitor {
    /// The error for the user in place of the one just reported, as from
    /// [`Lease::finish`](crate::Lease::finish).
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
