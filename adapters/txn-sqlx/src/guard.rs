//! The raw connection.

use std::ops::{Deref, DerefMut};

use txn_sql::Lease;

use crate::Backend;
use crate::driver::Sqlx;

/// A borrowed sqlx connection, from [`Db::connection`](crate::Db::connection). Its `begin` makes a savepoint.
///
/// It stays in the transaction it was taken in, or outside any, wherever it is used. After it is
/// dropped the transaction is checked, so an error ignored on it cannot become a partial commit.
pub struct ConnectionGuard<DB: Backend>(pub(crate) Lease<Sqlx<DB>>);

impl<DB: Backend> Deref for ConnectionGuard<DB> {
    type Target = DB::Connection;

    fn deref(&self) -> &DB::Connection {
        &self.0.connection().connection
    }
}

impl<DB: Backend> DerefMut for ConnectionGuard<DB> {
    fn deref_mut(&mut self) -> &mut DB::Connection {
        &mut self.0.connection_mut().connection
    }
}

txn_core::__debug!(ConnectionGuard<DB: Backend>);
