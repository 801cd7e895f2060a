//! A pool of diesel-async connections as a [`Driver`].

use std::sync::Arc;
use std::time::Instant;

use diesel::QueryResult;
use diesel::result::Error;
use txn_diesel::__private as error;
use txn_sql::{About, Driver, Monitor, Query, Row, SqlError};

use crate::link::{Handle, Link};
use crate::pool::Held;
use crate::{DbConnection, Pool};

pub(crate) struct DieselAsync<C: DbConnection> {
    pub pool: Pool<C>,
    pub about: About,
}

async fn attach<C: DbConnection>(held: Held<C>) -> QueryResult<C::Handle> {
    let mut link = Link::new(held);
    if link.depth() > 0 {
        return Err(error::already_in_transaction());
    }
    C::attach(&mut link).await.inspect_err(|_| link.condemn())?;
    Ok(link.into())
}

/// For a loan and the end of a transaction, which wait until no statement is running.
pub(crate) fn exclusive<C: DbConnection>(handle: &mut C::Handle) -> QueryResult<&mut Link<C>> {
    (handle.exclusive()).ok_or_else(|| error::misuse("a statement is still using the connection"))
}

impl<C: DbConnection> Driver for DieselAsync<C> {
    type Connection = C::Handle;
    type Error = Error;

    const SCRIPTS_GIVE_ROWS: bool = false;

    fn about(&self) -> About {
        self.about.clone()
    }

    fn capacity(&self) -> usize {
        self.pool.capacity()
    }

    async fn acquire(&self, _deadline: Option<Instant>) -> QueryResult<C::Handle> {
        let mut tries = 0;
        loop {
            // Boxed, because it holds the whole of connecting.
            match attach(Box::pin(self.pool.take()).await?).await {
                // It died in the pool.
                Err(Error::DatabaseError(..)) if tries < self.pool.capacity() => tries += 1,
                result => return result,
            }
        }
    }

    async fn connect_aside(&self) -> QueryResult<C::Handle> {
        attach(self.pool.connect_aside().await?).await
    }

    fn discard(connection: C::Handle) {
        connection.condemn();
    }

    async fn run(connection: &mut C::Handle, sql: &str) -> QueryResult<Vec<Row>> {
        if C::DIALECT.is_query(sql) {
            connection.check()?;
            return Box::pin(C::ask(connection, sql)).await;
        }
        connection.touch()?;
        C::run_script(connection, sql).await.map(|()| Vec::new())
    }

    async fn query(
        &self,
        connection: &mut C::Handle,
        query: &Query,
        _: impl FnOnce(),
    ) -> QueryResult<Vec<Row>> {
        connection.touch()?;
        C::query(connection, query).await
    }

    fn describe(error: &Error) -> SqlError {
        match error {
            Error::DatabaseError(_, details) => C::describe(&**details),
            _ => SqlError::client(error),
        }
    }

    fn wrap(error: txn_core::Error) -> Error {
        error::wrap(error)
    }

    fn monitor(connection: &C::Handle) -> Option<&Arc<Monitor>> {
        connection.monitor.as_ref()
    }

    fn duplicate(connection: &C::Handle) -> Option<C::Handle> {
        connection.duplicate()
    }

    async fn set_in_transaction(connection: &mut C::Handle, is_in_one: bool) -> QueryResult<()> {
        exclusive::<C>(connection).map(|link| link.set_in_transaction(is_in_one))
    }
}
