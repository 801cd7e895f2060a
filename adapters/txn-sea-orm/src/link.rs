//! A txn-sqlx handle in SeaORM's terms, whatever its database.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use futures_util::future::{BoxFuture, TryFutureExt};
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use sea_orm::{DatabaseConnection, DbBackend, DbErr, ExecResult, QueryResult, Statement, Values};
use sea_query_sqlx::SqlxValues;
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, Executor, IntoArguments};
use txn_core::two_phase::Recoverable;
use txn_sql::{Handle, Setting};

use crate::error::{from_query, from_sqlx, through_sqlx};

pub(crate) type Rows<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

pub(crate) type Answer<'a, T> = BoxFuture<'a, Result<T, DbErr>>;

type Hook = Box<dyn Fn(Arc<dyn Link>) -> BoxFuture<'static, Result<(), DbErr>> + Send + Sync>;

/// Its statements are no `async fn`s, since each notes the transaction that it is made in.
pub(crate) trait Link: Any + Debug + Handle + Recoverable + Send + Sync {
    fn backend(&self) -> DbBackend;
    fn pool(&self) -> DatabaseConnection;
    #[track_caller]
    fn with(&self, setting: Setting) -> Arc<dyn Link>;
    fn on_begin(&self, hook: Hook) -> Arc<dyn Link>;
    /// Gives the name of its kind of database if `replica` is of another.
    fn with_replica(&self, replica: &dyn Any) -> Result<Arc<dyn Link>, &'static str>;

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
        impl Link for txn_sqlx::Db<sqlx::$database> {
            fn backend(&self) -> DbBackend {
                DbBackend::$database
            }

            fn pool(&self) -> DatabaseConnection {
                Self::pool(self).clone().into()
            }

            fn with(&self, setting: Setting) -> Arc<dyn Link> {
                Arc::new(Self::with(self, setting))
            }

            fn on_begin(&self, hook: Hook) -> Arc<dyn Link> {
                Arc::new(Self::on_begin(self, move |db| {
                    hook(Arc::new(db)).map_err(through_sqlx)
                }))
            }

            fn with_replica(&self, replica: &dyn Any) -> Result<Arc<dyn Link>, &'static str> {
                let replica =
                    (replica.downcast_ref()).ok_or(<sqlx::$database as sqlx::Database>::NAME)?;
                Ok(Arc::new(Self::with_replica(self, replica)))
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
