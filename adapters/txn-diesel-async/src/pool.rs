//! The pools that diesel-async works with, as one type.

use std::time::Duration;

use deadpool::managed::{self, Hook, HookError, Manager, Object, PoolError};
use diesel::QueryResult;
use diesel::backend::{Backend, DieselReserveSpecialization};
use diesel::connection::TransactionManagerStatus;
use diesel_async::pooled_connection::{self, PoolableConnection};
use diesel_async::{AnsiTransactionManager, TransactionManager};
use txn_core::{BoxError, ErrorKind};
use txn_diesel::__private as error;

const OWN_SIZE: usize = 10;
const OWN_WAIT_LIMIT: Duration = Duration::from_secs(30);
/// In the adapter's own pools, a connection that was last taken this long ago is tested first.
const STALE_AFTER: Duration = Duration::from_secs(30);

/// A backend whose queries can be built and printed.
pub trait Printable:
    Backend<QueryBuilder: Default> + DieselReserveSpecialization + Default
{
}

impl<B: Backend<QueryBuilder: Default> + DieselReserveSpecialization + Default> Printable for B {}

/// A connection with diesel-async's manager. Naming that here spares every caller the bounds that
/// make it one.
pub trait Poolable:
    PoolableConnection<TransactionManager = AnsiTransactionManager, Backend: Printable> + 'static
{
    type Manager: Manager<Type = Self, Error = pooled_connection::PoolError> + 'static;
    #[cfg(feature = "bb8")]
    type Bb8Manager: bb8::ManageConnection<Connection = Self, Error = pooled_connection::PoolError>;

    fn manager_without_tests(url: &str) -> Self::Manager;
}

/// The pool behind a [`Db`](crate::Db). Either kind converts into it.
#[non_exhaustive]
#[derive_where::derive_where(Clone)]
pub enum Pool<C: Poolable> {
    /// A `diesel_async::pooled_connection::deadpool::Pool<C>`.
    Deadpool(managed::Pool<C::Manager>),
    /// A `diesel_async::pooled_connection::bb8::Pool<C>`.
    #[cfg(feature = "bb8")]
    Bb8(bb8::Pool<C::Bb8Manager>),
}

/// A connection, which goes back to its pool when it is dropped.
pub(crate) enum Held<C: Poolable> {
    Deadpool(Object<C::Manager>),
    #[cfg(feature = "bb8")]
    Bb8(bb8::PooledConnection<'static, C::Bb8Manager>),
    Aside(C),
}

impl<C: Poolable> Pool<C> {
    /// A pool that does not test a busy connection, since `BEGIN` does.
    pub(crate) fn build(url: &str) -> QueryResult<Pool<C>> {
        let test_if_stale = Hook::async_fn(|connection: &mut C, metrics| {
            Box::pin(async move {
                if metrics.last_used() < STALE_AFTER {
                    return Ok(());
                }
                let tested = connection.batch_execute("SELECT 1").await;
                tested.map_err(|error| HookError::Backend(error.into()))
            })
        });
        let builder = managed::Pool::builder(C::manager_without_tests(url))
            .max_size(OWN_SIZE)
            .runtime(deadpool::Runtime::Tokio1)
            .wait_timeout(Some(OWN_WAIT_LIMIT))
            .create_timeout(Some(OWN_WAIT_LIMIT))
            .recycle_timeout(Some(OWN_WAIT_LIMIT))
            .pre_recycle(test_if_stale);
        builder.build().map(Pool::Deadpool).map_err(no_connection)
    }

    /// Text that a pool shares with its clones, and with no other live pool.
    pub(crate) fn identity(&self) -> String {
        match self {
            Pool::Deadpool(pool) => format!("{:p}", pool.manager()),
            // It prints the address of what its clones share.
            #[cfg(feature = "bb8")]
            Pool::Bb8(pool) => format!("{pool:?}"),
        }
    }

    /// deadpool has none once it is closed.
    pub(crate) fn capacity(&self) -> usize {
        match self {
            Pool::Deadpool(pool) => pool.status().max_size,
            #[cfg(feature = "bb8")]
            Pool::Bb8(pool) => pool.config().max_size as usize,
        }
    }

    pub(crate) async fn take(&self) -> QueryResult<Held<C>> {
        match self {
            Pool::Deadpool(pool) => match pool.get().await {
                Ok(connection) => Ok(Held::Deadpool(connection)),
                Err(PoolError::Backend(cause)) => Err(no_connection(cause)),
                Err(cause) => Err(no_connection(cause)),
            },
            #[cfg(feature = "bb8")]
            Pool::Bb8(pool) => pool.get_owned().await.map(Held::Bb8).map_err(no_connection),
        }
    }

    /// Has the pool's manager open a connection that the pool does not count.
    pub(crate) async fn connect_aside(&self) -> QueryResult<Held<C>> {
        let connected = match self {
            Pool::Deadpool(pool) => pool.manager().create().await,
            #[cfg(feature = "bb8")]
            Pool::Bb8(pool) => pool.dedicated_connection().await,
        };
        connected.map(Held::Aside).map_err(no_connection)
    }
}

/// Each layer of a pool's error repeats the text of the next, so only the text is kept.
fn no_connection(cause: impl std::fmt::Display) -> diesel::result::Error {
    let cause = BoxError::from(cause.to_string());
    let message = "could not get a connection; check the URL, that the database is up, and that \
                   the pool is large enough";
    error::failed(ErrorKind::Resource, message, cause)
}

impl<C: Poolable> Held<C> {
    pub fn raw(&self) -> &C {
        match self {
            Held::Deadpool(connection) => connection,
            #[cfg(feature = "bb8")]
            Held::Bb8(connection) => connection,
            Held::Aside(connection) => connection,
        }
    }

    pub fn raw_mut(&mut self) -> &mut C {
        match self {
            Held::Deadpool(connection) => connection,
            #[cfg(feature = "bb8")]
            Held::Bb8(connection) => connection,
            Held::Aside(connection) => connection,
        }
    }

    pub fn close(self) {
        match self {
            // deadpool would keep a broken one open, with its locks, until it is next asked for.
            Held::Deadpool(connection) => drop(Object::take(connection)),
            #[cfg(feature = "bb8")]
            Held::Bb8(mut connection) => status(&mut *connection).set_in_error(),
            Held::Aside(_) => {}
        }
    }
}

impl<C: Poolable<Manager = M>, M: Manager<Type = C>> From<managed::Pool<M>> for Pool<C> {
    fn from(pool: managed::Pool<M>) -> Pool<C> {
        Pool::Deadpool(pool)
    }
}

#[cfg(feature = "bb8")]
impl<C, M> From<bb8::Pool<M>> for Pool<C>
where
    C: Poolable<Bb8Manager = M>,
    M: bb8::ManageConnection<Connection = C>,
{
    fn from(pool: bb8::Pool<M>) -> Pool<C> {
        Pool::Bb8(pool)
    }
}

txn_core::__debug!(Pool<C: Poolable>);

pub(crate) fn status<C: Poolable>(connection: &mut C) -> &mut TransactionManagerStatus {
    AnsiTransactionManager::transaction_manager_status_mut(connection)
}
