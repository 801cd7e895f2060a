//! The raw connection.

use std::ops::{Deref, DerefMut};

use futures_util::future::BoxFuture;
use sqlx::{Acquire, Result, Transaction};
use txn_core::{Error, ErrorKind};
use txn_sql::Lease;

use crate::driver::Sqlx;
use crate::{Backend, Db, error};

/// A borrowed sqlx connection, from [`Db::connection`]. Its `begin` makes a savepoint.
///
/// It stays in the transaction it was taken in, or outside any, wherever it is used. After it is
/// dropped the transaction is checked, so an error ignored on it cannot become a partial commit.
pub struct ConnectionGuard<DB: Backend>(pub(crate) Lease<Sqlx<DB>>);

impl<DB: Backend> Deref for ConnectionGuard<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        self.0.connection().raw()
    }
}

impl<DB: Backend> DerefMut for ConnectionGuard<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        self.0.connection_mut().raw_mut()
    }
}

impl<DB: Backend> std::fmt::Debug for ConnectionGuard<DB> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ConnectionGuard").finish_non_exhaustive()
    }
}

/// For migrations and other code that is generic over where its connection comes from.
impl<'c, DB: Backend> Acquire<'c> for &Db<DB> {
    type Database = DB;
    type Connection = ConnectionGuard<DB>;

    fn acquire(self) -> BoxFuture<'c, Result<ConnectionGuard<DB>>> {
        Box::pin(self.connection())
    }

    /// An sqlx `Transaction` cannot own a guard, so this works only where the pool would do.
    fn begin(self) -> BoxFuture<'c, Result<Transaction<'c, DB>>> {
        let db = self.clone();
        Box::pin(async move {
            if db.0.is_bypassable() {
                return db.pool().begin().await;
            }
            let message = "`begin` on the handle would take another connection; use a `nested` \
                           scope, or call `begin` on the guard from `db.connection()`";
            Err(error::wrap(Error::new(ErrorKind::Misuse, message)))
        })
    }
}
