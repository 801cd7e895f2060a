//! A pool of diesel-async connections as a [`Driver`].

use std::sync::OnceLock;
use std::time::Instant;

use diesel::QueryResult;
use diesel::result::Error;
use txn_core::ErrorKind;
use txn_sql::{Dialect, Driver, Row, SqlError, opaque};

use crate::link::{Handle, Link};
use crate::pool::Held;
use crate::{DbConnection, Pool, error};

pub(crate) struct DieselAsync<C: DbConnection> {
    pub pool: Pool<C>,
    location: String,
    name: Option<String>,
}

impl<C: DbConnection> DieselAsync<C> {
    pub fn new(pool: Pool<C>, url: &str) -> DieselAsync<C> {
        let (location, name) = opaque::address(C::DIALECT, url);
        DieselAsync {
            pool,
            location,
            name,
        }
    }
}

async fn attach<C: DbConnection>(held: Held<C>) -> QueryResult<C::Handle> {
    let mut link = Link::new(held);
    if link.depth() > 0 {
        return Err(error::misuse(
            "the pool gave a connection that is in a transaction, which a commit would end; use \
             `#[txn_core::test]` in place of `begin_test_transaction`",
        ));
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

    const BLOCKING: bool = false;
    const SCRIPTS_GIVE_ROWS: bool = false;

    fn dialect(&self) -> Dialect {
        C::DIALECT
    }

    fn location(&self) -> String {
        self.location.clone()
    }

    fn name(&self) -> Option<String> {
        self.name.clone()
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.pool.capacity())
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

    fn is_closed(&self) -> bool {
        self.pool.is_closed()
    }

    async fn connect_aside(&self) -> QueryResult<C::Handle> {
        attach(self.pool.connect_aside().await?).await
    }

    fn discard(&self, connection: C::Handle) {
        connection.condemn();
    }

    async fn run(&self, connection: &mut C::Handle, sql: &str) -> QueryResult<Vec<Row>> {
        if C::DIALECT.is_query(sql) {
            connection.check()?;
            return Box::pin(C::ask(connection, sql)).await;
        }
        connection.touch()?;
        C::run_script(connection, sql).await.map(|()| Vec::new())
    }

    fn describe(&self, error: &Error) -> SqlError {
        match error {
            Error::DatabaseError(_, details) => C::describe(&**details),
            _ => SqlError::client(error),
        }
    }

    fn wrap(error: txn_core::Error) -> Error {
        error::wrap(error)
    }

    fn advise(error: Error, kind: ErrorKind, advice: &'static str) -> Error {
        error::failed(kind, advice, error)
    }

    fn session_id(connection: &C::Handle) -> Option<&OnceLock<u64>> {
        connection.session_id.as_deref()
    }

    fn overlap(connection: &C::Handle) -> Option<C::Handle> {
        connection.duplicate()
    }

    async fn adopt_transaction(&self, connection: &mut C::Handle) -> QueryResult<()> {
        exclusive::<C>(connection).map(|link| link.set_in_transaction(true))
    }

    async fn forget_transaction(&self, connection: &mut C::Handle) -> QueryResult<()> {
        exclusive::<C>(connection).map(|link| link.set_in_transaction(false))
    }
}
