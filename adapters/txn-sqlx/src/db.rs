//! The handle.

use std::future::Future;

use futures_util::TryFutureExt;
use sqlx::pool::PoolOptions;
use sqlx::{Connection, Pool, Result};
use txn_core::two_phase::{Recoverable, Registration};
use txn_sql::{AnyDatabase, Database, Handle, defaults};

use crate::driver::Sqlx;
use crate::{Backend, ConnectionGuard, error};

/// A handle to one database. `&db` is an sqlx [`Executor`](sqlx::Executor) that runs each
/// statement in the current transaction, or autocommits it if there is none.
///
/// Clones are cheap. All handles on one pool are one resource, and share a transaction's connection.
///
/// ```
/// # #[tokio::main] async fn main() -> sqlx::Result<()> {
/// let db = txn_sqlx::Db::<sqlx::Sqlite>::connect("sqlite::memory:").await?;
/// sqlx::query("CREATE TABLE note (text TEXT)").execute(&db).await?;
/// let insert = async { sqlx::query("INSERT INTO note VALUES ('hi')").execute(&db).await };
/// txn_core::Scope::default().run_async(insert).await?;
/// # Ok(()) }
/// ```
pub struct Db<DB: Backend>(pub(crate) Database<Sqlx<DB>>);

impl<DB: Backend> Db<DB> {
    /// Wraps a pool, which other code may go on using.
    pub fn new(pool: Pool<DB>) -> Db<DB> {
        Db::on(Sqlx::new(pool))
    }

    /// Builds a pool with sqlx's default settings. See [`connect_with`](Self::connect_with).
    pub async fn connect(url: &str) -> Result<Db<DB>> {
        Db::connect_with(PoolOptions::new(), url.parse()?).await
    }

    /// Builds a pool, on which a transaction takes two round trips fewer than on a wrapped one.
    ///
    /// The handle reuses a busy connection for up to a second without passing it through the pool.
    /// So sqlx's pings, and the `before_acquire` and `after_release` hooks, do not run for each
    /// use. If a hook has to, build the pool yourself and use [`new`](Self::new).
    pub async fn connect_with(
        pool: PoolOptions<DB>,
        connection: <DB::Connection as Connection>::Options,
    ) -> Result<Db<DB>> {
        let pool = pool.connect_with(connection).await?;
        Ok(Db::on(Sqlx::new(pool).with_shelf()))
    }

    /// [`connect`](Self::connect) without connecting yet, so it does not wait for the database. Call
    /// it inside a tokio runtime.
    pub fn connect_lazy(url: &str) -> Result<Db<DB>> {
        Ok(Db::connect_lazy_with(PoolOptions::new(), url.parse()?))
    }

    /// [`connect_with`](Self::connect_with) without connecting yet.
    pub fn connect_lazy_with(
        pool: PoolOptions<DB>,
        connection: <DB::Connection as Connection>::Options,
    ) -> Db<DB> {
        Db::on(Sqlx::new(pool.connect_lazy_with(connection)).with_shelf())
    }

    fn on(driver: Sqlx<DB>) -> Db<DB> {
        // The options live in the allocation that a pool's clones share, which the handle keeps.
        let identity = format!("{:p}", driver.pool.options());
        Db(Database::shared(identity, driver))
    }

    /// A handle that runs `read_only` transactions on `replica`, and all else on this database.
    ///
    /// A replica may lag. A PostgreSQL standby cannot be serializable, so there the default level
    /// becomes `snapshot`, and a root that names `serializable` stays on the primary.
    #[must_use]
    pub fn with_replica(&self, replica: &Db<DB>) -> Db<DB> {
        Db(self.0.clone().with_replica(replica.0.clone()))
    }

