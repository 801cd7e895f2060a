//! The handle as a diesel-async connection. Each query becomes a statement that owns all it needs,
//! so that it can finish in the background.

use std::sync::Arc;

use diesel::connection::{
    CacheSize, DebugQuery, Instrumentation, InstrumentationEvent, StrQueryHelper,
    TransactionManagerStatus,
};
use diesel::query_builder::{AsQuery, QueryFragment, QueryId};
use diesel::{ConnectionError, ConnectionResult, QueryResult};
use diesel_async::{AsyncConnection, AsyncConnectionCore, SimpleAsyncConnection};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use txn_core::{Mode, Scope, Transaction, adapter};
use txn_sql::{Affinity, Caller, Database, Lease, Output};

use crate::driver::DieselAsync;
use crate::query::OwnedQuery;
use crate::rows::send_rows;
use crate::transaction::{self, Callback, Scopes};
use crate::{DbConnection, Rows, error};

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
    database: Database<DieselAsync<C>>,
    taken_in: Option<Transaction>,
    /// Only for Diesel to read.
    pub(crate) status: TransactionManagerStatus,
    affinity: Option<Affinity>,
    instrumentation: Option<Mutex<Box<dyn Instrumentation>>>,
    caches_statements: bool,
}

type Query<C> = OwnedQuery<<C as crate::backend::Particulars>::Binds>;

impl<C: DbConnection> ConnectionGuard<C> {
    pub(crate) fn new(
        database: Database<DieselAsync<C>>,
        taken_in: Option<Transaction>,
    ) -> ConnectionGuard<C> {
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
    fn left_behind(&self) -> Option<Transaction> {
        let has_no_scope =
            || adapter::current_scope().is_none() && Transaction::current().is_none();
        self.taken_in.clone().filter(|_| has_no_scope())
    }

    fn tell(&self, event: InstrumentationEvent<'_>) {
        if let Some(instrumentation) = &self.instrumentation {
            instrumentation.lock().on_connection_event(event);
        }
    }

    fn own(&self, query: &dyn QueryFragment<C::Backend>) -> QueryResult<Query<C>> {
        let mut owned = C::own(query)?;
        owned.may_be_cached &= self.caches_statements;
        if self.instrumentation.is_some() {
            C::show(query, &mut |it: &dyn DebugQuery| {
                self.tell(InstrumentationEvent::start_query(it));
            });
        }
        Ok(owned)
    }

    /// Runs what `start` makes, in the transaction that the statement belongs to.
    fn run<'a, T: Send, F: Future<Output = QueryResult<T>> + Send>(
        &'a self,
        sql: Arc<str>,
        start: impl FnOnce(Caller, &str) -> F + Send + 'a,
    ) -> impl Future<Output = QueryResult<T>> + Send {
        let made_in = Transaction::current().or_else(|| self.left_behind());
        async move {
            let caller = Caller::polling(made_in).with_affinity(self.affinity.clone());
            let result = start(caller, &sql).await;
            let (text, error) = (StrQueryHelper::new(&sql), result.as_ref().err());
            self.tell(InstrumentationEvent::finish_query(&text, error));
            result
        }
    }

