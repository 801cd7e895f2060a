//! The default handle of each handle type, for the process or for one call tree.
//!
//! ```
//! use txn_core::adapter::provide;
//! use txn_sql::defaults;
//!
//! #[derive(Clone)]
//! struct Db(&'static str);
//!
//! defaults::set(Db("shop"));
//! assert_eq!(provide(Db("archive"), defaults::current::<Db>)?.0, "archive");
//! assert_eq!(defaults::current::<Db>()?.0, "shop");
//! # Ok::<(), txn_core::Error>(())
//! ```

use std::any::{Any, TypeId};
use std::collections::BTreeMap;

use parking_lot::RwLock;
use txn_core::{Error, adapter};

use crate::support::error;

static PROCESS: RwLock<BTreeMap<TypeId, Box<dyn Any + Send + Sync>>> = RwLock::new(BTreeMap::new());

/// Makes `handle` the default for the process, in place of any earlier one.
pub fn set<H: Any + Send + Sync>(handle: H) {
    let _replaced = PROCESS.write().insert(TypeId::of::<H>(), Box::new(handle));
}

/// The handle that a caller has [provided](adapter::provide), or else that of the process.
pub fn current<H: Any + Clone>() -> Result<H, Error> {
    let scoped = adapter::provided::<H>();
    let process = || (PROCESS.read().get(&TypeId::of::<H>())?.downcast_ref()).cloned();
    scoped.or_else(process).ok_or_else(error::no_default)
}
