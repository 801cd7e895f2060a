//! The guard as a whole connection, whose `transaction` call is a `nested` scope.

use diesel::connection::{
    CacheSize, Instrumentation, InstrumentationEvent, TransactionManagerStatus,
};
use diesel::result::Error as DieselError;
use diesel::{ConnectionError, ConnectionResult, QueryResult};
use diesel_async::{AsyncConnection, TransactionManager};
use parking_lot::Mutex;
use txn_core::{Error, Mode, Scope, Transaction};
use txn_diesel::__private::{self as error, status_of};

use crate::{ConnectionGuard, DbConnection};

/// The guard's transaction manager. It begins nothing, since it is given no body to make a scope of.
pub struct Scopes;

/// What diesel-async asks of a `transaction` callback, through a trait that it does not export.
pub trait Callback<A, R>: FnOnce(A) -> Self::Future {
    type Future: Future<Output = R> + Send;
}

impl<A, R, F: FnOnce(A) -> T, T: Future<Output = R> + Send> Callback<A, R> for F {
    type Future = T;
}

/// Keeps the callback's error apart from the scope's.
enum Failure<E> {
    Callback(E),
    Scope(Error),
}

impl<E> From<Error> for Failure<E> {
    fn from(error: Error) -> Failure<E> {
        Failure::Scope(error)
    }
}

impl<C: DbConnection> TransactionManager<ConnectionGuard<C>> for Scopes {
    type TransactionStateData = TransactionManagerStatus;

    async fn begin_transaction(_: &mut ConnectionGuard<C>) -> QueryResult<()> {
        // It depends on `C`, so that it fails only the programs that get here.
        const {
            assert!(
                size_of::<C>() == 0,
                "`begin_transaction` on txn's guard, and `transaction` on a wrapper such as `Box<ConnectionGuard>`, \
                 would leave other guards and the outbox outside the transaction; call `transaction` on the guard \
                 itself, as in `(*wrapper).transaction(..)`, or use `Db::raw_connection`"
            );
        }
        Err(DieselError::BrokenTransactionManager)
    }

    async fn commit_transaction(_: &mut ConnectionGuard<C>) -> QueryResult<()> {
        Err(DieselError::NotInTransaction)
    }

    async fn rollback_transaction(_: &mut ConnectionGuard<C>) -> QueryResult<()> {
        Err(DieselError::NotInTransaction)
    }

    fn transaction_manager_status_mut(
        guard: &mut ConnectionGuard<C>,
    ) -> &mut TransactionManagerStatus {
        guard.status = status_of(Transaction::current().is_some());
        &mut guard.status
    }
}

impl<C: DbConnection> AsyncConnection for ConnectionGuard<C> {
    type TransactionManager = Scopes;

    async fn establish(_: &str) -> ConnectionResult<Self> {
        let message = "a guard cannot be established; take one from `Db::connection`";
        Err(ConnectionError::BadConnection(message.to_owned()))
    }

    /// Runs `callback` as a `nested` scope, which begins a transaction if there is none. Other guards
    /// and transactional functions take part, and dropping it rolls back.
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
                    self.database.enlist_with(affinity)?;
                }
                callback(self).await.map_err(Failure::Callback)
            };
            let result = scope.run_async(body).await;
            result.map_err(|failure| match failure {
                Failure::Callback(own) => own,
                Failure::Scope(ours) => error::wrap(ours).into(),
            })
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
