//! The borrowed connection, as a Diesel connection of its own.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use diesel::connection::{
    AnsiTransactionManager, CacheSize, Connection, ConnectionSealed, Instrumentation,
    LoadConnection, SimpleConnection,
};
use diesel::expression::QueryMetadata;
use diesel::migration::MigrationConnection;
use diesel::query_builder::{Query, QueryFragment, QueryId};
use diesel::query_dsl::UpdateAndFetchResults;
use diesel::{ConnectionError, ConnectionResult, QueryResult};
use txn_core::{Error, ErrorKind};
use txn_sql::{Lease, Monitor};

use crate::backend::sql_of;
use crate::driver::Diesel;
use crate::watcher::Watcher;
use crate::{DbConnection, error};

/// A borrowed connection, from [`Db::connection`](crate::Db::connection). Queries take it as they
/// take any Diesel connection, and its `transaction` makes a savepoint.
///
/// It serves only the transaction it was taken in: anywhere else its statements are refused.
/// It derefs to the raw connection, where nothing can be refused, so that the same mistakes doom
/// the transaction instead.
///
/// ```
/// use diesel::{prelude::*, sql_query};
///
/// #[txn_core::transactional]
/// fn try_a_step(db: &txn_diesel::Db<SqliteConnection>) -> QueryResult<bool> {
///     let step = db.connection()?.transaction(|it| sql_query("DELETE FROM missing").execute(it));
///     Ok(step.is_ok())
/// }
///
/// assert!(!try_a_step(&txn_diesel::Db::open(":memory:")?)?);
/// # QueryResult::Ok(())
/// ```
pub struct ConnectionGuard<C: DbConnection> {
    lease: Lease<Diesel<C>>,
    is_in_transaction: bool,
}

impl<C: DbConnection> ConnectionGuard<C> {
    pub(crate) fn new(mut lease: Lease<Diesel<C>>) -> ConnectionGuard<C> {
        ConnectionGuard {
            is_in_transaction: lease.connection_mut().depth() > 0,
            lease,
        }
    }

    fn send<T>(
        &mut self,
        sql: &str,
        statement: impl FnOnce(&mut C) -> QueryResult<T>,
    ) -> QueryResult<T> {
        self.lease.admit(sql)?;
        statement(self).map_err(|error| self.lease.connection().monitor.amend::<Diesel<C>>(error))
    }
}

impl<C: DbConnection> Drop for ConnectionGuard<C> {
    fn drop(&mut self) {
        if Watcher::of::<C>(self).is_none() {
            (self.lease).lose_sight("its instrumentation was replaced; set that on the guard");
        }
        if !self.is_in_transaction {
            return;
        }
        if self.lease.connection_mut().depth() > 1 {
            self.lease.abort_scope(Error::new(
                ErrorKind::Misuse,
                "a Diesel transaction was left unfinished on the connection, as by a caught panic; \
                 end it before the guard is dropped, or use a `nested` scope",
            ));
        }
        // Diesel's notes on a failure must not stop the rollback, or reach the next borrower.
        self.lease.connection_mut().set_in_transaction(true);
    }
}

impl<C: DbConnection> Deref for ConnectionGuard<C> {
    type Target = C;

    fn deref(&self) -> &C {
        &self.lease.connection().raw
    }
}

impl<C: DbConnection> DerefMut for ConnectionGuard<C> {
    fn deref_mut(&mut self) -> &mut C {
        &mut self.lease.connection_mut().raw
    }
}

impl<C: DbConnection> SimpleConnection for ConnectionGuard<C> {
    fn batch_execute(&mut self, sql: &str) -> QueryResult<()> {
        self.send(sql, |raw| raw.batch_execute(sql))
    }
}

impl<C: DbConnection> ConnectionSealed for ConnectionGuard<C> {}

impl<C: DbConnection> Connection for ConnectionGuard<C> {
    type Backend = C::Backend;
    // It sends its statements through the guard, and counts them on the raw connection.
    type TransactionManager = AnsiTransactionManager;

