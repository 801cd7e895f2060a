//! A handle of any adapter, on any database.

use std::any::Any;
use std::time::Duration;

use diesel::QueryableByName;
use diesel::backend::Backend;
use diesel::connection::{CacheSize, SimpleConnection};
use diesel::query_builder::{AstPass, QueryFragment, QueryId};
use diesel_async::{AsyncMysqlConnection, AsyncPgConnection, SimpleAsyncConnection};
use sqlx::pool::PoolOptions;
use sqlx::{AssertSqlSafe, Executor, MySql, Postgres, Row, Sqlite};
use txn_core::two_phase::{Recoverable, Registration};

use super::{Adapter, Engine, Outcome, Via};

#[derive(Clone)]
pub enum Handle {
    SqlxPostgres(txn_sqlx::Db<Postgres>),
    SqlxMariaDb(txn_sqlx::Db<MySql>),
    SqlxSqlite(txn_sqlx::Db<Sqlite>),
    #[cfg(feature = "diesel-servers")]
    DieselPostgres(txn_diesel::Db<diesel::PgConnection>),
    #[cfg(feature = "diesel-servers")]
    DieselMariaDb(txn_diesel::Db<diesel::MysqlConnection>),
    DieselSqlite(txn_diesel::Db<diesel::SqliteConnection>),
    DieselAsyncPostgres(txn_diesel_async::Db<AsyncPgConnection>),
    DieselAsyncMariaDb(txn_diesel_async::Db<AsyncMysqlConnection>),
    TokioPostgres(txn_tokio_postgres::Db),
}

/// Spares each method a match, and the bounds that generic queries take.
macro_rules! dispatch {
    ($handle:expr, $db:ident => $both:expr) => {
        dispatch!($handle, $db => $both, $both, $both, $both)
    };
    ($handle:expr, $db:ident => $sqlx:expr, $diesel:expr, $diesel_async:expr, $tokio_postgres:expr) => {
        match $handle {
            Handle::SqlxPostgres($db) => $sqlx,
            Handle::SqlxMariaDb($db) => $sqlx,
            Handle::SqlxSqlite($db) => $sqlx,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselPostgres($db) => $diesel,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselMariaDb($db) => $diesel,
            Handle::DieselSqlite($db) => $diesel,
            Handle::DieselAsyncPostgres($db) => $diesel_async,
            Handle::DieselAsyncMariaDb($db) => $diesel_async,
            Handle::TokioPostgres($db) => $tokio_postgres,
        }
    };
}

macro_rules! from {
    ($variant:ident, $db:ty) => {
        impl From<$db> for Handle {
            fn from(db: $db) -> Handle {
                Handle::$variant(db)
            }
        }
    };
}

from!(SqlxPostgres, txn_sqlx::Db<Postgres>);
from!(SqlxMariaDb, txn_sqlx::Db<MySql>);
from!(SqlxSqlite, txn_sqlx::Db<Sqlite>);
#[cfg(feature = "diesel-servers")]
from!(DieselPostgres, txn_diesel::Db<diesel::PgConnection>);
#[cfg(feature = "diesel-servers")]
from!(DieselMariaDb, txn_diesel::Db<diesel::MysqlConnection>);
from!(DieselSqlite, txn_diesel::Db<diesel::SqliteConnection>);
from!(DieselAsyncPostgres, txn_diesel_async::Db<AsyncPgConnection>);
from!(
    DieselAsyncMariaDb,
    txn_diesel_async::Db<AsyncMysqlConnection>
);
from!(TokioPostgres, txn_tokio_postgres::Db);

macro_rules! diesel_async {
    ($connection:ty, $url:expr, $settings:expr) => {{
        use diesel_async::pooled_connection::{AsyncDieselConnectionManager, deadpool::Pool};
        assert!(
            $settings.on_connect.is_none(),
            "that is for sqlx and Diesel"
        );
        let manager = AsyncDieselConnectionManager::<$connection>::new($url);
        let pool = Pool::builder(manager).max_size($settings.size as usize);
        txn_diesel_async::Db::<$connection>::new(pool.build().unwrap(), $url).into()
    }};
}

#[derive(Clone)]
pub struct Settings {
    pub size: u32,
    pub on_connect: Option<String>,
    /// For sqlx only.
    pub idle_timeout: Option<Duration>,
    /// For Diesel only. PgBouncer may not follow named statements.
    pub caches_statements: bool,
}

impl Settings {
    pub fn size(size: u32) -> Settings {
        Settings {
            size,
            on_connect: None,
            idle_timeout: None,
            caches_statements: false,
        }
    }

    pub fn on_connect(mut self, sql: &str) -> Settings {
        self.on_connect = Some(sql.to_owned());
        self
    }
}

