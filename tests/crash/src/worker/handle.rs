//! One site, opened with the worker's driver.

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, MySql, Pool, Postgres, Sqlite, query};
use txn_core::BoxError;
use txn_core::two_phase::CoordinatorBuilder;
#[cfg(feature = "diesel-servers")]
use txn_diesel::diesel::{MysqlConnection, PgConnection, RunQueryDsl, sql_query};
use txn_diesel_async::diesel;
use txn_diesel_async::diesel_async::methods::ExecuteDsl;
use txn_diesel_async::diesel_async::{AsyncMysqlConnection, AsyncPgConnection};
use txn_once::Keys;
use txn_sqlx::Db;
use txn_tokio_postgres::tokio_postgres::NoTls;

use crate::{Driver, Engine, Site};

pub(super) enum Handle {
    Postgres(Db<Postgres>),
    MariaDb(Db<MySql>),
    SqlxSqlite(Db<Sqlite>),
    Rusqlite(txn_rusqlite::Db),
    TokioPostgres(txn_tokio_postgres::Db),
    DieselAsyncPostgres(txn_diesel_async::Db<AsyncPgConnection>),
    DieselAsyncMariaDb(txn_diesel_async::Db<AsyncMysqlConnection>),
    #[cfg(feature = "diesel-servers")]
    DieselPostgres(txn_diesel::Db<PgConnection>),
    #[cfg(feature = "diesel-servers")]
    DieselMariaDb(txn_diesel::Db<MysqlConnection>),
}

macro_rules! with_any {
    ($handle:expr, $db:ident => $work:expr) => {
        match $handle {
            Handle::Postgres($db) => $work,
            Handle::MariaDb($db) => $work,
            Handle::SqlxSqlite($db) => $work,
            Handle::Rusqlite($db) => $work,
            Handle::TokioPostgres($db) => $work,
            Handle::DieselAsyncPostgres($db) => $work,
            Handle::DieselAsyncMariaDb($db) => $work,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselPostgres($db) => $work,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselMariaDb($db) => $work,
        }
    };
}

/// A statement that changes one row.
pub(super) struct Write {
    /// With a `?` for each value.
    pub sql: String,
    pub values: Vec<i64>,
    pub may_defer: bool,
}

impl Write {
    pub fn text(&self) -> String {
        self.filled(self.values.iter().map(i64::to_string))
    }

    fn filled(&self, values: impl Iterator<Item = String>) -> String {
        values.fold(self.sql.clone(), |sql, it| sql.replacen('?', &it, 1))
    }
}

impl Handle {
    pub async fn open(driver: Driver, site: &Site) -> Result<Handle, BoxError> {
        let address = &site.address;
        Ok(match (driver, site.engine) {
            (Driver::Sqlx, Engine::Postgres) => {
                Handle::Postgres(Db::new(Pool::connect_lazy(address)?))
            }
            (Driver::TokioPostgres, Engine::Postgres) => {
                Handle::TokioPostgres(txn_tokio_postgres::Db::connect(address, NoTls).await?)
            }
            (Driver::DieselAsync, Engine::Postgres) => {
                Handle::DieselAsyncPostgres(txn_diesel_async::Db::connect(address).await?)
            }
            (Driver::DieselAsync, Engine::MariaDb) => {
                // It would otherwise go around the proxy, to the server's socket.
                let server = address.split('?').next().unwrap_or_default();
                let url = format!("{server}?prefer_socket=false");
                Handle::DieselAsyncMariaDb(txn_diesel_async::Db::connect(&url).await?)
            }
            (Driver::Sqlx | Driver::TokioPostgres, Engine::MariaDb) => {
                Handle::MariaDb(Db::new(Pool::connect_lazy(address)?))
            }
            (_, Engine::SqlxSqlite) if driver.is_async() => {
                let options = SqliteConnectOptions::new().filename(address);
                Handle::SqlxSqlite(Db::new(Pool::connect_lazy_with(options)))
            }
            #[cfg(feature = "diesel-servers")]
            (Driver::Diesel, Engine::Postgres) => {
                Handle::DieselPostgres(txn_diesel::Db::open(address)?)
            }
            #[cfg(feature = "diesel-servers")]
            (Driver::Diesel, Engine::MariaDb) => {
                Handle::DieselMariaDb(txn_diesel::Db::open(address)?)
            }
            _ => Handle::Rusqlite(txn_rusqlite::Db::open(address)?),
        })
    }

    pub fn register(&self, name: &str, builder: CoordinatorBuilder) -> CoordinatorBuilder {
        with_any!(self, db => builder.resource(name, db))
    }

    pub fn keys(&self, name: &str) -> Keys {
        with_any!(self, db => Keys::new(name, db))
    }

    /// A deferred write has bound values, so that it is prepared once and the commit rides behind it.
    pub async fn write(&self, write: &Write) -> Result<(), BoxError> {
        match self {
            Handle::TokioPostgres(db) if write.may_defer => {
                let sql = write.filled((1..=write.values.len()).map(|at| format!("${at}::int8")));
                let values = Vec::from_iter(write.values.iter().map(|it| it as _));
                Ok(db.defer(&sql, &values).expect_rows(1).await?)
            }
            _ => self.run(&write.text()).await,
        }
    }

    async fn run(&self, sql: &str) -> Result<(), BoxError> {
        let sql_text = || AssertSqlSafe(sql);
        match self {
            Handle::Postgres(db) => _ = query(sql_text()).persistent(false).execute(db).await?,
            Handle::MariaDb(db) => _ = query(sql_text()).persistent(false).execute(db).await?,
            Handle::SqlxSqlite(db) => _ = query(sql_text()).persistent(false).execute(db).await?,
            Handle::TokioPostgres(db) => _ = db.execute(sql, &[]).await?,
            Handle::DieselAsyncPostgres(db) => {
                _ = ExecuteDsl::execute(diesel::sql_query(sql), &mut db.connection().await?).await?
            }
            Handle::DieselAsyncMariaDb(db) => {
                _ = ExecuteDsl::execute(diesel::sql_query(sql), &mut db.connection().await?).await?
            }
            _ => self.run_blocking(sql)?,
        }
        Ok(())
    }

    pub fn run_blocking(&self, sql: &str) -> Result<(), BoxError> {
        match self {
            Handle::Rusqlite(db) => db.connection()?.execute_batch(sql)?,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselPostgres(db) => _ = sql_query(sql).execute(&mut db.connection()?)?,
            #[cfg(feature = "diesel-servers")]
            Handle::DieselMariaDb(db) => _ = sql_query(sql).execute(&mut db.connection()?)?,
            _ => unreachable!("an async driver cannot block"),
        }
        Ok(())
    }
}
