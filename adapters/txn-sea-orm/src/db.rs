//! The handle.

use std::any::Any;
use std::sync::Arc;

use sea_orm::{
    ConnectOptions, DatabaseConnection, DatabaseConnectionType, DbBackend, DbErr, Schema,
    SchemaBuilder,
};
use txn_sql::Setting;

use crate::error::{self, wrap};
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
#[derive(Clone)]
pub struct Db(pub(crate) Arc<dyn Link>);

impl Db {
    /// Wraps the pool of `connection`, which other code may go on using. A mock, proxy or
    /// disconnected one has no pool, and gives [`Unsupported`](txn_core::ErrorKind::Unsupported).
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
        (self.0.with_replica(&*replica.0).map(Db)).map_err(|wanted| replica.is_not(wanted))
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
        let hook = move |link| Box::pin(hook(Db(link))) as _;
        Db(self.0.on_begin(Box::new(hook)))
    }

    txn_sql::handle!(@without_xa);
    txn_sql::handle!(@with_stream_limit);

    #[track_caller]
    fn with(&self, setting: Setting) -> Db {
        Db(self.0.with(setting))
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
        ((&*self.0 as &dyn Any).downcast_ref()).ok_or_else(|| self.is_not(DB::NAME))
    }

    fn is_not(&self, wanted: &str) -> DbErr {
        wrap(error::other_kind(self.get_database_backend(), wanted))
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
        self.0.any_database().dialect().decision_table_ddl()
    }
}

txn_sql::handle!(@any Db, DbErr);

#[allow(private_bounds)]
impl<DB: txn_sqlx::Backend> From<txn_sqlx::Db<DB>> for Db
where
    txn_sqlx::Db<DB>: Link,
{
    fn from(handle: txn_sqlx::Db<DB>) -> Db {
        Db(Arc::new(handle))
    }
}

impl TryFrom<DatabaseConnection> for Db {
    type Error = DbErr;

    fn try_from(connection: DatabaseConnection) -> Result<Db, DbErr> {
        match &connection.inner {
            #[cfg(feature = "postgres")]
            DatabaseConnectionType::SqlxPostgresPoolConnection(_) => {
                Ok(txn_sqlx::Db::new(connection.get_postgres_connection_pool().clone()).into())
            }
            #[cfg(feature = "mysql")]
            DatabaseConnectionType::SqlxMySqlPoolConnection(_) => {
                Ok(txn_sqlx::Db::new(connection.get_mysql_connection_pool().clone()).into())
            }
            #[cfg(feature = "sqlite")]
            DatabaseConnectionType::SqlxSqlitePoolConnection(_) => {
                Ok(txn_sqlx::Db::new(connection.get_sqlite_connection_pool().clone()).into())
            }
            other => Err(wrap(error::no_pool(other))),
        }
    }
}