#[derive(QueryableByName)]
struct Value {
    #[diesel(sql_type = diesel::sql_types::Text)]
    value: String,
}

impl Handle {
    pub async fn open(via: Via, url: &str, size: u32) -> Handle {
        Handle::open_with(via, url, Settings::size(size)).await
    }

    pub async fn open_with(via: Via, url: &str, settings: Settings) -> Handle {
        match (via.is_blocking(), via.engine) {
            _ if via.adapter == Adapter::TokioPostgres => tokio_postgres(url, settings).into(),
            (_, Engine::Postgres) if via.adapter == Adapter::DieselAsync => {
                diesel_async!(AsyncPgConnection, url, settings)
            }
            _ if via.adapter == Adapter::DieselAsync => {
                // Left to itself, the driver would go around a proxy to the server's socket.
                let address = url.split('?').next().unwrap();
                diesel_async!(
                    AsyncMysqlConnection,
                    &format!("{address}?prefer_socket=false"),
                    settings
                )
            }
            (false, Engine::Postgres) => Handle::SqlxPostgres(sqlx(via, url, settings).await),
            (false, Engine::MariaDb) => Handle::SqlxMariaDb(sqlx(via, url, settings).await),
            (false, Engine::Sqlite) => Handle::SqlxSqlite(sqlx(via, url, settings).await),
            (true, Engine::Sqlite) => {
                Handle::DieselSqlite(diesel(url.trim_start_matches("sqlite://"), settings))
            }
            #[cfg(feature = "diesel-servers")]
            (true, Engine::Postgres) => Handle::DieselPostgres(diesel(url, settings)),
            #[cfg(feature = "diesel-servers")]
            (true, Engine::MariaDb) => Handle::DieselMariaDb(diesel(url, settings)),
            #[cfg(not(feature = "diesel-servers"))]
            (true, _) => panic!("{via:?} needs the feature `diesel-servers`"),
        }
    }

    pub fn without_xa(&self) -> Handle {
        match self {
            Handle::SqlxMariaDb(db) => Handle::SqlxMariaDb(db.without_xa()),
            #[cfg(feature = "diesel-servers")]
            Handle::DieselMariaDb(db) => Handle::DieselMariaDb(db.without_xa()),
            _ => panic!("only MariaDB has XA"),
        }
    }

    /// With a hook that sends what `sql` gives.
    pub fn on_begin(&self, sql: impl Fn() -> String + Send + Sync + 'static) -> Handle {
        dispatch!(self, db =>
            db.on_begin(move |db| {
                let sql = AssertSqlSafe(sql());
                async move { db.execute(sql).await.map(drop) }
            }).into(),
            db.on_begin(move |db| db.connection()?.batch_execute(&sql())).into(),
            db.on_begin(move |db| {
                let sql = sql();
                async move { db.connection().await?.batch_execute(&sql).await }
            }).into(),
            db.on_begin(move |db| {
                let sql = sql();
                async move { db.batch_execute(&sql).await }
            }).into()
        )
    }

    pub fn sandboxed(&self) -> Handle {
        dispatch!(self, db => db.sandboxed().into())
    }

    pub fn unsandboxed(&self) -> Handle {
        dispatch!(self, db => db.unsandboxed().into())
    }

    pub fn with_replica(&self, replica: &Handle) -> Handle {
        dispatch!(self, db => {
            let replica = dispatch!(replica, it => it as &dyn Any);
            db.with_replica(replica.downcast_ref().unwrap()).into()
        })
    }

    pub async fn run(&self, sql: &str) -> Outcome {
        dispatch!(self, db =>
            sqlx::raw_sql(AssertSqlSafe(sql)).execute(db).await.map(drop)?,
            db.connection()?.batch_execute(sql)?,
            db.connection().await?.batch_execute(sql).await?,
            db.batch_execute(sql).await?
        );
        Ok(())
    }

    /// Runs `sql` as a statement that stays prepared, where the handle keeps any.
    pub async fn run_prepared(&self, sql: &'static str) -> Outcome {
        dispatch!(self, db =>
            sqlx::query(sql).execute(db).await.map(drop)?,
            diesel::RunQueryDsl::execute(Cached(sql), &mut db.connection()?).map(drop)?,
            diesel_async::RunQueryDsl::execute(Cached(sql), &mut db.connection().await?).await.map(drop)?,
            db.execute(sql, &[]).await.map(drop)?
        );
        Ok(())
    }

    /// Sends `sql` on the driver's own connection, where txn cannot refuse it.
    pub async fn run_raw(&self, sql: &str) -> Outcome {
        self.borrow(&[sql], |result| result).await
    }

    /// Sends every one of `statements` during one loan of the raw connection.
    pub async fn run_raw_ignoring_errors(&self, statements: &[&str]) -> Outcome {
        self.borrow(statements, |_| Ok(())).await
    }