    fn establish(_: &str) -> ConnectionResult<Self> {
        let message = "a guard cannot be established; take one from `Db::connection`";
        Err(ConnectionError::BadConnection(message.to_owned()))
    }

    /// Always fails: the transaction would end with the guard.
    fn begin_test_transaction(&mut self) -> QueryResult<()> {
        Err(error::misuse(
            "a test transaction would end with the guard; use `#[txn_core::test]`",
        ))
    }

    fn execute_returning_count<T>(&mut self, source: &T) -> QueryResult<usize>
    where
        T: QueryFragment<C::Backend> + QueryId,
    {
        let sql = sql_of::<C>(source);
        self.send(&sql, |raw| raw.execute_returning_count(source))
    }

    fn transaction_state(&mut self) -> &mut AnsiTransactionManager {
        C::transaction_state(self)
    }

    fn instrumentation(&mut self) -> &mut dyn Instrumentation {
        C::instrumentation(self)
    }

    fn set_instrumentation(&mut self, instrumentation: impl Instrumentation) {
        match Watcher::of::<C>(self) {
            Some(watcher) => watcher.next = Some(Box::new(instrumentation)),
            None => C::set_instrumentation(self, instrumentation),
        }
    }

    fn set_prepared_statement_cache_size(&mut self, size: CacheSize) {
        C::set_prepared_statement_cache_size(self, size);
    }
}

impl<B, C: DbConnection + LoadConnection<B>> LoadConnection<B> for ConnectionGuard<C> {
    type Cursor<'conn, 'query> = Cursor<<C as LoadConnection<B>>::Cursor<'conn, 'query>, C>;
    type Row<'conn, 'query> = <C as LoadConnection<B>>::Row<'conn, 'query>;

    fn load<'conn, 'query, T>(
        &'conn mut self,
        source: T,
    ) -> QueryResult<Self::Cursor<'conn, 'query>>
    where
        T: Query + QueryFragment<Self::Backend> + QueryId + 'query,
        Self::Backend: QueryMetadata<T::SqlType>,
    {
        self.lease.admit(&sql_of::<C>(&source))?;
        let monitor = Arc::clone(&self.lease.connection().monitor);
        match <C as LoadConnection<B>>::load(self, source) {
            Ok(rows) => Ok(Cursor {
                rows,
                monitor,
                connection: PhantomData,
            }),
            Err(error) => Err(monitor.amend::<Diesel<C>>(error)),
        }
    }
}

/// The rows of a query on a [`ConnectionGuard`]. Diesel's query methods use it for you.
pub struct Cursor<I, C> {
    rows: I,
    monitor: Arc<Monitor>,
    connection: PhantomData<C>,
}

impl<I: Iterator<Item = QueryResult<R>>, R, C: DbConnection> Iterator for Cursor<I, C> {
    type Item = QueryResult<R>;

    fn next(&mut self) -> Option<QueryResult<R>> {
        let row = self.rows.next()?;
        Some(row.map_err(|error| self.monitor.amend::<Diesel<C>>(error)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rows.size_hint()
    }
}

impl<C: DbConnection + MigrationConnection> MigrationConnection for ConnectionGuard<C> {
    fn setup(&mut self) -> QueryResult<usize> {
        self.send("", C::setup)
    }

    fn read_search_path(&mut self) -> QueryResult<Option<String>> {
        self.send("", C::read_search_path)
    }

    fn set_search_path(&mut self, search_path: &str) -> QueryResult<()> {
        self.send("", |raw| raw.set_search_path(search_path))
    }
}

impl<Changes, Output, C> UpdateAndFetchResults<Changes, Output> for ConnectionGuard<C>
where
    C: DbConnection + UpdateAndFetchResults<Changes, Output>,
{
    fn update_and_fetch(&mut self, changeset: Changes) -> QueryResult<Output> {
        self.send("", |raw| raw.update_and_fetch(changeset))
    }
}

txn_core::__debug!(ConnectionGuard<C: DbConnection>);

txn_core::__debug!(Cursor<I, C>);
