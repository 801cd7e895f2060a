//! The pools that have handles, so that two handles on one pool are one resource.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use crate::source::{Pooled, Source};
use crate::{DbConnection, Pool};

/// Locked while pools are compared, since two first handles on one pool must not both miss.
static SOURCES: Mutex<Vec<Weak<dyn Any + Send + Sync>>> = Mutex::new(Vec::new());

/// The source that `fresh` stands for, if that has a handle already, or else `fresh`.
pub(crate) fn find_or_add<C: DbConnection>(fresh: Source<C>) -> Arc<Source<C>> {
    let (mut sources, own) = (SOURCES.lock(), &fresh.recipe.target);
    sources.retain(|it| it.strong_count() > 0);
    let is_same = |known: &Arc<Source<C>>| match (fresh.is_own, &known.recipe.target) {
        (true, _) if !(fresh.is_default && known.is_default) => false,
        (true, _) if C::DIALECT == txn_sql::Dialect::Sqlite => known.location == fresh.location,
        (true, other) => other.url == own.url,
        (false, other) => {
            other.name == own.name
                && known.location == fresh.location
                && are_one(&known.pool, &fresh.pool)
        }
    };
    let mut known = (sources.iter()).filter_map(|it| it.upgrade()?.downcast().ok());
    known.find(is_same).unwrap_or_else(|| {
        let kept = Arc::new(fresh);
        sources.push(Arc::downgrade(&kept) as _);
        kept
    })
}

/// r2d2 cannot compare pools, so a connection is marked in one and looked for in the other. A miss
/// is safe: a transaction that uses both is promoted, or refused.
fn are_one<C: DbConnection>(known: &Pool<C>, new: &Pool<C>) -> bool {
    #[derive(PartialEq)]
    struct Mark(u64);
    static NEXT: AtomicU64 = AtomicU64::new(0);

    let mark = NEXT.fetch_add(1, Ordering::Relaxed);
    let is_marked = |it: &Pooled<C>| Pooled::extensions(it).get() == Some(&Mark(mark));
    // Another thread may take the marked connection first.
    known.max_size() == new.max_size()
        && (0..5).any(|_| {
            let Ok(mut connection) = new.get_timeout(Duration::from_secs(1)) else {
                return false;
            };
            Pooled::extensions_mut(&mut connection).insert(Mark(mark));
            drop(connection);
            // The pool gives out the connection that came back last.
            known.try_get().as_ref().is_some_and(is_marked)
        })
}
