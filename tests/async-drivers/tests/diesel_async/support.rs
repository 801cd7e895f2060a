//! The driver's connections and pools behind one trait, and a database with one table.

use std::time::Duration;

use diesel::sql_types::BigInt;
use diesel::{QueryResult, QueryableByName, sql_query};
use diesel_async::pooled_connection::{AsyncDieselConnectionManager, ManagerConfig, bb8, deadpool};
use diesel_async::{
    AsyncConnectionCore, AsyncMariadbConnection, AsyncMysqlConnection, AsyncPgConnection,
    RunQueryDsl, SimpleAsyncConnection,
};
use futures_util::future::BoxFuture;
use txn_conformance::Sql;
use txn_core::ErrorKind;
use txn_diesel_async::{ConnectionGuard, Db, DbConnection, Pool, Rows, transaction_error};
use txn_test_servers::Kind;

use crate::fixtures::{OnServer, Plain};

diesel::table! { item { id -> BigInt, name -> Nullable<Text> } }

#[derive(Clone, Copy, Debug)]
pub enum PoolKind {
    Deadpool,
    Bb8,
}

#[derive(QueryableByName)]
struct Integer {
    #[diesel(sql_type = BigInt)]
    n: i64,
}

pub trait Tested: DbConnection {
    const KIND: Kind;

    /// A test server's URL as the driver takes it.
    fn url(url: &str) -> String;

    fn pool(kind: PoolKind, url: &str, size: u32, config: ManagerConfig<Self>) -> Pool<Self>;

    /// Runs a query whose only column is `n`.
    fn integers<'a>(
        connection: &'a mut impl AsyncConnectionCore<Backend = Self::Backend>,
        sql: &'a str,
    ) -> BoxFuture<'a, QueryResult<Vec<i64>>>;

    fn stream<'a>(
        guard: &'a mut ConnectionGuard<Self>,
        sql: &'a str,
    ) -> BoxFuture<'a, QueryResult<Rows<Self>>>;
}

macro_rules! tested {
    ($connection:ty, $kind:ident, $url:expr) => {
        impl Tested for $connection {
            const KIND: Kind = Kind::$kind;

            fn url(url: &str) -> String {
                $url(url)
            }

            fn pool(
                kind: PoolKind,
                url: &str,
                size: u32,
                config: ManagerConfig<Self>,
            ) -> Pool<Self> {
                let manager = AsyncDieselConnectionManager::new_with_config(url, config);
                match kind {
                    PoolKind::Deadpool => {
                        let builder = deadpool::Pool::builder(manager).max_size(size as usize);
                        builder.build().unwrap().into()
                    }
                    PoolKind::Bb8 => {
                        let builder = bb8::Pool::builder().max_size(size);
                        let builder = builder.connection_timeout(Duration::from_secs(10));
                        builder.build_unchecked(manager).into()
                    }
                }
            }

            fn integers<'a>(
                connection: &'a mut impl AsyncConnectionCore<Backend = Self::Backend>,
                sql: &'a str,
            ) -> BoxFuture<'a, QueryResult<Vec<i64>>> {
                Box::pin(async move {
                    let rows = sql_query(sql).load::<Integer>(connection).await?;
                    Ok(rows.iter().map(|it| it.n).collect())
                })
            }

            fn stream<'a>(
                guard: &'a mut ConnectionGuard<Self>,
                sql: &'a str,
            ) -> BoxFuture<'a, QueryResult<Rows<Self>>> {
                AsyncConnectionCore::load(guard, sql_query(sql))
            }
        }
    };
}

tested!(AsyncPgConnection, Postgres, str::to_owned);
tested!(AsyncMysqlConnection, MySql, mysql_url);
tested!(AsyncMariadbConnection, MySql, |url| mysql_url(url)
    .replacen("mysql", "mariadb", 1));

/// Left to itself, the driver would go around a proxy to the server's socket.
fn mysql_url(url: &str) -> String {
    let (address, _) = url.split_once('?').unwrap_or((url, ""));
    format!("{address}?prefer_socket=false")
}

/// A database with the empty table `item`.
pub struct Shop<C: Tested> {
    pub db: Db<C>,
    pub outsider: Plain<C>,
    pub server: OnServer,
}

impl<C: Tested> Shop<C> {
    /// Its pool has one connection, so that work which needs a second fails the test.
    pub async fn open() -> Shop<C> {
        let server = OnServer::create(C::KIND).await;
        let outsider = Plain::connect(server.direct_url()).await;
        let table = "CREATE TABLE item (id BIGINT PRIMARY KEY, name TEXT)";
        outsider.run(table).await.unwrap();
        Shop {
            db: handle(PoolKind::Bb8, server.direct_url()),
            outsider,
            server,
        }
    }

    /// As a second connection sees them.
    pub async fn ids(&self) -> Vec<i64> {
        let ids = self
            .outsider
            .integers("SELECT id AS n FROM item ORDER BY id");
        ids.await.unwrap()
    }

    #[track_caller]
    pub fn close_with(self, ids: &[i64]) -> impl Future<Output = ()> {
        let test = std::panic::Location::caller();
        async move {
            assert_eq!(self.ids().await, ids, "at {test}");
            self.server.destroy().await;
        }
    }
}

/// On a pool of one.
pub fn handle<C: Tested>(kind: PoolKind, url: &str) -> Db<C> {
    let url = C::url(url);
    Db::new(C::pool(kind, &url, 1, ManagerConfig::default()), &url)
}

pub async fn insert(connection: &mut impl SimpleAsyncConnection, id: i64) -> QueryResult<()> {
    let sql = format!("INSERT INTO item (id) VALUES ({id})");
    connection.batch_execute(&sql).await
}

#[track_caller]
pub fn kind_of<T: std::fmt::Debug>(result: QueryResult<T>) -> ErrorKind {
    let error = result.unwrap_err();
    let ours = transaction_error(&error).unwrap_or_else(|| panic!("not txn's: {error:?}"));
    ours.kind()
}

/// Runs `body` as the root of a transaction.
pub async fn required<T>(body: impl Future<Output = QueryResult<T>>) -> QueryResult<T> {
    txn_core::Scope::default().run_async(body).await
}

/// Declares the tests for each connection type that they name, on which they are generic.
macro_rules! on_both_servers {
    ($($test:ident),+ $(,)?) => {
        $crate::support::on_both_servers!(postgres, AsyncPgConnection: $($test)+);
        $crate::support::on_both_servers!(mariadb, AsyncMariadbConnection: $($test)+);
    };
    ($module:ident, $connection:ident: $($test:ident)+) => {
        mod $module {$(
            #[tokio::test]
            #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
            async fn $test() {
                super::$test::<diesel_async::$connection>().await;
            }
        )+}
    };
}

pub(crate) use on_both_servers;
