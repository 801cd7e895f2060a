//! The default handle of each handle type, for the process or for one call tree.
//!
//! ```
//! use txn_sql::defaults;
//!
//! #[derive(Clone)]
//! struct Db(&'static str);
//!
//! defaults::set(Db("shop"));
//! assert_eq!(defaults::with(Db("archive"), defaults::current::<Db>)?.0, "archive");
//! assert_eq!(defaults::current::<Db>()?.0, "shop");
//! # Ok::<(), txn_core::Error>(())
//! ```

use std::any::{Any, TypeId};
use std::collections::BTreeMap;
use std::future::Future;

use parking_lot::RwLock;
use txn_core::{Error, adapter};

use crate::support::error;

static PROCESS: RwLock<BTreeMap<TypeId, Box<dyn Any + Send + Sync>>> = RwLock::new(BTreeMap::new());

#[derive(Clone)]
struct Scoped<H>(H);

/// Makes `handle` the default for the process, in place of any earlier one.
pub fn set<H: Any + Send + Sync>(handle: H) {
    let _replaced = PROCESS.write().insert(TypeId::of::<H>(), Box::new(handle));
}

/// Makes `handle` the default during `body`.
pub fn with<H: Any + Send + Sync, R>(handle: H, body: impl FnOnce() -> R) -> R {
    adapter::provide(Scoped(handle), body)
}

/// [`with`] for a future.
pub fn with_async<H: Any + Send + Sync, F: Future>(
    handle: H,
    body: F,
) -> impl Future<Output = F::Output> {
    adapter::provide_async(Scoped(handle), body)
}

/// The default of the call tree, or else that of the process.
pub fn current<H: Any + Clone>() -> Result<H, Error> {
    let scoped = adapter::provided::<Scoped<H>>().map(|scoped| scoped.0);
    let process = || {
        PROCESS
            .read()
            .get(&TypeId::of::<H>())?
            .downcast_ref()
            .cloned()
    };
    scoped.or_else(process).ok_or_else(|| {
        error::misuse(
            "no default database handle is installed; call `set_default` at start-up, or run this \
             code inside `with_default` or `with_default_async`",
        )
    })
}
