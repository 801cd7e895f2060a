//! A txn-sqlx handle in SeaORM's terms, whatever its database.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use futures_util::future::{BoxFuture, TryFutureExt};
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use sea_orm::{
    DatabaseConnection, DatabaseConnectionType, DbBackend, DbErr, ExecResult, QueryResult,
    Statement, Values,
};
use sea_query_sqlx::SqlxValues;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Executor, IntoArguments};
use txn_core::ErrorKind;
use txn_core::two_phase::Recoverable;
use txn_sql::Handle;

use crate::Db;
use crate::error::{from_query, from_sqlx, refusal, through_sqlx};

pub(crate) type Rows<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

pub(crate) type Answer<'a, T> = BoxFuture<'a, Result<T, DbErr>>;

type Hook = Box<dyn Fn(Db) -> BoxFuture<'static, Result<(), DbErr>> + Send + Sync>;

/// Its statements are no `async fn`s, since each notes the transaction that it is made in.
pub(crate) trait Link: Any + Debug + Handle + Recoverable + Send + Sync {
    fn backend(&self) -> DbBackend;
    fn pool(&self) -> DatabaseConnection;
    fn strict(&self) -> Db;
    fn on_begin(&self, hook: Hook) -> Db;
    #[track_caller]
    fn sandboxed(&self) -> Db;
    fn unsandboxed(&self) -> Db;
    fn without_xa(&self) -> Db;
    fn with_stream_limit(&self, bytes: usize) -> Db;
    fn with_replica(&self, replica: &Db) -> Result<Db, DbErr>;
    fn decision_table_ddl(&self) -> &'static str;

    fn execute(&self, statement: Statement) -> Answer<'static, ExecResult>;
    fn execute_unprepared(&self, sql: &str) -> Answer<'static, ExecResult>;
    fn query_one(&self, statement: Statement) -> Answer<'static, Option<QueryResult>>;
    fn query_all(&self, statement: Statement) -> Answer<'static, Vec<QueryResult>>;
    fn stream(&self, statement: Statement) -> Rows<'_>;
}

fn query<DB: sqlx::Database>(statement: Statement) -> Query<'static, DB, SqlxValues>
where
    SqlxValues: IntoArguments<DB>,
{
    let values = statement.values.unwrap_or(Values(Vec::new()));
    // SeaORM's own connections trust a statement's text in the same way.
    sqlx::query_with(AssertSqlSafe(statement.sql), SqlxValues(values))
}

macro_rules! link {
    ($database:ident) => {
        impl From<txn_sqlx::Db<sqlx::$database>> for Db {
            fn from(handle: txn_sqlx::Db<sqlx::$database>) -> Db {
                Db(Arc::new(handle))
            }
        }

        impl Link for txn_sqlx::Db<sqlx::$database> {
            fn backend(&self) -> DbBackend {
                DbBackend::$database
            }

            fn pool(&self) -> DatabaseConnection {
                Self::pool(self).clone().into()
            }

            fn strict(&self) -> Db {
                Self::strict(self).into()
            }

            fn on_begin(&self, hook: Hook) -> Db {
                Self::on_begin(self, move |db| hook(db.into()).map_err(through_sqlx)).into()
            }

            fn sandboxed(&self) -> Db {
                Self::sandboxed(self).into()
            }

            fn unsandboxed(&self) -> Db {
                Self::unsandboxed(self).into()
            }

            fn without_xa(&self) -> Db {
                Self::without_xa(self).into()
            }

            fn with_stream_limit(&self, bytes: usize) -> Db {
                Self::with_stream_limit(self, bytes).into()
            }

            fn with_replica(&self, replica: &Db) -> Result<Db, DbErr> {
                let replica = replica.sqlx::<sqlx::$database>()?;
                Ok(Self::with_replica(self, replica).into())
            }

            fn decision_table_ddl(&self) -> &'static str {
                Self::decision_table_ddl()
            }

            fn execute(&self, statement: Statement) -> Answer<'static, ExecResult> {
                let result = Executor::execute(self, query(statement));
                Box::pin(result.map_ok(Into::into).map_err(from_sqlx))
            }

            fn execute_unprepared(&self, sql: &str) -> Answer<'static, ExecResult> {
                let result = Executor::execute(self, AssertSqlSafe(sql.to_owned()));
                Box::pin(result.map_ok(Into::into).map_err(from_sqlx))
            }

            fn query_one(&self, statement: Statement) -> Answer<'static, Option<QueryResult>> {
                let row = Executor::fetch_optional(self, query(statement));
                Box::pin(row.map_ok(|it| it.map(Into::into)).map_err(from_query))
            }

            fn query_all(&self, statement: Statement) -> Answer<'static, Vec<QueryResult>> {
                let rows = Executor::fetch_all(self, query(statement)).map_err(from_query);
                Box::pin(rows.map_ok(|it| it.into_iter().map(Into::into).collect()))
            }

            fn stream(&self, statement: Statement) -> Rows<'_> {
                let rows = query(statement).fetch(self);
                rows.map_ok(Into::into).map_err(from_query).boxed()
            }
        }
    };
}

#[cfg(feature = "postgres")]
link!(Postgres);
#[cfg(feature = "mysql")]
link!(MySql);
#[cfg(feature = "sqlite")]
link!(Sqlite);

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
            other => Err(refusal(
                ErrorKind::Unsupported,
                format!(
                    "a `{other:?}` connection cannot take part in transactions; connect to a real \
                     database, with txn-sea-orm's feature `postgres`, `mysql` or `sqlite` for it"
                ),
            )),
        }
    }
}
