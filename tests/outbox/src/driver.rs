//! Any adapter's handle, chosen at run time.

use std::str::FromStr;
use std::sync::Arc;

use diesel_async::{AsyncMysqlConnection, AsyncPgConnection};
use sqlx::pool::PoolOptions;
use txn_core::Error;
use txn_core::two_phase::Recoverable;
use txn_sql::{AnyDatabase, Dialect, Handle};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Sqlx,
    SeaOrm,
    Diesel,
    Rusqlite,
    TokioPostgres,
    DieselAsync,
}

impl Driver {
    const ALL: [Driver; 6] = [
        Driver::Sqlx,
        Driver::SeaOrm,
        Driver::Diesel,
        Driver::Rusqlite,
        Driver::TokioPostgres,
        Driver::DieselAsync,
    ];

    pub fn all_for(dialect: Dialect) -> Vec<Driver> {
        let is_file = dialect == Dialect::Sqlite;
        let serves = |it: &Driver| match it {
            Driver::Sqlx | Driver::SeaOrm => true,
            Driver::Diesel => is_file || cfg!(feature = "diesel-servers"),
            Driver::Rusqlite => is_file,
            Driver::TokioPostgres => dialect == Dialect::Postgres,
            Driver::DieselAsync => !is_file,
        };
        Driver::ALL.into_iter().filter(serves).collect()
    }

    pub async fn open(self, url: &str, pool_size: u32) -> Db {
        // Only sqlx knows this parameter of a proxy's URL.
        let url = match self {
            Driver::Sqlx | Driver::SeaOrm => url,
            _ => url.split_once("?ssl-mode").map_or(url, |it| it.0),
        };
        let path = url.trim_start_matches("sqlite:");
        match (self, dialect_of(url)) {
            (Driver::Sqlx, Dialect::Postgres) => Db::new(sqlx::<sqlx::Postgres>(url, pool_size)),
            (Driver::Sqlx, Dialect::MySql) => Db::new(sqlx::<sqlx::MySql>(url, pool_size)),
            (Driver::Sqlx, _) => Db::new(sqlx::<sqlx::Sqlite>(url, pool_size)),
            (Driver::SeaOrm, _) => Db::new(txn_sea_orm::Db::connect(url).await.unwrap()),
            #[cfg(feature = "diesel-servers")]
            (Driver::Diesel, Dialect::Postgres) => diesel::<diesel::PgConnection>(url, pool_size),
            #[cfg(feature = "diesel-servers")]
            (Driver::Diesel, Dialect::MySql) => diesel::<diesel::MysqlConnection>(url, pool_size),
            (Driver::Diesel, Dialect::Sqlite) => {
                diesel::<diesel::SqliteConnection>(path, pool_size)
            }
            (Driver::Rusqlite, Dialect::Sqlite) => Db::new(txn_rusqlite::Db::open(path).unwrap()),
            (Driver::TokioPostgres, Dialect::Postgres) => Db::new(
                txn_tokio_postgres::Db::connect(url, tokio_postgres::NoTls)
                    .await
                    .unwrap(),
            ),
            (Driver::DieselAsync, Dialect::Postgres) => Db::new(
                txn_diesel_async::Db::<AsyncPgConnection>::connect(url)
                    .await
                    .unwrap(),
            ),
            (Driver::DieselAsync, Dialect::MySql) => Db::new(
                txn_diesel_async::Db::<AsyncMysqlConnection>::connect(url)
                    .await
                    .unwrap(),
            ),
            (_, dialect) => panic!("{self:?} does not serve {dialect:?}"),
        }
    }
}

impl FromStr for Driver {
    type Err = String;

    fn from_str(name: &str) -> Result<Driver, String> {
        let found = Driver::ALL.into_iter().find(|it| format!("{it:?}") == name);
        found.ok_or_else(|| format!("`{name}` is none of {:?}", Driver::ALL))
    }
}

pub(crate) fn dialect_of(url: &str) -> Dialect {
    match url.split(':').next() {
        Some("postgres") => Dialect::Postgres,
        Some("mysql") => Dialect::MySql,
        _ => Dialect::Sqlite,
    }
}

fn sqlx<DB: txn_sqlx::Backend>(url: &str, size: u32) -> txn_sqlx::Db<DB> {
    txn_sqlx::Db::new((PoolOptions::new().max_connections(size).connect_lazy(url)).unwrap())
}

fn diesel<C: txn_diesel::DbConnection>(url: &str, size: u32) -> Db {
    Db::new((txn_diesel::Db::<C>::builder().pool_size(size).open(url)).unwrap())
}

#[derive(Clone)]
pub struct Db {
    any: AnyDatabase,
    pub recoverable: Arc<dyn Recoverable + Send + Sync>,
}

impl Db {
    pub fn new(handle: impl Handle + Recoverable + Send + Sync + 'static) -> Db {
        Db {
            any: handle.any_database(),
            recoverable: Arc::new(handle),
        }
    }

    pub async fn run(&self, sql: impl Into<String>) -> Result<(), Error> {
        self.any.run(sql.into()).await.map(drop)
    }

    pub async fn rows(&self, sql: &str) -> Result<Vec<Vec<i64>>, Error> {
        let numbers = |row: Vec<String>| row.iter().map(|it| it.parse().unwrap()).collect();
        Ok((self.any.run(sql.into()).await?.into_iter().map(numbers)).collect())
    }

    pub async fn numbers(&self, sql: &str) -> Vec<i64> {
        self.rows(sql).await.unwrap().concat()
    }
}

impl Handle for Db {
    fn any_database(&self) -> AnyDatabase {
        self.any.clone()
    }
}
