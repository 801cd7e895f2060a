//! The handle.

use std::future::{Future, ready};
use std::sync::Arc;

use diesel::QueryResult;
use txn_core::two_phase::{Recoverable, Registration};
use txn_sql::{AnyDatabase, Database, Handle, defaults};

use crate::driver::Diesel;
use crate::source::Source;
use crate::{Builder, ConnectionGuard, DbConnection, Pool, error, registry};

/// A handle to one database. Clones are cheap, and share a pool of connections.
///
/// ```
/// use diesel::{prelude::*, sql_query};
///
/// let db = txn_diesel::Db::<SqliteConnection>::open(":memory:")?;
/// sql_query("CREATE TABLE note (text TEXT)").execute(&mut db.connection()?)?;
/// let insert = || sql_query("INSERT INTO note VALUES ('hi')").execute(&mut db.connection()?);
/// txn_core::Scope::default().run(insert)?;
/// # QueryResult::Ok(())
/// ```
pub struct Db<C: DbConnection>(Database<Diesel<C>>);

impl<C: DbConnection> Db<C> {
    /// Opens a pool with [`Builder`]'s defaults. Handles opened this way on one URL, or on one
    /// SQLite file, are one resource.
    ///
    /// SQLite gets write-ahead logging, `synchronous = FULL` and enforced foreign keys. `:memory:`
    /// gives a private temporary file, which is one database for all connections.
    pub fn open(url: &str) -> QueryResult<Db<C>> {
        let fresh = Source::open(Builder::default(), url, true)?;
        Ok(Db::on(registry::find_or_add(fresh)))
    }

    /// Starts from the default settings.
    pub fn builder() -> Builder<C> {
        Builder::default()
    }

    /// Wraps a pool, which other code may go on using. All handles on one pool are one resource.
    ///
    /// Cancelling and recovery need a connection outside the pool, so this takes the pool's `url`.
    /// It checks that with one connection of each kind: call it at start-up, and clone the handle.
    pub fn new(pool: Pool<C>, url: &str) -> QueryResult<Db<C>> {
        Db::builder().wrap(pool, url)
    }

    pub(crate) fn on(source: Arc<Source<C>>) -> Db<C> {
        Db(Database::shared(format!("{source:p}"), Diesel(source)))
    }

    /// The connection of the current transaction, which begins on it at the first call. With no
    /// transaction, a connection that autocommits.
    ///
    /// Drop the guard before other code of the transaction takes the connection.
    pub fn connection(&self) -> QueryResult<ConnectionGuard<C>> {
        self.0.lend_blocking().map(ConnectionGuard::new)
    }

    /// A handle that runs `read_only` transactions on `replica`, and all else on this database.
    ///
    /// A replica may lag. A PostgreSQL standby cannot be serializable, so there the default level
    /// becomes `snapshot`, and a root that names `serializable` stays on the primary.
    #[must_use]
    pub fn with_replica(&self, replica: &Db<C>) -> Db<C> {
        Db(self.0.clone().with_replica(replica.0.clone()))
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
    pub fn on_begin(
        &self,
        hook: impl Fn(&Db<C>) -> QueryResult<()> + Send + Sync + 'static,
    ) -> Db<C> {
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
    pub fn sandboxed(&self) -> Db<C> {
        Db(self.0.clone().sandboxed())
    }

    /// A handle whose work is outside every sandbox, and so really commits. Once a sandbox has opened
    /// or used a pool, its other handles serve only sandboxes.
    #[must_use]
    pub fn unsandboxed(&self) -> Db<C> {
        Db(self.0.clone().unsandboxed())
    }

    /// A handle that fails with `NoTransaction` instead of autocommitting.
    ///
    /// ```
    /// use txn_core::ErrorKind;
    /// use txn_diesel::{Db, transaction_error};
    ///
    /// let error = Db::<diesel::SqliteConnection>::open(":memory:")?.strict().connection().unwrap_err();
    /// assert_eq!(transaction_error(&error).map(|it| it.kind()), Some(ErrorKind::NoTransaction));
    /// # diesel::QueryResult::Ok(())
    /// ```
    #[must_use]
    pub fn strict(&self) -> Db<C> {
        Db(self.0.clone().strict())
    }

    /// A handle that never uses XA on MySQL or MariaDB, not even beside a second such database, for a
    /// proxy or a replication filter that cannot bear it. It cannot prepare, so give a coordinator this
    /// handle too. A server that refuses XA needs no such handle.
    #[must_use]
    pub fn without_xa(&self) -> Db<C> {
        Db(self.0.clone().without_xa())
    }

    /// The pool. What is sent to it directly is outside every transaction.
    pub fn pool(&self) -> &Pool<C> {
        &self.0.driver().0.pool
    }

    /// The statement that makes a coordinator's table, for applications that use migrations.
    pub const fn decision_table_ddl() -> &'static str {
        C::DIALECT.decision_table_ddl()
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
    ) -> impl Future<Output = F::Output> + use<C, F> {
        defaults::with_async(self.clone(), body)
    }

    /// The default handle for this kind of connection, for code that holds none.
    pub fn current() -> QueryResult<Db<C>> {
        defaults::current().map_err(error::wrap)
    }
}

impl<C: DbConnection> Handle for Db<C> {
    fn any_database(&self) -> AnyDatabase {
        self.0.any_database()
    }
}

impl<C: DbConnection> Recoverable for Db<C> {
    fn registration(&self) -> Registration {
        self.0.registration()
    }
}

impl<C: DbConnection> Clone for Db<C> {
    fn clone(&self) -> Db<C> {
        Db(self.0.clone())
    }
}

impl<C: DbConnection> std::fmt::Debug for Db<C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Db").field(&self.0).finish()
    }
}