    async fn borrow(&self, statements: &[&str], judge: fn(Outcome) -> Outcome) -> Outcome {
        macro_rules! send_each {
            ($guard:ident = $take:expr, $sql:ident => $send:expr) => {{
                #[allow(unused_mut)]
                let mut $guard = $take?;
                for &$sql in statements {
                    judge($send.map(drop).map_err(Into::into))?;
                }
            }};
        }
        dispatch!(self, db =>
            send_each!(it = db.connection().await, sql => sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *it).await),
            send_each!(it = db.connection(), sql => (*it).batch_execute(sql)),
            send_each!(it = db.raw_connection().await, sql => (*it).batch_execute(sql).await),
            send_each!(it = db.connection().await, sql => it.batch_execute(sql).await)
        );
        Ok(())
    }

    /// Holds the raw connection for as long as `work` takes.
    pub async fn holding_the_connection(&self, work: impl FnOnce()) -> Outcome {
        dispatch!(self, db =>
            db.connection().await.map(|_guard| work())?,
            db.connection().map(|_guard| work())?,
            db.raw_connection().await.map(|_guard| work())?,
            db.connection().await.map(|_guard| work())?
        );
        Ok(())
    }

    pub async fn insert(&self, id: i64) -> Outcome {
        self.run(&format!("INSERT INTO item VALUES ({id})")).await
    }

    pub async fn value(&self, expression: &str) -> Outcome<String> {
        let sql = format!("SELECT CONCAT(({expression}), '') AS value");
        Ok(dispatch!(self, db =>
            sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(db).await?[0].try_get_unchecked(0)?,
            diesel::RunQueryDsl::get_result::<Value>(diesel::sql_query(sql), &mut db.connection()?)?.value,
            {
                let mut guard = db.connection().await?;
                diesel_async::RunQueryDsl::get_result::<Value>(diesel::sql_query(sql), &mut guard).await?.value
            },
            db.query_one(&sql, &[]).await?.get(0)
        ))
    }

    /// Closes an sqlx pool. The others close when their last handle is dropped.
    pub async fn close_pool(&self) {
        dispatch!(self, _db => _db.pool().close().await, (), (), ());
    }
}

/// Text that Diesel keeps prepared, as it does the queries of its DSL.
struct Cached(&'static str);

impl<DB: Backend> QueryFragment<DB> for Cached {
    fn walk_ast<'b>(&'b self, mut pass: AstPass<'_, 'b, DB>) -> diesel::QueryResult<()> {
        pass.push_sql(self.0);
        Ok(())
    }
}

impl QueryId for Cached {
    type QueryId = ();
    const HAS_STATIC_QUERY_ID: bool = false;
}

impl diesel::query_dsl::RunQueryDslSupport for Cached {}

impl Recoverable for Handle {
    fn registration(&self) -> Registration {
        dispatch!(self, db => db.registration())
    }
}

async fn sqlx<DB: txn_sqlx::Backend>(via: Via, url: &str, settings: Settings) -> txn_sqlx::Db<DB>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
{
    let mut pool = PoolOptions::<DB>::new().max_connections(settings.size);
    if let Some(limit) = settings.idle_timeout {
        pool = pool.idle_timeout(limit);
    }
    if let Some(sql) = settings.on_connect {
        pool = pool.after_connect(move |connection, _| {
            let done = connection.execute(AssertSqlSafe(sql.clone()));
            Box::pin(async move { done.await.map(drop) })
        });
    }
    match via.adapter {
        Adapter::SqlxBuilt => txn_sqlx::Db::connect_with(pool, url.parse().unwrap()).await,
        _ => pool.connect(url).await.map(txn_sqlx::Db::new),
    }
    .unwrap()
}

fn diesel<C: txn_diesel::DbConnection>(url: &str, settings: Settings) -> txn_diesel::Db<C> {
    let builder = txn_diesel::Db::builder().pool_size(settings.size);
    let builder = builder.on_connect(move |connection: &mut C| {
        if !settings.caches_statements {
            connection.set_prepared_statement_cache_size(CacheSize::Disabled);
        }
        (settings.on_connect.iter()).try_for_each(|sql| connection.batch_execute(sql))
    });
    builder.open(url).unwrap()
}

fn tokio_postgres(url: &str, settings: Settings) -> txn_tokio_postgres::Db {
    assert!(settings.on_connect.is_none(), "that is for sqlx and Diesel");
    let tls = txn_tokio_postgres::tokio_postgres::NoTls;
    let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), tls);
    let pool = deadpool_postgres::Pool::builder(manager).max_size(settings.size as usize);
    txn_tokio_postgres::Db::new(pool.build().unwrap())
}
