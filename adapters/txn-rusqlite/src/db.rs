//! The handle, and the guard that it lends connections through.

use std::future::{Future, ready};
use std::ops::Deref;
use std::path::Path;

use parking_lot::{ArcReentrantMutexGuard, RawMutex, RawThreadId};
use rusqlite::{Connection, Result};
use txn_core::two_phase::{Recoverable, Registration};
use txn_sql::{AnyDatabase, Database, Dialect, Driver, Handle, Lease, defaults};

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
#[derive(Clone, Debug)]
pub struct Db(pub(crate) Database<Rusqlite>);

impl Db {
    /// Opens or creates a database, with [`Builder`]'s defaults. Handles opened this way on one
    /// file are one resource.
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        let driver = Db::builder().driver(path.as_ref())?;
        Ok(Db(Database::shared(driver.location(), driver)))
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

    /// A handle that runs `hook` before its first connection in each transaction, and again if a
    /// `nested` rollback or a handle with other hooks has come between.
    ///
    /// The hook runs on the caller's thread. Its error dooms the
    /// transaction. Hooks run in the order that they were added.
    ///
    /// With no transaction, each guard gets one of its own, so that the hook always applies. That
    /// commits when the guard is dropped, and panics there if the commit fails.
    #[must_use]
    pub fn on_begin(&self, hook: impl Fn(&Db) -> Result<()> + Send + Sync + 'static) -> Db {
        Db(self
            .0
            .clone()
            .on_begin(move |database| ready(hook(&Db(database)))))
    }

    /// A handle that is in the calling test's sandbox on every thread and runtime, such as a web
    /// server's workers.
    ///
    /// # Panics
    ///
    /// Outside a `#[txn_core::test]` or another sandbox.
    #[must_use]
    #[track_caller]
    pub fn sandboxed(&self) -> Db {
        Db(self.0.clone().sandboxed())
    }

    /// A handle whose work is outside every sandbox, and so really commits. Once a sandbox has opened
    /// or used a pool, its other handles serve only sandboxes.
    #[must_use]
    pub fn unsandboxed(&self) -> Db {
        Db(self.0.clone().unsandboxed())
    }

    /// A handle that fails with `NoTransaction` instead of autocommitting.
    ///
    /// ```
    /// use txn_core::ErrorKind;
    /// use txn_rusqlite::{Db, transaction_error};
    ///
    /// let error = Db::open(":memory:")?.strict().connection().unwrap_err();
    /// assert_eq!(transaction_error(&error).map(|it| it.kind()), Some(ErrorKind::NoTransaction));
    /// # Ok::<(), rusqlite::Error>(())
    /// ```
    #[must_use]
    pub fn strict(&self) -> Db {
        Db(self.0.clone().strict())
    }

    /// The statement that makes a coordinator's table, for applications that use migrations.
    pub const fn decision_table_ddl() -> &'static str {
        Dialect::Sqlite.decision_table_ddl()
    }

    /// Makes this the handle that [`Db::current`] finds, in the whole process.
    pub fn set_default(&self) {
        defaults::set(self.clone());
    }

    /// Makes this the handle that [`Db::current`] finds during `body`.
    pub fn with_default<R>(&self, body: impl FnOnce() -> R) -> R {
        defaults::with(self.clone(), body)
    }

    /// [`with_default`](Self::with_default) for a future.
    pub fn with_default_async<F: Future>(
        &self,
        body: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        defaults::with_async(self.clone(), body)
    }

    /// The default handle, for code that holds none.
    ///
    /// ```
    /// # use txn_rusqlite::Db;
    /// fn answer() -> rusqlite::Result<i64> {
    ///     Db::current()?.connection()?.query_row("SELECT 42", [], |row| row.get(0))
    /// }
    ///
    /// assert_eq!(Db::open(":memory:")?.with_default(answer)?, 42);
    /// # Ok::<(), rusqlite::Error>(())
    /// ```
    pub fn current() -> Result<Db> {
        defaults::current().map_err(Rusqlite::wrap)
    }
}

impl Handle for Db {
    fn any_database(&self) -> AnyDatabase {
        self.0.any_database()
    }
}

impl Recoverable for Db {
    fn registration(&self) -> Registration {
        self.0.registration()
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

impl std::fmt::Debug for ConnectionGuard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("ConnectionGuard").field(&**self).finish()
    }
}
