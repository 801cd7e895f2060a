//! Databases, handles of every adapter behind one type, and a runner that tries them side by side.

#![allow(
    dead_code,
    unused_imports,
    reason = "two test programs each use a part"
)]

mod handle;
mod outcome;
mod pair;
mod plain;
mod runner;
mod store;
mod via;

pub use handle::{Handle, Settings};
pub use outcome::{Outcome, assert_kind, assert_truthful, give_up, is_in_doubt, kind};
pub use pair::Pair;
pub use plain::Plain;
pub use runner::{each, each_with, eventually, pause, thread_of, within};
pub use store::Store;
pub use via::{Adapter, Engine, Via};
