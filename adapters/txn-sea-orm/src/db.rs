//! The handle.

use std::any::Any;
use std::sync::Arc;

use sea_orm::{ConnectOptions, DatabaseConnection, DbBackend, DbErr, Schema, SchemaBuilder};
use txn_core::ErrorKind;
use txn_core::two_phase::{Recoverable, Registration};
use txn_sql::{AnyDatabase, Handle, defaults};

use crate::error::{refusal, wrap};
use crate::link::Link;

/// A handle to one database, in place of a `DatabaseConnection`. It runs each statement in the
/// current transaction, or autocommits it if there is none.
///
/// Clones are cheap. All handles on one pool, [`txn_sqlx::Db`]s among them, are one resource and
/// share a transaction's connection. `Db::from` takes one of those, and [`Db::sqlx`] gives it back.
///
/// ```
/// use sea_orm::{ConnectionTrait, Database};
///
/// # #[tokio::main] async fn main() -> Result<(), sea_orm::DbErr> {
/// let db = txn_sea_orm::Db::new(Database::connect("sqlite::memory:").await?)?;
/// db.execute_unprepared("CREATE TABLE note (text TEXT)").await?;
/// let insert = db.execute_unprepared("INSERT INTO note VALUES ('hi')");
/// txn_core::Scope::default().run_async(insert).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Db(pub(crate) Arc<dyn Link>);

impl Db {
    /// Wraps the pool of `connection`, which other code may go on using. A mock, proxy or
    /// disconnected one has no pool, and gives [`Unsupported`](ErrorKind::Unsupported).
    pub fn new(connection: DatabaseConnection) -> Result<Db, DbErr> {
        connection.try_into()
    }

    /// `Database::connect`, then [`Db::new`].
    pub async fn connect(options: impl Into<ConnectOptions>) -> Result<Db, DbErr> {
        Db::new(sea_orm::Database::connect(options).await?)
    }

    /// A handle that runs `read_only` transactions on `replica`, as
    /// [`txn_sqlx::Db::with_replica`] does. Fails if that is another kind of database.
    pub fn with_replica(&self, replica: &Db) -> Result<Db, DbErr> {
        self.0.with_replica(replica)
    }

    /// A handle that runs `hook` before its first statement in each transaction, and again if a
    /// `nested` rollback or a handle with other hooks has come between.
    ///
    /// The hook runs in the caller's task, so it sees task-locals.
    /// Its error dooms the transaction. Hooks run in the order that they were added.
    ///
    /// With no transaction, each statement gets one of its own, so that the hook always applies.
    #[must_use]
    pub fn on_begin<F>(&self, hook: impl Fn(Db) -> F + Send + Sync + 'static) -> Db
    where
        F: Future<Output = Result<(), DbErr>> + Send + 'static,
    {
        self.0.on_begin(Box::new(move |db| Box::pin(hook(db))))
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
        self.0.sandboxed()
    }

    /// A handle whose work is outside every sandbox, and so really commits. Once a sandbox has opened
    /// or used a pool, its other handles serve only sandboxes.
    #[must_use]
    pub fn unsandboxed(&self) -> Db {
        self.0.unsandboxed()
    }

    /// A handle that fails with `NoTransaction` instead of autocommitting.
    #[must_use]
    pub fn strict(&self) -> Db {
        self.0.strict()
    }

    /// A handle that never uses XA on MySQL or MariaDB, not even beside a second such database, for a
    /// proxy or a replication filter that cannot bear it. It cannot prepare, so give a coordinator this
    /// handle too. A server that refuses XA needs no such handle.
    #[must_use]
    pub fn without_xa(&self) -> Db {
        self.0.without_xa()
    }

    /// A handle with another limit than 256 MiB on the rows of a stream that are read into memory
    /// when another statement needs its connection. Past the limit, the transaction fails.
    #[must_use]
    pub fn with_stream_limit(&self, bytes: usize) -> Db {
        self.0.with_stream_limit(bytes)
    }

    /// The same handle, for raw sqlx calls. Fails if `DB` is not its kind of database.
    ///
    /// ```
    /// # use sea_orm::DbErr;
    /// #[txn_core::transactional]
    /// async fn answer(db: &txn_sea_orm::Db) -> Result<i64, DbErr> {
    ///     let raw = db.sqlx::<sqlx::Sqlite>()?;
    ///     sqlx::query_scalar("SELECT 42").fetch_one(raw).await.map_err(txn_sea_orm::from_sqlx)
    /// }
    /// # #[tokio::main] async fn main() -> Result<(), DbErr> {
    /// # assert_eq!(answer(&txn_sea_orm::Db::connect("sqlite::memory:").await?).await?, 42);
    /// # Ok(()) }
    /// ```
    pub fn sqlx<DB: txn_sqlx::Backend>(&self) -> Result<&txn_sqlx::Db<DB>, DbErr> {
        (&*self.0 as &dyn Any).downcast_ref().ok_or_else(|| {
            let (actual, wanted) = (self.get_database_backend(), DB::NAME);
            let message = format!(
                "this is a handle to {actual:?}, where one to {wanted} is needed; use a handle of \
                 that kind, which `get_database_backend` tells"
            );
            refusal(ErrorKind::Misuse, message)
        })
    }

    /// The pool, for migrations, `ping` and `close`. What is sent to it directly is outside every
    /// transaction.
    pub fn pool(&self) -> DatabaseConnection {
        self.0.pool()
    }

    /// The kind of database.
    pub fn get_database_backend(&self) -> DbBackend {
        self.0.backend()
    }

    /// A builder that creates the tables of entities on this kind of database.
    pub fn get_schema_builder(&self) -> SchemaBuilder {
        Schema::new(self.get_database_backend()).builder()
    }

    /// The statement that makes a coordinator's table, for applications that use migrations. It
    /// takes `self`, unlike the other adapters', because the type does not say which database it is.
    pub fn decision_table_ddl(&self) -> &'static str {
        self.0.decision_table_ddl()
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
    pub fn current() -> Result<Db, DbErr> {
        defaults::current().map_err(wrap)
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
