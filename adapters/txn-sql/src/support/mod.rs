//! Errors, background work and limited waits. Nothing here knows a database.

mod carrier;
pub(crate) mod error;
pub(crate) mod job;
mod output;
mod runtime;
mod sql_error;

pub use self::carrier::Carrier;
pub(crate) use self::job::Job;
pub use self::job::Running;
pub use self::output::Output;
pub use self::runtime::Runtime;
pub(crate) use self::runtime::{CLEANUP_LIMIT, boxed, unblock, until, within};
pub use self::sql_error::SqlError;
pub(crate) use self::sql_error::{Origin, as_cause};

/// A number that no other call is likely to return, in any process.
pub(crate) fn unique_number() -> u64 {
    use std::hash::{BuildHasher, RandomState};
    RandomState::new().hash_one(())
}
