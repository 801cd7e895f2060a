//! A slot holds one connection, for one transaction or for autocommitted work, under one lock.
//!
//! Whoever uses the connection takes a `turn`, which is a [`Lease`]. The connection comes from the
//! pool, or from another slot, its home: that of a `#[db_connection]` call, or of a test's sandbox.
//! It goes back there once the slot is done.

mod connect;
mod extras;
mod failure;
mod hook_run;
mod kept;
mod limits;
mod own_sql;
mod request;
mod savepoints;
mod state;
mod turn;
pub(crate) mod watchlist;

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Poll;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use txn_core::participant::BoxFuture;
use txn_core::{BoxError, Error};

pub(crate) use self::hook_run::InsideHooks;
pub(crate) use self::limits::Limits;
pub use self::request::Affinity;
pub(crate) use self::request::Request;
pub(crate) use self::savepoints::Savepoints;
pub(crate) use self::state::{Health, Marker, OUTER_GUARD, Phase, State, User, Witness};
use crate::dialect::{Dialect, Extra, Script, ServerRules};
use crate::driver::Driver;
use crate::pool::Pool;
use crate::support::{Runtime, SqlError};

pub(crate) struct Slot<D: Driver> {
    pub route: Arc<Route<D>>,
    pub is_on_replica: AtomicBool,
    pub runtime: Runtime,
    /// Its first user, whose suspended callers wait for the commit too. Our own SQL goes by it.
    pub first: Request,
    /// For the participant's methods, which get only `&self`.
    pub me: OnceLock<Weak<Slot<D>>>,
    inner: Mutex<Inner<D>>,
}

#[derive_where::derive_where(Default)]
struct Inner<D: Driver> {
    /// The connection between turns, or a second handle to it for those who may join a turn.
    connection: Option<D::Connection>,
    /// The kept slot that it has claimed as its home.
    kept: Option<Arc<Slot<D>>>,
    /// Its turn there, or on the slot that a host has given it.
    home: Option<Box<Lease<D>>>,
    listing: Option<watchlist::Listing>,
    state: State,
}

/// A turn on a connection, in the caller's transaction if there is one. Dropping it gives the
/// connection back.
pub struct Lease<D: Driver> {
    pub(crate) slot: Arc<Slot<D>>,
    pub(crate) connection: Option<D::Connection>,
    ticket: u32,
    /// Set while an exchange with the database is unfinished. Dropping it then closes the connection.
    pub(crate) in_flight: bool,
    /// Dropped once the connection is back.
    pub(crate) afterwards: Option<Box<dyn Send + Sync>>,
}

/// Where a handle's work goes.
#[derive_where::derive_where(Clone)]
pub(crate) struct Route<D: Driver> {
    pub primary: Arc<Pool<D>>,
    pub replica: Option<Arc<Pool<D>>>,
    pub host: Option<Arc<dyn Host<D>>>,
    pub without_xa: bool,
}

/// A test's sandbox on a server: an outer transaction that gives slots its one connection, and
/// begins and ends their work in place of the database.
pub(crate) trait Host<D: Driver>: Send + Sync {
    /// A turn on the slot that has the connection now.
    fn home<'a>(self: Arc<Self>, request: &'a Request) -> BoxFuture<'a, Result<Lease<D>, Error>>;
    /// After an error the work can still be rolled back.
    fn step<'a>(&'a self, lease: &'a mut Lease<D>, step: Step) -> Stepping<'a>;
    /// An error refuses what the event announces.
    fn note(&self, slot: &Slot<D>, event: Event<'_>) -> Result<(), Error>;
    /// `slot` is done, and its connection is back in `home`.
    fn leave(self: Arc<Self>, slot: &Slot<D>, home: Lease<D>);
}

pub(crate) type Stepping<'a> = BoxFuture<'a, Result<(), BoxError>>;

#[derive(Clone, Copy)]
pub(crate) enum Step {
    /// Readies the connection for a piece of the user's work.
    Enter(Script),
    /// Fails where a commit would.
    Vote,
    Commit,
    RollBack,
}

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    /// An autocommitted statement is next on a lent connection.
    Admitting(Script),
    /// This statement is on its way on a lent connection.
    Sent(&'a dyn Fn() -> String),
    Failed(&'a SqlError),
    Interrupted,
    /// The innermost `nested` scope is about to be rolled back.
    UndoingNested,
}

impl<D: Driver> Route<D> {
    pub fn to(primary: &Arc<Pool<D>>) -> Route<D> {
        Route {
            primary: Arc::clone(primary),
            replica: None,
            host: None,
            without_xa: false,
        }
    }
}

impl<D: Driver> Slot<D> {
    /// It takes no connection until it is used.
    pub fn new(route: Arc<Route<D>>, first: Request) -> Slot<D> {
        let mut inner = Inner::default();
        inner.state.transaction.clone_from(&first.transaction);
        Slot {
            route,
            is_on_replica: AtomicBool::new(false),
            runtime: Runtime::current(D::BLOCKING),
            first,
            me: OnceLock::new(),
            inner: Mutex::new(inner),
        }
    }

    pub fn lock(&self) -> MappedMutexGuard<'_, State> {
        MutexGuard::map(self.inner.lock(), |inner| &mut inner.state)
    }

    pub fn read<R>(&self, read: impl FnOnce(&State) -> R) -> R {
        read(&self.inner.lock().state)
    }

    /// A change that others may be waiting for.
    pub fn update<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut inner = self.inner.lock();
        let result = change(&mut inner.state);
        self.settle(inner);
        result
    }

    pub fn when(&self, holds: impl Fn(&State) -> bool) -> impl Future<Output = ()> {
        poll_fn(move |cx| match &mut *self.lock() {
            state if holds(state) => Poll::Ready(()),
            state => state.listen(cx.waker()),
        })
    }

    pub fn pool(&self) -> &Arc<Pool<D>> {
        let is_on_replica = self.is_on_replica.load(Ordering::Acquire);
        (self.route.replica.as_ref().filter(|_| is_on_replica)).unwrap_or(&self.route.primary)
    }

    pub fn dialect(&self) -> Dialect {
        self.route.primary.dialect
    }

    /// The server's rules, unless the settings of its session belong to a host.
    pub fn own_server(&self) -> Option<&'static dyn ServerRules> {
        (self.dialect().server()).filter(|_| self.route.host.is_none())
    }

    pub fn allows(&self, extra: Extra) -> bool {
        self.pool().extras.allow(extra)
    }

    pub fn is_read_only(&self) -> bool {
        (self.first.transaction.as_ref()).is_some_and(|it| it.is_read_only())
    }

    /// A refusal has failed the test, so a caller that cannot pass it on may drop it.
    pub fn tell_host(&self, event: Event<'_>) -> Result<(), Error> {
        (self.route.host.as_ref()).map_or(Ok(()), |host| host.note(self, event))
    }
}

txn_core::__debug!(Lease<D: Driver>);
