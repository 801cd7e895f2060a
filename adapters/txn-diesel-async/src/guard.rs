//! The handle as a diesel-async connection. Each query becomes a statement that owns all it needs,
//! so that it can finish in the background.

use std::sync::Arc;

use diesel::QueryResult;
use diesel::connection::{
    Instrumentation, InstrumentationEvent, StrQueryHelper, TransactionManagerStatus,
};
use diesel::query_builder::{AsQuery, QueryFragment, QueryId};
use diesel_async::{AsyncConnectionCore, SimpleAsyncConnection};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use txn_core::{Transaction, adapter};
use txn_sql::{Affinity, Database, Statement};

use crate::driver::DieselAsync;
use crate::query::OwnedQuery;
use crate::{DbConnection, Rows};

/// A diesel-async connection, from [`Db::connection`](crate::Db::connection), that runs each query
/// in the current transaction. Its `transaction` call is a `nested` scope.
///
/// In a transaction it holds nothing between queries, so any number of guards may exist at once.
/// One that was taken outside a transaction keeps the connection of its first query until it is
/// dropped.
///
/// diesel-async would not make a scope of `transaction` on a wrapper, so that does not build:
///
/// ```compile_fail,E0080
/// use diesel_async::{AsyncConnection, AsyncPgConnection};
///
/// # txn_core::adapter::block_on(async {
/// let db = txn_diesel_async::Db::<AsyncPgConnection>::connect("postgres://localhost/shop").await?;
/// let mut wrapper = Box::new(db.connection().await?);
/// wrapper.transaction(async |_| diesel::QueryResult::Ok(())).await
/// # }).unwrap();
/// ```
pub struct ConnectionGuard<C: DbConnection> {
    pub(crate) database: Database<DieselAsync<C>>,
    taken_in: Option<Transaction>,
    /// Only for Diesel to read.
    pub(crate) status: TransactionManagerStatus,
    pub(crate) affinity: Option<Affinity>,
    pub(crate) instrumentation: Option<Mutex<Box<dyn Instrumentation>>>,
    pub(crate) caches_statements: bool,
}

impl<C: DbConnection> ConnectionGuard<C> {
    pub(crate) fn new(database: Database<DieselAsync<C>>, made_in: Option<Transaction>) -> Self {
        let taken_in = Transaction::of_future(made_in);
        ConnectionGuard {
            database,
            affinity: taken_in.is_none().then(Affinity::default),
            taken_in,
            status: TransactionManagerStatus::default(),
            instrumentation: None,
            caches_statements: true,
        }
    }

    /// The transaction that it was taken in, if the calling code has left every scope with it.
    pub(crate) fn left_behind(&self) -> Option<Transaction> {
        let has_no_scope =
            || adapter::current_scope().is_none() && Transaction::current().is_none();
        self.taken_in.clone().filter(|_| has_no_scope())
    }

    fn tell(&self, event: InstrumentationEvent<'_>) {
        if let Some(instrumentation) = &self.instrumentation {
            instrumentation.lock().on_connection_event(event);
        }
    }

    /// Has `send` run the statement, in the transaction that it belongs to.
    fn run<'a, T: Send, F: Future<Output = QueryResult<T>> + Send>(
        &'a self,
        sql: Arc<str>,
        send: impl FnOnce(Statement<DieselAsync<C>>) -> F + Send + 'a,
    ) -> BoxFuture<'a, QueryResult<T>> {
        let made_in = Transaction::current().or_else(|| self.left_behind());
        Box::pin(async move {
            let statement = self.database.statement(made_in, &sql).overlapping();
            let result = send(statement.with_affinity(self.affinity.clone())).await;
            let (text, error) = (StrQueryHelper::new(&sql), result.as_ref().err());
            self.tell(InstrumentationEvent::finish_query(&text, error));
            result
        })
    }

    /// [`run`](Self::run) for a query, which first comes to own its text and its values.
    fn query<'a, T: Send + 'a, F: Future<Output = QueryResult<T>> + Send>(
        &'a self,
        query: &dyn QueryFragment<C::Backend>,
        send: impl FnOnce(Statement<DieselAsync<C>>, OwnedQuery<C::Binds>) -> F + Send + 'a,
    ) -> BoxFuture<'a, QueryResult<T>> {
        let mut owned = match C::own(query) {
            Ok(owned) => owned,
            Err(error) => return Box::pin(async { Err(error) }),
        };
        owned.may_be_cached &= self.caches_statements;
        if self.instrumentation.is_some() {
            let shown = diesel::debug_query::<C::Backend, _>(&query);
            self.tell(InstrumentationEvent::start_query(&shown));
        }
        self.run(Arc::clone(&owned.sql), |statement| send(statement, owned))
    }

    fn script(&self, sql: &str) -> BoxFuture<'_, QueryResult<()>> {
        self.tell(InstrumentationEvent::start_query(&StrQueryHelper::new(sql)));
        let sql = Arc::<str>::from(sql);
        self.run(Arc::clone(&sql), |statement| {
            statement.run(|it| {
                Box::pin(async move { C::run_script(it.touch().map(|()| it)?, &sql).await })
            })
        })
    }

    fn count(&self, query: &dyn QueryFragment<C::Backend>) -> BoxFuture<'_, QueryResult<usize>> {
        self.query(query, |statement, query| {
            statement.run(|it| {
                Box::pin(async move { C::count_rows(it.touch().map(|()| it)?, query).await })
            })
        })
    }
}

/// A shared reference is a connection too, so that queries on one guard can be joined.
macro_rules! impl_queries {
    ($type:ty, $borrow:lifetime $(, $guard:lifetime)?) => {
        impl<$($guard,)? C: DbConnection> SimpleAsyncConnection for $type {
            fn batch_execute(&mut self, sql: &str) -> impl Future<Output = QueryResult<()>> + Send {
                self.script(sql)
            }
        }

        impl<$($guard,)? C: DbConnection> AsyncConnectionCore for $type {
            type ExecuteFuture<'conn, 'query> = BoxFuture<$borrow, QueryResult<usize>>;
            type LoadFuture<'conn, 'query> = BoxFuture<$borrow, QueryResult<Rows<C>>>;
            type Stream<'conn, 'query> = Rows<C>;
            type Row<'conn, 'query> = C::OwnedRow;
            type Backend = C::Backend;

            fn load<'conn, 'query, T>(&'conn mut self, source: T) -> Self::LoadFuture<'conn, 'query>
            where
                T: AsQuery + 'query,
                T::Query: QueryFragment<C::Backend> + QueryId + 'query,
            {
                self.query(&source.as_query(), Rows::of)
            }

            fn execute_returning_count<'conn, 'query, T>(
                &'conn mut self,
                source: T,
            ) -> Self::ExecuteFuture<'conn, 'query>
            where
                T: QueryFragment<C::Backend> + QueryId + 'query,
            {
                self.count(&source)
            }
        }
    };
}

impl_queries!(ConnectionGuard<C>, 'conn);
impl_queries!(&'guard ConnectionGuard<C>, 'guard, 'guard);

txn_core::__debug!(ConnectionGuard<C: DbConnection>);