    fn script(&self, sql: &str) -> impl Future<Output = QueryResult<()>> + Send + use<'_, C> {
        self.tell(InstrumentationEvent::start_query(&StrQueryHelper::new(sql)));
        let script = Arc::<str>::from(sql);
        let text = Arc::clone(&script);
        let send = |mut lease: Lease<DieselAsync<C>>, output: Output<_>| async move {
            let result = match lease.connection().touch() {
                Ok(()) => C::run_script(lease.connection_mut(), &script).await,
                Err(error) => Err(error),
            };
            output.put(lease.finish(result));
        };
        self.run(text, |caller, sql| {
            only(self.database.overlapping_statement(caller, sql, send))
        })
    }

    fn count(&self, query: &dyn QueryFragment<C::Backend>) -> BoxFuture<'_, QueryResult<usize>> {
        let query = match self.own(query) {
            Ok(query) => query,
            Err(error) => return Box::pin(async { Err(error) }),
        };
        let text = Arc::clone(&query.sql);
        let send = |mut lease: Lease<DieselAsync<C>>, output: Output<_>| async move {
            let result = match lease.connection().touch() {
                Ok(()) => C::count_rows(lease.connection_mut(), query).await,
                Err(error) => Err(error),
            };
            output.put(lease.finish(result));
        };
        Box::pin(self.run(text, |caller, sql| {
            only(self.database.overlapping_statement(caller, sql, send))
        }))
    }

    fn rows(&self, query: &dyn QueryFragment<C::Backend>) -> BoxFuture<'_, QueryResult<Rows<C>>> {
        let query = match self.own(query) {
            Ok(query) => query,
            Err(error) => return Box::pin(async { Err(error) }),
        };
        let text = Arc::clone(&query.sql);
        let send = |lease, output| send_rows(lease, query, output);
        Box::pin(self.run(text, |caller, sql| {
            Rows::of(self.database.overlapping_statement(caller, sql, send))
        }))
    }
}

/// The result of a statement that has just one.
async fn only<T: Send>(mut running: txn_sql::Running<QueryResult<T>>) -> QueryResult<T> {
    running.next().await.ok_or_else(error::cut_short)?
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
                self.rows(&source.as_query())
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

impl<C: DbConnection> AsyncConnection for ConnectionGuard<C> {
    type TransactionManager = Scopes;

    async fn establish(_: &str) -> ConnectionResult<Self> {
        let message = "a guard cannot be established; take one from `Db::connection`";
        Err(ConnectionError::BadConnection(message.to_owned()))
    }

    /// Runs `callback` as a `nested` scope, which begins a transaction if there is none.
    #[track_caller]
    fn transaction<'a, 'conn, R, E, F>(
        &'conn mut self,
        callback: F,
    ) -> impl Future<Output = Result<R, E>> + Send + 'conn
    where
        for<'r> F: Callback<&'r mut Self, Result<R, E>> + Send + 'a,
        E: From<diesel::result::Error> + Send + 'a,
        R: Send + 'a,
        'a: 'conn,
    {
        let (scope, made_in) = (Scope::new(Mode::Nested), Transaction::current());
        async move {
            let own = Transaction::of_future(made_in).or_else(|| self.left_behind());
            if own.is_some_and(|it| !it.is_current()) {
                return Err(error::misuse(
                    "this guard or call comes from a transaction that is not current here, so \
                     `transaction` could not be part of it; take the guard again, or give the task a \
                     dependent handle",
                ).into());
            }
            let body = async move {
                if let Some(affinity) = &self.affinity {
                    self.database.enlist_with(affinity).map_err(error::wrap)?;
                }
                callback(self).await
            };
            transaction::run(scope, body).await
        }
    }

    /// Always fails: the transaction would end with the guard.
    async fn begin_test_transaction(&mut self) -> QueryResult<()> {
        Err(error::misuse(
            "a test transaction would end with the guard; use `#[txn_core::test]`",
        ))
    }

    fn transaction_state(&mut self) -> &mut TransactionManagerStatus {
        &mut self.status
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        let nothing = || Mutex::new(Box::new(|_: InstrumentationEvent<'_>| {}) as _);
        &mut **self.instrumentation.get_or_insert_with(nothing).get_mut()
    }

    /// It hears the start and the end of this guard's queries.
    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        self.instrumentation = Some(Mutex::new(Box::new(instrumentation)));
    }

    /// It applies to this guard's queries.
    fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
        self.caches_statements = size != CacheSize::Disabled;
    }
}

impl<C: DbConnection> std::fmt::Debug for ConnectionGuard<C> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ConnectionGuard").finish_non_exhaustive()
    }
}
