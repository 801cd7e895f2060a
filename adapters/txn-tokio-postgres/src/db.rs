//! The handle.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, Runtime};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{NoTls, Socket};
use txn_core::ErrorKind;
use txn_sql::{Database, Dialect};

use crate::cancel::Canceller;
use crate::driver::Postgres;
use crate::error::{Error, Result};
use crate::guard::ConnectionGuard;

/// How long a pool that the handle builds waits for a connection to come free, or to open.
const POOL_WAIT_LIMIT: Duration = Duration::from_secs(30);

/// A handle to one database, with the calls of tokio-postgres's `Client`. It runs each statement in
/// the current transaction, or autocommits it if there is none.
///
/// Statements are given as text. Each is prepared once for each connection.
///
/// Clones are cheap. All handles on one pool are one resource, and share a transaction's connection.
pub struct Db(pub(crate) Database<Postgres>);

impl Db {
    /// Wraps a pool, which other code may go on using. If it uses TLS, prefer
    /// [`with_tls`](Self::with_tls).
    pub fn new(pool: Pool) -> Db {
        Db::with_tls(pool, NoTls)
    }

    /// Wraps a pool that was built with `tls`, so that cancel requests use that too. Of several
    /// handles on one pool, the first decides.
    pub fn with_tls<T>(pool: Pool, tls: T) -> Db
    where
        T: MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send> + Clone + Send + Sync + 'static,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        // The manager lives in the allocation that a pool's clones share, which the handle keeps.
        let identity = format!("{:p}", pool.manager());
        let driver = Postgres::new(pool, Canceller::new(tls));
        Db(Database::shared(identity, driver))
    }

    /// Builds a pool of deadpool's default size, and opens its first connection. A wait for a
    /// connection ends after 30 s. `url` may also be in the `key=value` form.
    pub async fn connect<T>(url: &str, tls: T) -> Result<Db>
    where
        T: MakeTlsConnect<Socket, Stream: Send + Sync, TlsConnect: Send + Sync>,
        T: Clone + Send + Sync + 'static,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        let pool = Pool::builder(Manager::new(url.parse()?, tls.clone()))
            .runtime(Runtime::Tokio1)
            .wait_timeout(Some(POOL_WAIT_LIMIT))
            .create_timeout(Some(POOL_WAIT_LIMIT))
            .build()
            .map_err(|error| Error::ours(ErrorKind::Resource, error.to_string()))?;
        drop(pool.get().await?);
        Ok(Db::with_tls(pool, tls))
    }

    /// Leaves no prepared statement on the server, for a pooler that cannot follow them from one
    /// server connection to the next. It applies to all handles on this pool, and to their replicas.
    ///
    /// Parameters and columns must then have built-in types, so cast others to and from `text`.
    #[must_use]
    pub fn without_prepared_statements(self) -> Db {
        (self.0.driver().names_statements).store(false, Ordering::Relaxed);
        self
    }

    /// Keeps that many prepared statements on each connection, instead of 256. It applies to all
    /// handles on this pool, and to their replicas.
    #[must_use]
    pub fn with_statement_cache(self, size: NonZeroUsize) -> Db {
        (self.0.driver().cache_size).store(size.get(), Ordering::Relaxed);
        self
    }

    /// The pool. What is sent to it directly is outside every transaction.
    pub fn pool(&self) -> &Pool {
        &self.0.driver().pool
    }

    /// Borrows the raw client that this handle would use, for a binary `COPY` or a library that
    /// wants one. Drop the guard before anything else uses this database in the same transaction.
    pub fn connection(&self) -> impl Future<Output = Result<ConnectionGuard>> + Send + use<> {
        let lease = self.0.lend();
        async { lease.await.map(ConnectionGuard::new) }
    }
}

txn_sql::handle!(async Db, Error, Dialect::Postgres; with_replica with_stream_limit);

impl From<Pool> for Db {
    fn from(pool: Pool) -> Db {
        Db::new(pool)
    }
}
