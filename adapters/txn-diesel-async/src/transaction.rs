//! diesel-async's own ways to begin a transaction, as `nested` scopes.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;

use diesel::QueryResult;
use diesel::connection::TransactionManagerStatus;
use diesel::result::Error as DieselError;
use diesel_async::TransactionManager;
use futures_util::FutureExt;
use txn_core::{Error, ErrorKind, Mode, OpenTransaction, Scope, Status, Transaction, adapter};

use crate::link::status_at_depth;
use crate::{ConnectionGuard, DbConnection, error};

/// The guard's transaction manager.
pub struct Scopes;

/// Which transaction a guard's statements belong to.
pub struct Nesting {
    pub(crate) taken_in: Option<Transaction>,
    /// What `begin_transaction` has opened, outermost first.
    open: Vec<Opened>,
    /// Only for Diesel to read.
    status: TransactionManagerStatus,
}

struct Opened {
    own: Arc<OpenTransaction>,
    /// The scope that it is a savepoint of.
    outer: Option<Transaction>,
}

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

impl Nesting {
    pub(crate) fn new(taken_in: Option<Transaction>) -> Nesting {
        Nesting {
            taken_in,
            open: Vec::new(),
            status: TransactionManagerStatus::default(),
        }
    }

    /// Polls a statement inside what is open. It casts no vote: the database says what its failure
    /// costs.
    pub(crate) fn step<T>(
        &self,
        mut statement: Pin<&mut impl Future<Output = QueryResult<T>>>,
    ) -> impl Future<Output = QueryResult<T>> {
        poll_fn(move |cx| match self.open.last() {
            Some(it) => it.own.enter(|| QueryResult::Ok(statement.poll_unpin(cx)))?,
            None => statement.poll_unpin(cx),
        })
    }

    /// What a new scope must be opened inside, if not the calling code's own.
    pub(crate) fn innermost(&self) -> QueryResult<Option<Arc<OpenTransaction>>> {
        let has_no_scope =
            || adapter::current_scope().is_none() && Transaction::current().is_none();
        if self.open.is_empty() && self.taken_in.is_some() && has_no_scope() {
            return Err(error::misuse(
                "this guard was taken in a transaction that is not current here, so `transaction` \
                 could not be part of it; take the guard again, or give the task a dependent handle",
            ));
        }
        Ok(self.open.last().map(|it| Arc::clone(&it.own)))
    }

    fn pop(&mut self) -> QueryResult<OpenTransaction> {
        let innermost = self.open.pop().ok_or(DieselError::NotInTransaction)?;
        Arc::into_inner(innermost.own).ok_or_else(|| {
            error::misuse("a `transaction` call cannot end a transaction that was begun around it")
        })
    }
}

/// The guard's later statements went into the savepoint, so undoing only that would lose work
/// that has reported success.
impl Drop for Nesting {
    fn drop(&mut self) {
        while let Some(Opened { own, outer }) = self.open.pop() {
            drop(own);
            match outer {
                Some(outer) => outer.abort_scope(error::unfinished_transaction()),
                None => adapter::report(&error::unfinished_transaction()),
            }
        }
    }
}

async fn inside<T>(
    open: Option<&OpenTransaction>,
    body: Pin<&mut impl Future<Output = T>>,
) -> QueryResult<T> {
    match open {
        Some(open) => open.enter_async(body.map(Ok)).await,
        None => Ok(body.await),
    }
}

impl<C: DbConnection> TransactionManager<ConnectionGuard<C>> for Scopes {
    type TransactionStateData = Nesting;

    async fn begin_transaction(guard: &mut ConnectionGuard<C>) -> QueryResult<()> {
        let begin = async {
            let outer = Transaction::current();
            let own = Arc::new(Scope::new(Mode::Nested).open_async()?);
            Ok(Opened { own, outer })
        };
        let innermost = guard.nesting.innermost()?;
        let opened = inside(innermost.as_deref(), std::pin::pin!(begin)).await?;
        guard.nesting.open.push(opened.map_err(error::wrap)?);
        Ok(())
    }

    async fn commit_transaction(guard: &mut ConnectionGuard<C>) -> QueryResult<()> {
        guard
            .nesting
            .pop()?
            .commit_async()
            .await
            .map_err(error::wrap)
    }

    async fn rollback_transaction(guard: &mut ConnectionGuard<C>) -> QueryResult<()> {
        let open = guard.nesting.pop()?;
        let transaction = open.transaction();
        open.rollback_async().await;
        if transaction.status() != Status::InDoubt {
            return Ok(());
        }
        let message = "a script or a procedure ended the transaction, so part of it may have been \
                       committed; check the data";
        Err(error::wrap(Error::new(ErrorKind::InDoubt, message)))
    }

    fn transaction_manager_status_mut(
        guard: &mut ConnectionGuard<C>,
    ) -> &mut TransactionManagerStatus {
        let nesting = &mut guard.nesting;
        let depth = nesting.open.len() + usize::from(Transaction::current().is_some());
        nesting.status = status_at_depth(depth);
        &mut nesting.status
    }
}

/// Runs the future of a `transaction` callback as a scope, so that other guards and transactional
/// functions take part, and dropping it rolls back.
pub(crate) async fn run<R, E: From<DieselError>>(
    scope: Scope,
    innermost: Option<Arc<OpenTransaction>>,
    callback: impl Future<Output = Result<R, E>>,
) -> Result<R, E> {
    let body = scope.run_async(callback.map(|result| result.map_err(Failure::Callback)));
    let result = inside(innermost.as_deref(), std::pin::pin!(body)).await?;
    result.map_err(|failure| match failure {
        Failure::Callback(own) => own,
        Failure::Scope(ours) => error::wrap(ours).into(),
    })
}
