//! The driver's own connection.

use std::ops::{Deref, DerefMut};

use diesel::QueryResult;
use diesel_async::{AnsiTransactionManager, TransactionManager};
use txn_core::{Error, ErrorKind};
use txn_sql::Lease;

use crate::DbConnection;
use crate::driver::{DieselAsync, exclusive};
use crate::link::{Handle, Link};
use crate::pool::status;

/// A borrowed connection, from [`Db::raw_connection`](crate::Db::raw_connection), that derefs to
/// the driver's own. Its `transaction` call makes a savepoint.
///
/// It stays in the transaction it was taken in, or outside any, wherever it is used. After it is
/// dropped the transaction is checked, so an error ignored on it cannot become a partial commit.
pub struct RawConnection<C: DbConnection> {
    lease: Lease<DieselAsync<C>>,
    is_in_transaction: bool,
}

impl<C: DbConnection> RawConnection<C> {
    pub(crate) fn new(mut lease: Lease<DieselAsync<C>>) -> QueryResult<RawConnection<C>> {
        let link = exclusive::<C>(lease.connection_mut())?;
        link.touch()?;
        Ok(RawConnection {
            is_in_transaction: link.depth() > 0,
            lease,
        })
    }

    fn link(&mut self) -> &mut Link<C> {
        let link = self.lease.connection_mut().exclusive();
        link.unwrap_or_else(|| unreachable!("nothing else gets a handle to a lent connection"))
    }
}

impl<C: DbConnection> Drop for RawConnection<C> {
    fn drop(&mut self) {
        let is_in_transaction = self.is_in_transaction;
        let link = self.link();
        let has_savepoint = link.depth() > 1;
        // With nothing open, only a step of `transaction` that was dropped makes it broken.
        *status(link.raw_mut()) = Default::default();
        let is_mid_step = AnsiTransactionManager::is_broken_transaction_manager(link.raw_mut());
        // With that forgotten too, only a closed connection or a dropped MySQL query does.
        link.set_in_transaction(false);
        if link.raw_mut().is_broken() {
            link.condemn();
        }
        link.set_in_transaction(is_in_transaction);
        if has_savepoint || is_mid_step {
            self.lease.abort_scope(Error::new(
                ErrorKind::Misuse,
                "a Diesel transaction was left unfinished on the connection, as by a dropped future, and \
                 takes the guard's later queries with it; end it before the guard is dropped, or use a \
                 `nested` scope",
            ));
        }
    }
}

impl<C: DbConnection> Deref for RawConnection<C> {
    type Target = C;

    fn deref(&self) -> &C {
        self.lease.connection().raw()
    }
}

impl<C: DbConnection> DerefMut for RawConnection<C> {
    fn deref_mut(&mut self) -> &mut C {
        self.link().raw_mut()
    }
}

txn_core::__debug!(RawConnection<C: DbConnection>);