    /// A handle that runs `hook` before its first statement in each transaction, and again if a
    /// `nested` rollback or a handle with other hooks has come between.
    ///
    /// The hook runs in the caller's task, so it sees task-locals.
    /// Its error dooms the transaction. Hooks run in the order that they were added.
    ///
    /// With no transaction, each statement gets one of its own, so that the hook always applies.
    ///
    /// ```no_run
    /// tokio::task_local! { static TENANT: String; }
    ///
    /// # async fn open() -> sqlx::Result<()> {
    /// let db = txn_sqlx::Db::<sqlx::Sqlite>::connect("sqlite::memory:").await?;
    /// let db = db.on_begin(|db| async move {
    ///     let sql = "INSERT INTO visit (tenant) VALUES ($1)";
    ///     sqlx::query(sql).bind(TENANT.get()).execute(&db).await.map(drop)
    /// });
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn on_begin<F>(&self, hook: impl Fn(Db<DB>) -> F + Send + Sync + 'static) -> Db<DB>
    where
        F: Future<Output = Result<()>> + Send + 'static,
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
    pub fn sandboxed(&self) -> Db<DB> {
        Db(self.0.clone().sandboxed())
    }

    /// A handle whose work is outside every sandbox, and so really commits. Once a sandbox has opened
    /// or used a pool, its other handles serve only sandboxes.
    #[must_use]
    pub fn unsandboxed(&self) -> Db<DB> {
        Db(self.0.clone().unsandboxed())
    }

    /// A handle that fails with `NoTransaction` instead of autocommitting.
    #[must_use]
    pub fn strict(&self) -> Db<DB> {
        Db(self.0.clone().strict())
    }

    /// A handle that never uses XA on MySQL or MariaDB, not even beside a second such database, for a
    /// proxy or a replication filter that cannot bear it. It cannot prepare, so give a coordinator this
    /// handle too. A server that refuses XA needs no such handle.
    #[must_use]
    pub fn without_xa(&self) -> Db<DB> {
        Db(self.0.clone().without_xa())
    }

    /// A handle with another limit than 256 MiB on the rows of a stream that are read into memory
    /// when another statement needs its connection. Past the limit, the transaction fails.
    #[must_use]
    pub fn with_stream_limit(&self, bytes: usize) -> Db<DB> {
        Db(self.0.clone().with_stream_limit(bytes))
    }

    /// The pool. What is sent to it directly is outside every transaction.
    pub fn pool(&self) -> &Pool<DB> {
        &self.0.driver().pool
    }

    /// Borrows the raw connection that `&db` would use, for `COPY` or a library that wants one.
    /// Drop the guard before anything else uses this database in the same transaction.
    ///
    /// ```
    /// # use sqlx::{Connection, Sqlite};
    /// #[txn_core::transactional]
    /// async fn with_a_savepoint(db: &txn_sqlx::Db<Sqlite>) -> sqlx::Result<()> {
    ///     let mut connection = db.connection().await?;
    ///     let mut savepoint = connection.begin().await?;
    ///     sqlx::query("CREATE TABLE draft (id INTEGER)").execute(&mut *savepoint).await?;
    ///     savepoint.rollback().await
    /// }
    /// # #[tokio::main] async fn main() -> sqlx::Result<()> {
    /// # with_a_savepoint(&txn_sqlx::Db::new(sqlx::Pool::connect("sqlite::memory:").await?)).await
    /// # }
    /// ```
    pub fn connection(&self) -> impl Future<Output = Result<ConnectionGuard<DB>>> + Send + use<DB> {
        self.0.lend().map_ok(ConnectionGuard)
    }

    /// The statement that makes a coordinator's table, for applications that use migrations.
    pub const fn decision_table_ddl() -> &'static str {
        DB::DIALECT.decision_table_ddl()
    }

    /// Makes this the handle that [`Db::current`] finds, in the whole process.
    pub fn set_default(&self) {
        defaults::set(self.clone());
    }

    /// Makes this the handle that [`Db::current`] finds during `body`.
    pub fn with_default_async<F: Future>(
        &self,
        body: F,
    ) -> impl Future<Output = F::Output> + use<DB, F> {
        defaults::with_async(self.clone(), body)
    }

    /// The default handle for this kind of database, for code that holds none.
    ///
    /// ```
    /// # use sqlx::Sqlite;
    /// # use txn_sqlx::Db;
    /// async fn answer() -> sqlx::Result<i64> {
    ///     sqlx::query_scalar("SELECT 42").fetch_one(&Db::<Sqlite>::current()?).await
    /// }
    ///
    /// # #[tokio::main] async fn main() -> sqlx::Result<()> {
    /// let db = Db::<Sqlite>::connect("sqlite::memory:").await?;
    /// assert_eq!(db.with_default_async(answer()).await?, 42);
    /// # Ok(()) }
    /// ```
    pub fn current() -> Result<Db<DB>> {
        defaults::current().map_err(error::wrap)
    }
}

impl<DB: Backend> Handle for Db<DB> {
    fn any_database(&self) -> AnyDatabase {
        self.0.any_database()
    }
}

impl<DB: Backend> Recoverable for Db<DB> {
    fn registration(&self) -> Registration {
        self.0.registration()
    }
}

impl<DB: Backend> From<Pool<DB>> for Db<DB> {
    fn from(pool: Pool<DB>) -> Db<DB> {
        Db::new(pool)
    }
}

impl<DB: Backend> Clone for Db<DB> {
    fn clone(&self) -> Db<DB> {
        Db(self.0.clone())
    }
}

impl<DB: Backend> std::fmt::Debug for Db<DB> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Db").field(&self.0).finish()
    }
}
