//! What an adapter's tests supply.

use std::time::Duration;

use txn_core::FromError;
use txn_core::two_phase::Recoverable;

/// One throwaway database. Its methods panic when they cannot do what is asked.
pub trait Fixture: Send + Sync + Sized + 'static {
    /// The adapter's handle.
    type Handle: Handle;
    /// One connection that knows nothing of txn. It may come from another driver.
    type Outsider: Sql;

    /// Makes an empty database that no other test uses. An SQLite one is a file in WAL mode, with
    /// foreign keys enforced.
    fn create() -> impl Future<Output = Self> + Send;

    /// Opens a handle on a new pool.
    fn open(&self, settings: Settings) -> impl Future<Output = Self::Handle> + Send;

    /// Makes a handle on the pool of `handle`, as code that had only the pool would: not by cloning.
    fn wrap_again(&self, handle: &Self::Handle) -> Self::Handle;

    /// Opens a connection that autocommits.
    fn outsider(&self) -> impl Future<Output = Self::Outsider> + Send;

    /// Removes the database. Connections to it may still be open.
    fn destroy(&self) -> impl Future<Output = ()> + Send;
}

/// How [`Fixture::open`] sets up a pool.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The most connections that it may open. An `unbounded` adapter ignores this.
    pub pool_size: u32,
    /// How long SQLite waits for a lock. If none is given, it must be a few seconds or more.
    pub busy_timeout: Option<Duration>,
    /// Where a proxy in front of the server breaks a connection, once. Never given for SQLite.
    pub cut: Option<Cut>,
    /// Whether SQLite must have `synchronous = FULL`. Otherwise it may skip syncs, for speed.
    pub durable: bool,
}

/// The point at which a connection breaks: the first message to the server that contains the text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cut {
    /// The server never gets the message.
    Before(&'static str),
    /// The server acts on the message, but its answer is lost.
    After(&'static str),
}

/// Something that runs SQL text, which has no parameters.
pub trait Sql: Send + Sync + 'static {
    /// The driver's own error.
    type Error: std::error::Error + Send + Sync + 'static;

    /// Runs statements that are separated by semicolons, unprepared, and ignores their rows.
    fn run(&self, sql: &str) -> impl Future<Output = Result<(), Self::Error>> + Send;

    /// Runs one query whose only column is a 64-bit integer named `n`.
    fn integers(&self, sql: &str) -> impl Future<Output = Result<Vec<i64>, Self::Error>> + Send;
}

/// The adapter's handle, whose statements run in the current transaction.
pub trait Handle: Sql<Error: FromError<Self::Marker>> + Sized {
    /// The marker of the adapter's [`FromError`] impl for its driver's error.
    type Marker;

    /// A handle that refuses to work outside a transaction.
    fn strict(&self) -> Self;

    /// A handle that works outside every sandbox, if this one does not once a sandbox has used it.
    fn unsandboxed(&self) -> Option<Self> {
        None
    }

    /// The handle, as a coordinator takes it.
    fn recoverable(&self) -> &dyn Recoverable;

    /// Makes this the default handle of the process.
    fn set_default(&self);

    /// Makes this the default handle during `body`.
    fn with_default(
        &self,
        body: impl Future<Output = ()> + Send,
    ) -> impl Future<Output = ()> + Send;

    /// The default handle.
    fn current() -> Result<Self, Self::Error>;

    /// Borrows the driver's own connection, runs `sql` on it, and keeps it until `meanwhile` is over.
    /// The default is for an adapter that lends none.
    fn holding_a_guard(
        &self,
        sql: &str,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async {
            self.run(sql).await?;
            meanwhile.await;
            Ok(())
        }
    }

    /// Reads 1,000 rows of a query like that of [`integers`](Sql::integers), and keeps the stream
    /// until `meanwhile` is over. The default is for an adapter that has no streams.
    fn holding_a_stream(
        &self,
        sql: &str,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send {
        async move {
            self.integers(&format!("{sql} LIMIT 1000")).await?;
            meanwhile.await;
            Ok(())
        }
    }
}
