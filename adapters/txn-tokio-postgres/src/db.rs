//! The handle.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, Runtime};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{NoTls, Socket};
use txn_core::ErrorKind;
use txn_core::two_phase::{Recoverable, Registration};
use txn_sql::{AnyDatabase, Database, Dialect, Handle, defaults};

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
#[derive(Clone, Debug)]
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
        Db(Database::shared(
            identity,
            Postgres::new(pool, Canceller::new(tls)),
        ))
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

    /// A handle that runs `read_only` transactions on `replica`, and all else on this database.
    ///
    /// A replica may lag. A standby cannot be serializable, so there the default level becomes
    /// `snapshot`, and a root that names `serializable` stays on the primary. Statements are
    /// prepared there as this handle's pool says.
    #[must_use]
    pub fn with_replica(&self, replica: &Db) -> Db {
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
    /// ```
    /// tokio::task_local! { static TENANT: String; }
    ///
    /// # fn for_tenants(db: txn_tokio_postgres::Db) {
    /// let db = db.on_begin(|db| async move {
    ///     let sql = "SELECT set_config('app.tenant', $1, true)";
    ///     db.execute(sql, &[&TENANT.get()]).await.map(drop)
    /// });
    /// # }
    /// ```
    #[must_use]
    pub fn on_begin<F>(&self, hook: impl Fn(Db) -> F + Send + Sync + 'static) -> Db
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
    #[must_use]
    pub fn strict(&self) -> Db {
        Db(self.0.clone().strict())
    }

    /// A handle with another limit than 256 MiB on the rows of a stream that are read into memory
    /// when another statement needs its connection. Past the limit, the transaction fails.
    #[must_use]
    pub fn with_stream_limit(&self, bytes: usize) -> Db {
        Db(self.0.clone().with_stream_limit(bytes))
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

    /// The statement that makes a coordinator's table, for applications that use migrations.
    pub const fn decision_table_ddl() -> &'static str {
        Dialect::Postgres.decision_table_ddl()
    }

    /// Makes this the handle that [`Db::current`] finds, in the whole process.
    pub fn set_default(&self) {
        defaults::set(self.clone());
    }

    /// Makes this the handle that [`Db::current`] finds during `body`.
    pub fn with_default_async<F: Future>(
        &self,
        body: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        defaults::with_async(self.clone(), body)
    }

    /// The default handle, for code that holds none.
    pub fn current() -> Result<Db> {
        Ok(defaults::current()?)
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

impl From<Pool> for Db {
    fn from(pool: Pool) -> Db {
        Db::new(pool)
    }
}
