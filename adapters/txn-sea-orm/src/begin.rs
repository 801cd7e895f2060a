//! SeaORM's ways to begin a transaction, as `nested` scopes.

use std::fmt::{Debug, Display};

use futures_util::future::BoxFuture;
use sea_orm::{
    AccessMode, ConnectionTrait, DbBackend, DbErr, IsolationLevel, SqliteTransactionMode,
    TransactionError, TransactionOptions, TransactionTrait,
};
use txn_core::{Isolation, Mode, Scope, Transaction};

use crate::error::{self, wrap};
use crate::{Db, DbTransaction};

type Opening<'a> = BoxFuture<'a, Result<DbTransaction, DbErr>>;

impl Db {
    fn open(&self, options: TransactionOptions) -> Opening<'_> {
        let made_in = Transaction::current();
        Box::pin(async move {
            Transaction::check_future(made_in).map_err(wrap)?;
            let locks_at_once = self.locks_at_once(options.sqlite_transaction_mode)?;
            let transaction = DbTransaction {
                open: scope_for(options)?.open_async().map_err(wrap)?,
                db: self.clone(),
            };
            if locks_at_once {
                // A writer's first statement begins `IMMEDIATE`.
                transaction.execute_unprepared("SELECT 1").await?;
            }
            Ok(transaction)
        })
    }

    fn locks_at_once(&self, mode: Option<SqliteTransactionMode>) -> Result<bool, DbErr> {
        match mode.filter(|_| self.get_database_backend() == DbBackend::Sqlite) {
            None | Some(SqliteTransactionMode::Deferred) => Ok(false),
            Some(SqliteTransactionMode::Immediate) => Ok(true),
            Some(SqliteTransactionMode::Exclusive) => Err(wrap(error::exclusive())),
        }
    }
}

impl DbTransaction {
    fn open(&self, options: TransactionOptions) -> Opening<'_> {
        Box::pin(async move { self.inside(async { self.db.open(options).await }).await? })
    }
}

fn scope_for(options: TransactionOptions) -> Result<Scope, DbErr> {
    let mut scope = Scope::new(Mode::Nested);
    if let Some(level) = options.isolation_level {
        scope = scope.isolation(match level {
            IsolationLevel::ReadUncommitted => Isolation::ReadUncommitted,
            IsolationLevel::ReadCommitted => Isolation::ReadCommitted,
            IsolationLevel::RepeatableRead => Isolation::RepeatableRead,
            IsolationLevel::Serializable => Isolation::Serializable,
        });
    }
    let Some(access) = options.access_mode else {
        return Ok(scope);
    };
    let read_only = access == AccessMode::ReadOnly;
    match Transaction::current() {
        Some(outer) if outer.is_read_only() != read_only => {
            Err(wrap(error::other_access(access, outer.root())))
        }
        _ if read_only => Ok(scope.read_only()),
        _ => Ok(scope),
    }
}

// None is an `async fn`, so that each sees the transaction that its future is made in.
macro_rules! impl_transaction_trait {
    ($($type:ty),+) => {$(
        impl TransactionTrait for $type {
            type Transaction = DbTransaction;

            fn begin<'s: 'f, 'f>(&'s self) -> Opening<'f> {
                self.open(TransactionOptions::default())
            }

            fn begin_with_config<'s: 'f, 'f>(
                &'s self,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Opening<'f> {
                self.open(TransactionOptions {
                    isolation_level,
                    access_mode,
                    sqlite_transaction_mode: None,
                })
            }

            fn begin_with_options<'s: 'f, 'f>(&'s self, options: TransactionOptions) -> Opening<'f> {
                self.open(options)
            }

            fn transaction<'s: 'f, 'f, F, T, E>(
                &'s self,
                callback: F,
            ) -> BoxFuture<'f, Result<T, TransactionError<E>>>
            where
                F: for<'c> FnOnce(&'c DbTransaction) -> BoxFuture<'c, Result<T, E>> + Send + 'f,
                T: Send + 'f,
                E: Display + Debug + Send + 'f,
            {
                self.transaction_with_config(callback, None, None)
            }

            fn transaction_with_config<'s: 'f, 'f, F, T, E>(
                &'s self,
                callback: F,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> BoxFuture<'f, Result<T, TransactionError<E>>>
            where
                F: for<'c> FnOnce(&'c DbTransaction) -> BoxFuture<'c, Result<T, E>> + Send + 'f,
                T: Send + 'f,
                E: Display + Debug + Send + 'f,
            {
                let opening = self.begin_with_config(isolation_level, access_mode);
                Box::pin(async move {
                    let transaction = opening.await?;
                    let result = transaction.inside(async { callback(&transaction).await }).await;
                    transaction.conclude(result).await
                })
            }
        }

        impl $type {
            /// `TransactionTrait::transaction` for an async closure.
            pub fn transaction_async<T, E: Display + Debug>(
                &self,
                callback: impl AsyncFnOnce(&DbTransaction) -> Result<T, E>,
            ) -> impl Future<Output = Result<T, TransactionError<E>>> {
                self.transaction_with_config_async(callback, None, None)
            }

            /// `TransactionTrait::transaction_with_config` for an async closure.
            pub fn transaction_with_config_async<T, E: Display + Debug>(
                &self,
                callback: impl AsyncFnOnce(&DbTransaction) -> Result<T, E>,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> impl Future<Output = Result<T, TransactionError<E>>> {
                let opening = self.begin_with_config(isolation_level, access_mode);
                async move {
                    let transaction = opening.await?;
                    let result = transaction.inside(async { callback(&transaction).await }).await;
                    transaction.conclude(result).await
                }
            }
        }
    )+};
}

impl_transaction_trait!(Db, DbTransaction);
