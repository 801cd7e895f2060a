//! diesel-async's own `transaction` call, as a `nested` scope.

use diesel::QueryResult;
use diesel::connection::TransactionManagerStatus;
use diesel::result::Error as DieselError;
use diesel_async::TransactionManager;
use futures_util::FutureExt;
use txn_core::{Error, Scope, Transaction};

use crate::link::status_of;
use crate::{ConnectionGuard, DbConnection, error};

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

/// Runs the future of a `transaction` callback as a scope, so that other guards and transactional
/// functions take part, and dropping it rolls back.
pub(crate) async fn run<R, E: From<DieselError>>(
    scope: Scope,
    callback: impl Future<Output = Result<R, E>>,
) -> Result<R, E> {
    let body = scope.run_async(callback.map(|result| result.map_err(Failure::Callback)));
    body.await.map_err(|failure| match failure {
        Failure::Callback(own) => own,
        Failure::Scope(ours) => error::wrap(ours).into(),
    })
}
