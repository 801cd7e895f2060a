//! The handle, and the guard that it lends connections through.

use std::ops::Deref;
use std::path::Path;

use parking_lot::{ArcReentrantMutexGuard, RawMutex, RawThreadId};
use rusqlite::{Connection, Result};
use txn_sql::{Database, Dialect, Driver, Lease};

use crate::Builder;
use crate::driver::Rusqlite;
use crate::hooks::Hooked;

/// A handle to one SQLite database. Clones are cheap, and share a pool of connections.
///
/// ```
/// let db = txn_rusqlite::Db::open(":memory:")?;
/// db.connection()?.execute_batch("CREATE TABLE note (text TEXT)")?;
/// txn_core::Scope::default().run(|| db.connection()?.execute("INSERT INTO note VALUES ('hi')", []))?;
/// # Ok::<(), rusqlite::Error>(())
/// ```
pub struct Db(Database<Rusqlite>);

impl Db {
    /// Opens or creates a database, with [`Builder`]'s defaults. Handles opened this way on one
    /// file are one resource.
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        let driver = Rusqlite::open(Db::builder(), path.as_ref())?;
        Ok(Db(Database::shared(driver.about().location, driver)))
    }

    /// Starts from the default settings.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The connection of the current transaction, which begins on it at the first call. With no
    /// transaction, a connection that autocommits.
    ///
    /// Callers and callees on one thread may hold guards at the same time.
    ///
    /// ```
    /// #[txn_core::db_connection] // every call below gets the connection that has the temporary table
    /// fn count_drafts(db: &txn_rusqlite::Db) -> rusqlite::Result<i64> {
    ///     db.connection()?.execute_batch("CREATE TEMP TABLE draft AS SELECT 1")?;
    ///     let count = db.connection()?.query_row("SELECT count(*) FROM draft", [], |row| row.get(0))?;
    ///     db.connection()?.execute_batch("DROP TABLE draft")?;
    ///     Ok(count)
    /// }
    ///
    /// assert_eq!(count_drafts(&txn_rusqlite::Db::open(":memory:")?)?, 1);
    /// # Ok::<(), rusqlite::Error>(())
    /// ```
    pub fn connection(&self) -> Result<ConnectionGuard> {
        let lease = self.0.lend_blocking()?;
        Ok(ConnectionGuard {
            connection: lease.connection().lock(),
            lease,
        })
    }
}

txn_sql::handle!(blocking Db, rusqlite::Error, Dialect::Sqlite;);

impl Builder {
    /// Opens or creates the database, as a resource of its own.
    ///
    /// `:memory:` and the empty path give a private temporary file that is never synced and is
    /// removed with the last handle. Unlike SQLite's own memory databases, it is one database for
    /// all connections, and lets readers run beside a writer.
    pub fn open(self, path: impl AsRef<Path>) -> Result<Db> {
        Ok(Db(Database::new(Rusqlite::open(self, path.as_ref())?)))
    }
}

/// A borrowed [`Connection`]. It stays on its thread, and serves only the scope it was taken in
/// and scopes that join that one: anywhere else its statements are refused.
pub struct ConnectionGuard {
    // Declared first, so that the lock is free before the next user's turn starts.
    connection: ArcReentrantMutexGuard<RawMutex, RawThreadId, Hooked>,
    lease: Lease<Rusqlite>,
}

impl Deref for ConnectionGuard {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        // SQLite asks whether a statement is allowed only when it prepares one.
        if self.lease.is_out_of_place() {
            self.connection.flush_prepared_statement_cache();
        }
        &self.connection
    }
}

txn_core::__debug!(ConnectionGuard);
