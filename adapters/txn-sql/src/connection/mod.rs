//! Pools, whose turn it is on a connection, and stopping what runs on it.
//!
//! A `session` is one connection from a `pool`, and a `turn` the right to use it, which
//! statements that `overlap` have together. `cancel` and `deadlock` look at the server through a
//! `spare` connection outside the pool.

mod affinity;
mod caller;
mod cancel;
mod deadlock;
mod detached;
mod extras;
mod left_open;
mod leftovers;
mod lock_waits;
mod overlap;
mod own_sql;
mod pool;
mod release;
mod replica;
mod request;
mod sandboxes;
mod server;
mod session;
mod spare;
mod trials;
mod turn;

pub use self::affinity::Affinity;
pub use self::caller::Caller;
pub(crate) use self::pool::Pool;
pub(crate) use self::request::{Purpose, Request};
pub(crate) use self::server::{OpenBranch, Summary};
pub(crate) use self::session::{Health, Session, User};
pub(crate) use self::spare::Spare;
pub(crate) use self::turn::Turn;
