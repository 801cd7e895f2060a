//! `#[db_connection]`: connections that stay with one call.

use std::any::Any;
use std::sync::{Arc, Mutex};

use super::context::Locals;
use super::locals;
use crate::support::{Setting, lock};

/// What an adapter leaves with a `#[db_connection]` call. It is dropped when the call ends.
pub trait KeptConnection: Any + Send + Sync {
    /// The call panicked or was dropped, so it may have left a lock or setting on the connection.
    fn abandon(&self);
}

/// The connections of the enclosing `#[db_connection]` call.
#[derive(Clone)]
pub struct KeptConnections(Arc<Mutex<List>>);

/// `None` once the call has ended.
type List = Option<Vec<Arc<dyn KeptConnection>>>;

impl KeptConnections {
    /// Those of the calling code, if it runs under `#[db_connection]`.
    pub fn current() -> Option<KeptConnections> {
        locals::provided()
    }

    /// The first kept connection that `suits` accepts. If there is none, keeps the result of
    /// `make`. Neither closure may wait.
    pub fn find_or_keep<K: KeptConnection>(
        &self,
        suits: impl FnMut(&Arc<K>) -> bool,
        make: impl FnOnce() -> Arc<K>,
    ) -> Arc<K> {
        let mut kept = lock(&self.0);
        let downcast = |it: &Arc<dyn KeptConnection>| {
            (it.clone() as Arc<dyn Any + Send + Sync>).downcast().ok()
        };
        let found = kept.iter().flatten().filter_map(downcast).find(suits);
        found.unwrap_or_else(|| {
            let made = make();
            if let Some(kept) = &mut *kept {
                kept.push(Arc::clone(&made) as Arc<dyn KeptConnection>);
            }
            made
        })
    }
}

crate::__debug!(KeptConnections);

/// One `#[db_connection]` call.
#[derive(Default)]
struct Keeper {
    /// The values for the body, once it has started.
    locals: Option<Locals>,
    /// What it releases at its end, unless a caller keeps the connections already.
    kept: Option<KeptConnections>,
}

impl Keeper {
    fn release(&mut self) -> List {
        lock(&self.kept.take()?.0).take()
    }
}

impl Setting for Keeper {
    fn enter<R>(&mut self, body: impl FnOnce() -> R) -> R {
        let start = || {
            // A dependent task may have outlived the call whose connections it inherited.
            if KeptConnections::current().is_some_and(|kept| lock(&kept.0).is_some()) {
                return Locals::current();
            }
            let kept = KeptConnections(Arc::new(Mutex::new(Some(Vec::new()))));
            Locals::adding(Box::new(self.kept.insert(kept).clone()))
        };
        self.locals.get_or_insert_with(start).enter(body)
    }

    fn finish(&mut self) {
        self.release();
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.release().iter().flatten().for_each(|it| it.abandon());
    }
}

/// Keeps one connection per database for the whole of `body`, with or without a transaction. It
/// is what [`#[db_connection]`](macro@crate::db_connection) does.
///
/// ```
/// let rows = txn_core::keep_connections(|| {
///     // Create a temporary table, fill it and count its rows.
///     3
/// });
/// assert_eq!(rows, 3);
/// ```
pub fn keep_connections<R>(body: impl FnOnce() -> R) -> R {
    let mut keeper = Keeper::default();
    let result = keeper.enter(body);
    keeper.finish();
    result
}

/// [`keep_connections`] for a future.
pub fn keep_connections_async<F: Future>(body: F) -> impl Future<Output = F::Output> {
    Keeper::default().around(body)
}
