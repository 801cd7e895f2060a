//! One site, opened with the worker's driver.

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, MySql, Pool, Postgres, Sqlite, query};
use txn_core::BoxError;
use txn_core::two_phase::CoordinatorBuilder;
#[cfg(feature = "diesel-servers")]
use txn_diesel::diesel::{MysqlConnection, PgConnection, RunQueryDsl, sql_query};
use txn_sqlx::Db;

use crate::{Driver, Engine, Site};

pub(super) enum Handle {
    Postgres(Db<Postgres>),
    MariaDb(Db<MySql>),
    SqlxSqlite(Db<Sqlite>),
    Rusqlite(txn_rusqlite::Db),
    #[cfg(feature = "diesel-servers")]
    DieselPostgres(txn_diesel::Db<PgConnection>),
    #[cfg(feature = "diesel-servers")]
    DieselMariaDb(txn_diesel::Db<MysqlConnection>),
}

impl Handle {
    pub fn open(driver: Driver, site: &Site) -> Result<Handle, BoxError> {
        let address = &site.address;
        Ok(match (driver, site.engine) {
            (Driver::Sqlx, Engine::Postgres) => {
                Handle::Postgres(Db::new(Pool::connect_lazy(address)?))
            }
            (Driver::Sqlx, Engine::MariaDb) => {
                Handle::MariaDb(Db::new(Pool::connect_lazy(address)?))
            }
            (Driver::Sqlx, Engine::SqlxSqlite) => {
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
        match self {
            Handle::Postgres(db) => builder.resource(name, db),
            Handle::MariaDb(db) => builder.resource(name, db),
            Handle::SqlxSqlite(db) => builder.resource(name, db),
            Handle::Rusqlite(db) => builder.resource(name, db),
            #[cfg(feature = "diesel-servers")]
            Handle::DieselPostgres(db) => builder.resource(name, db),
            #[cfg(feature = "diesel-servers")]
            Handle::DieselMariaDb(db) => builder.resource(name, db),
        }
    }

    pub async fn run(&self, sql: &str) -> Result<(), BoxError> {
        let sql_text = || AssertSqlSafe(sql);
        match self {
            Handle::Postgres(db) => _ = query(sql_text()).persistent(false).execute(db).await?,
            Handle::MariaDb(db) => _ = query(sql_text()).persistent(false).execute(db).await?,
            Handle::SqlxSqlite(db) => _ = query(sql_text()).persistent(false).execute(db).await?,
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
            _ => unreachable!("sqlx cannot block"),
        }
        Ok(())
    }
}
