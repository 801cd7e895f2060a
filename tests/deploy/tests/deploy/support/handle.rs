//! A handle of any adapter, on any database.

use std::time::Duration;

use diesel::connection::{CacheSize, SimpleConnection};
use diesel::{QueryableByName, RunQueryDsl};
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
}

/// Spares each method a match, and the bounds that generic queries take.
macro_rules! dispatch {
    ($handle:expr, $db:ident => $both:expr) => {
        dispatch!($handle, $db => $both, $both)
    };
    ($handle:expr, $db:ident => $sqlx:expr, $diesel:expr) => {
        match $handle {
            Handle::SqlxPostgres($db) => $sqlx,
            Handle::SqlxMariaDb($db) => $sqlx,
            Handle::SqlxSqlite($db) => $sqlx,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselPostgres($db) => $diesel,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselMariaDb($db) => $diesel,
            Handle::DieselSqlite($db) => $diesel,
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

#[derive(Clone)]
pub struct Settings {
    pub size: u32,
    pub on_connect: Option<String>,
    /// For sqlx only.
    pub idle_timeout: Option<Duration>,
}

impl Settings {
    pub fn size(size: u32) -> Settings {
        Settings {
            size,
            on_connect: None,
            idle_timeout: None,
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
            db.on_begin(move |db| db.connection()?.batch_execute(&sql())).into()
        )
    }

    pub fn sandboxed(&self) -> Handle {
        dispatch!(self, db => db.sandboxed().into())
    }

    pub async fn run(&self, sql: &str) -> Outcome {
        dispatch!(self, db =>
            sqlx::raw_sql(AssertSqlSafe(sql)).execute(db).await.map(drop)?,
            db.connection()?.batch_execute(sql)?
        );
        Ok(())
    }

    /// Sends `sql` on the driver's own connection, where txn cannot refuse it.
    pub async fn run_raw(&self, sql: &str) -> Outcome {
        dispatch!(self, db =>
            {
                let mut connection = db.connection().await?;
                sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *connection).await?;
            },
            (*db.connection()?).batch_execute(sql)?
        );
        Ok(())
    }

    /// Sends every one of `statements` during one loan of the raw connection.
    pub async fn run_raw_ignoring_errors(&self, statements: &[&'static str]) -> Outcome {
        dispatch!(self, db => {
            let mut connection = db.connection().await?;
            for &sql in statements {
                let _ignored = sqlx::raw_sql(sql).execute(&mut *connection).await;
            }
        }, {
            let mut connection = db.connection()?;
            for sql in statements {
                let _ignored = (*connection).batch_execute(sql);
            }
        });
        Ok(())
    }

    /// Holds the raw connection for as long as `work` takes.
    pub async fn holding_the_connection(&self, work: impl FnOnce()) -> Outcome {
        dispatch!(self, db =>
            db.connection().await.map(|_guard| work())?,
            db.connection().map(|_guard| work())?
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
            diesel::sql_query(sql).get_result::<Value>(&mut db.connection()?)?.value
        ))
    }

    /// Closes an sqlx pool. An r2d2 pool closes when its last handle is dropped.
    pub async fn close_pool(&self) {
        dispatch!(self, _db => _db.pool().close().await, ());
    }
}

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
        // PgBouncer may not follow named statements.
        connection.set_prepared_statement_cache_size(CacheSize::Disabled);
        (settings.on_connect.iter()).try_for_each(|sql| connection.batch_execute(sql))
    });
    builder.open(url).unwrap()
}
