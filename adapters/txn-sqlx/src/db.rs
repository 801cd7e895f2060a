//! The handle.

use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;
use sqlx::pool::PoolOptions;
use sqlx::{Acquire, Connection, Pool, Result, Transaction};
use txn_core::{Error, ErrorKind};
use txn_sql::Database;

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
        Db::on(pool, false)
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
        Ok(Db::on(pool.connect_with(connection).await?, true))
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
        Db::on(pool.connect_lazy_with(connection), true)
    }

    fn on(pool: Pool<DB>, has_shelf: bool) -> Db<DB> {
        // The options live in the allocation that a pool's clones share, which the handle keeps.
        let identity = format!("{:p}", pool.options());
        Db(Database::shared(identity, Sqlx::new(pool, has_shelf)))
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
}

txn_sql::handle!(async Db<DB: Backend>, sqlx::Error, DB::DIALECT; with_replica without_xa with_stream_limit);

impl<DB: Backend> From<Pool<DB>> for Db<DB> {
    fn from(pool: Pool<DB>) -> Db<DB> {
        Db::new(pool)
    }
}

/// For migrations and other code that is generic over where its connection comes from.
impl<'c, DB: Backend> Acquire<'c> for &Db<DB> {
    type Database = DB;
    type Connection = ConnectionGuard<DB>;

    fn acquire(self) -> BoxFuture<'c, Result<ConnectionGuard<DB>>> {
        Box::pin(self.connection())
    }

    /// An sqlx `Transaction` cannot own a guard, so this works only where the pool would do.
    fn begin(self) -> BoxFuture<'c, Result<Transaction<'c, DB>>> {
        let db = self.clone();
        Box::pin(async move {
            if db.0.is_bypassable() {
                return db.pool().begin().await;
            }
            let message = "`begin` on the handle would take another connection; use a `nested` \
                           scope, or call `begin` on the guard from `db.connection()`";
            Err(error::wrap(Error::new(ErrorKind::Misuse, message)))
        })
    }
}
