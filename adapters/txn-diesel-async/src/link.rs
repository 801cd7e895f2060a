//! A connection, and what is known of it while it is out of its pool.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use diesel::QueryResult;
use diesel::result::{DatabaseErrorKind, Error};
use diesel_async::AnsiTransactionManager;
use txn_diesel::__private::status_of;
use txn_sql::Monitor;

use crate::pool::{Held, Poolable, status};

pub struct Link<C: Poolable> {
    /// Empty only while the link is dropped.
    held: Option<Held<C>>,
    pub(crate) monitor: Option<Arc<Monitor>>,
    /// Nothing that could have begun a transaction has been sent.
    is_untouched: AtomicBool,
    /// It is closed when its last handle is dropped, and takes no more statements.
    is_condemned: AtomicBool,
}

/// What owns a link: an `Arc` if several statements can use the connection at once, else a `Box`.
pub trait Handle<C: Poolable>: From<Link<C>> + Deref<Target = Link<C>> + Send {
    /// `None` while there are other handles.
    fn exclusive(&mut self) -> Option<&mut Link<C>>;

    fn duplicate(&self) -> Option<Self>;
}

impl<C: Poolable> Handle<C> for Box<Link<C>> {
    fn exclusive(&mut self) -> Option<&mut Link<C>> {
        Some(self)
    }

    fn duplicate(&self) -> Option<Self> {
        None
    }
}

impl<C: Poolable + Sync> Handle<C> for Arc<Link<C>> {
    fn exclusive(&mut self) -> Option<&mut Link<C>> {
        Arc::get_mut(self)
    }

    fn duplicate(&self) -> Option<Self> {
        Some(Arc::clone(self))
    }
}

impl<C: Poolable> Link<C> {
    pub(crate) fn new(held: Held<C>) -> Link<C> {
        Link {
            held: Some(held),
            monitor: None,
            is_untouched: AtomicBool::new(true),
            is_condemned: AtomicBool::new(false),
        }
    }

    pub(crate) fn raw(&self) -> &C {
        self.held.as_ref().map_or_else(|| dropped(), Held::raw)
    }

    pub(crate) fn raw_mut(&mut self) -> &mut C {
        self.held.as_mut().map_or_else(|| dropped(), Held::raw_mut)
    }

    /// Call it before sending anything but a query of txn's own.
    pub(crate) fn touch(&self) -> QueryResult<()> {
        self.is_untouched.store(false, Ordering::Relaxed);
        self.check()
    }

    pub(crate) fn check(&self) -> QueryResult<()> {
        if !self.is_condemned.load(Ordering::Acquire) {
            return Ok(());
        }
        let message = "the connection was closed, or left in the middle of a statement".to_owned();
        let kind = DatabaseErrorKind::ClosedConnection;
        Err(Error::DatabaseError(kind, Box::new(message)))
    }

    /// On a connection outside the pool, txn leaves no transaction open between two calls.
    #[cfg(feature = "postgres")]
    pub(crate) fn is_surely_in_no_transaction(&self) -> bool {
        matches!(self.held, Some(Held::Aside(_))) || self.is_untouched.load(Ordering::Relaxed)
    }

    pub(crate) fn condemn(&self) {
        self.is_condemned.store(true, Ordering::Release);
    }

    /// How many transactions and savepoints Diesel believes to be open.
    pub(crate) fn depth(&mut self) -> u32 {
        let depth = status(self.raw_mut()).transaction_depth();
        depth.ok().flatten().map_or(0, u32::from)
    }

    /// Has Diesel count one open transaction or none, and forget its failures, with no SQL.
    pub(crate) fn set_in_transaction(&mut self, is_in_one: bool) {
        *self.raw_mut().transaction_state() = AnsiTransactionManager::default();
        *status(self.raw_mut()) = status_of(is_in_one);
    }
}

#[cold]
fn dropped() -> ! {
    unreachable!("a link holds its connection until it is dropped")
}

impl<C: Poolable> Drop for Link<C> {
    fn drop(&mut self) {
        if let Some(held) = self.held.take_if(|_| *self.is_condemned.get_mut()) {
            held.close();
        }
    }
}
