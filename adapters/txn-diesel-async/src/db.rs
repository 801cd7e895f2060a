//! The handle.

use diesel::QueryResult;
use txn_core::Transaction;
use txn_core::two_phase::{Recoverable, Registration};
use txn_sql::{AnyDatabase, Database, Driver, Handle, defaults};

use crate::driver::DieselAsync;
use crate::{ConnectionGuard, DbConnection, Pool, RawConnection, error};

/// A handle to one database.
///
/// Clones are cheap. All handles on one pool are one resource, and share a transaction's connection.
pub struct Db<C: DbConnection>(Database<DieselAsync<C>>);

impl<C: DbConnection> Db<C> {
    /// Wraps a deadpool or bb8 pool, which other code may go on using.
    ///
    /// A pool hides its `url`. txn reads the server and the database's name from it, to tell when
    /// two pools lead to the same place, and never connects with it.
    ///
    /// ```
    /// use diesel_async::AsyncPgConnection;
    /// use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool};
    ///
    /// let url = "postgres://localhost/shop";
    /// let manager = AsyncDieselConnectionManager::<AsyncPgConnection>::new(url);
    /// let db = txn_diesel_async::Db::new(Pool::builder(manager).build()?, url);
    /// # Ok::<(), txn_core::BoxError>(())
    /// ```
    pub fn new(pool: impl Into<Pool<C>>, url: &str) -> Db<C> {
        let pool = pool.into();
        Db(Database::shared(
            pool.identity(),
            DieselAsync::new(pool, url),
        ))
    }

    /// Builds a pool of 10, in which a caller waits for up to 30 s, and opens its first connection.
    ///
    /// The pool tests a connection only if it has gone unused for 30 s, which saves a round trip.
    pub async fn connect(url: &str) -> QueryResult<Db<C>> {
        let db = Db::new(Pool::build(url)?, url);
        db.0.driver().acquire(None).await?;
        Ok(db)
    }

    /// A connection whose queries run in the current transaction, or autocommit if there is none.
    /// Taking it sends nothing and waits for nothing.
    pub fn connection(
        &self,
    ) -> impl Future<Output = QueryResult<ConnectionGuard<C>>> + Send + use<C> {
        let (database, made_in) = (self.0.clone(), Transaction::current());
        async {
            Ok(ConnectionGuard::new(
                database,
                Transaction::of_future(made_in),
            ))
        }
    }

    /// Borrows the driver's own connection, for code that takes a `&mut AsyncPgConnection` or the
    /// like. It costs a few round trips. Drop it before anything else uses this database in the
    /// same transaction.
    pub fn raw_connection(
        &self,
    ) -> impl Future<Output = QueryResult<RawConnection<C>>> + Send + use<C> {
        let lease = self.0.lend();
        async { RawConnection::new(lease.await?) }
    }

    /// A handle that runs `read_only` transactions on `replica`, and all else on this database.
    ///
    /// A replica may lag. A PostgreSQL standby cannot be serializable, so there the default level
    /// becomes `snapshot`, and a root that names `serializable` stays on the primary.
    #[must_use]
    pub fn with_replica(&self, replica: &Db<C>) -> Db<C> {
        Db(self.0.clone().with_replica(replica.0.clone()))
    }

    /// A handle that runs `hook` before its first statement in each transaction, and again if a
    /// `nested` rollback or a handle with other hooks has come between.
    ///
    /// The hook runs in the caller's task, so it sees task-locals.
    /// Its error dooms the transaction. Hooks run in the order that they were added.
    ///
    /// With no transaction, each statement gets one of its own, so that the hook always applies.
    #[must_use]
    pub fn on_begin<F>(&self, hook: impl Fn(Db<C>) -> F + Send + Sync + 'static) -> Db<C>
    where
        F: Future<Output = QueryResult<()>> + Send + 'static,
    {
        Db(self.0.clone().on_begin(move |database| hook(Db(database))))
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

    /// A handle whose queries fail with `NoTransaction` instead of autocommitting.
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

    /// A handle with another limit than 256 MiB on the rows of a stream that are read into memory
    /// when another statement needs its connection. Past the limit, the transaction fails.
    #[must_use]
    pub fn with_stream_limit(&self, bytes: usize) -> Db<C> {
        Db(self.0.clone().with_stream_limit(bytes))
    }

    /// The pool. What is sent to it directly is outside every transaction.
    pub fn pool(&self) -> &Pool<C> {
        &self.0.driver().pool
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
