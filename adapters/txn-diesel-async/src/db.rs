//! The handle.

use diesel::QueryResult;
use txn_core::Transaction;
use txn_sql::{About, Database, Driver, opaque};

use crate::driver::DieselAsync;
use crate::{ConnectionGuard, DbConnection, Pool, RawConnection};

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
        let (pool, (location, name)) = (pool.into(), opaque::address(C::DIALECT, url));
        let (identity, about) = (pool.identity(), About::new(C::DIALECT, location, name));
        Db(Database::shared(identity, DieselAsync { pool, about }))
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
        async { Ok(ConnectionGuard::new(database, made_in)) }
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

    /// The pool. What is sent to it directly is outside every transaction.
    pub fn pool(&self) -> &Pool<C> {
        &self.0.driver().pool
    }
}

txn_sql::handle!(async Db<C: DbConnection>, diesel::result::Error, C::DIALECT; with_replica without_xa with_stream_limit);
