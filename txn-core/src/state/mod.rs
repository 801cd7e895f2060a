//! One transaction's data, and the changes to it that never wait: its levels, members, hooks,
//! savepoints and timeouts. It does not know which transaction is ambient.

mod gate;
mod header;
mod hook;
mod level;
mod members;
mod promotion;
mod savepoints;
mod shared;
mod timeout;
mod transaction;

pub(crate) use header::Header;
pub(crate) use hook::{Action, Hook, When};
pub(crate) use level::{Level, LevelId, ROOT};
pub(crate) use members::Lookup;
pub(crate) use savepoints::Undone;
pub(crate) use shared::{Observation, Phase, Shared};
pub(crate) use timeout::Timeout;
pub use transaction::{Status, Transaction};
