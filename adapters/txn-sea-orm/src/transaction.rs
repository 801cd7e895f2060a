//! The transaction object.

use std::future::poll_fn;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sea_orm::TransactionError::{self, Connection};
use sea_orm::{DbErr, TransactionSession};
use txn_core::{FromError, OpenTransaction, Status};

use crate::Db;
use crate::error::{self, wrap};

/// What `begin` gives, in place of a `DatabaseTransaction`: a transaction of its own, or a
/// savepoint if there was one already. Dropping it rolls back.
///
/// Only its own statements, and what it [enters](Self::enter), run in it. While a savepoint is
/// open, work beside it in the same transaction fails with [`Misuse`](txn_core::ErrorKind::Misuse), because
/// the savepoint's rollback would undo that too.
///
/// ```
/// use sea_orm::{ConnectionTrait, TransactionTrait};
///
/// # #[tokio::main] async fn main() -> Result<(), sea_orm::DbErr> {
/// let db = txn_sea_orm::Db::connect("sqlite::memory:").await?;
/// let transaction = db.begin().await?;
/// transaction.execute_unprepared("CREATE TABLE note (text TEXT)").await?;
/// transaction.commit().await?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "dropping it rolls back"]
pub struct DbTransaction {
    pub(crate) db: Db,
    pub(crate) open: OpenTransaction,
}

impl DbTransaction {
    /// Runs `body` as a scope that has joined this one, so that handles, raw sqlx calls, hooks and
    /// `#[transactional]` functions take part. An error dooms it.
    ///
    /// ```
    /// # use sea_orm::{ConnectionTrait, DbErr, TransactionTrait};
    /// # #[tokio::main] async fn main() -> Result<(), DbErr> {
    /// # let db = txn_sea_orm::Db::connect("sqlite::memory:").await?;
    /// let transaction = db.begin().await?;
    /// transaction.enter(db.execute_unprepared("CREATE TABLE draft (id INTEGER)")).await?;
    /// transaction.rollback().await?;
    /// assert!(db.execute_unprepared("DELETE FROM draft").await.is_err());
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn enter<T, E: FromError<M>, M>(
        &self,
        body: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<T, E>> {
        self.open.enter_async(body)
    }

    /// Commits the transaction, or keeps the savepoint's work. An error means that it did not, or
    /// says [`InDoubt`](txn_core::ErrorKind::InDoubt).
    pub async fn commit(self) -> Result<(), DbErr> {
        self.open.commit_async().await.map_err(wrap)
    }

    /// Rolls back. It fails only if part of the work was committed behind the transaction's back.
    pub async fn rollback(self) -> Result<(), DbErr> {
        let transaction = self.open.transaction();
        self.open.rollback_async().await;
        match transaction.status() {
            Status::InDoubt => Err(wrap(error::breached())),
            _ => Ok(()),
        }
    }

    /// Runs one poll inside. A statement thus casts no vote: as on the handle, the database says
    /// what its failure costs, and dropping it costs nothing.
    pub(crate) fn step<T>(&self, poll: impl FnOnce() -> T) -> Result<T, DbErr> {
        self.open.enter(|| Ok(poll()))
    }

    pub(crate) async fn statement<T>(
        &self,
        mut statement: BoxFuture<'_, Result<T, DbErr>>,
    ) -> Result<T, DbErr> {
        poll_fn(|cx| self.step(|| statement.poll_unpin(cx))?).await
    }

    /// [`enter`](Self::enter) for a body whose result is no vote.
    pub(crate) async fn inside<T>(&self, body: impl Future<Output = T>) -> Result<T, DbErr> {
        self.enter(body.map(Ok)).await
    }

    /// Commits or rolls back, as the callback that ran [`inside`](Self::inside) says.
    pub(crate) async fn conclude<T, E>(
        self,
        result: Result<Result<T, E>, DbErr>,
    ) -> Result<T, TransactionError<E>> {
        let failure = match result {
            Ok(Ok(value)) => return (self.commit().await.map(|()| value)).map_err(Connection),
            Ok(Err(own)) => TransactionError::Transaction(own),
            Err(refused) => Connection(refused),
        };
        let undone = self.rollback().await;
        Err(undone.map_or_else(Connection, |()| failure))
    }
}

#[async_trait::async_trait]
impl TransactionSession for DbTransaction {
    async fn commit(self) -> Result<(), DbErr> {
        DbTransaction::commit(self).await
    }

    async fn rollback(self) -> Result<(), DbErr> {
        DbTransaction::rollback(self).await
    }
}
