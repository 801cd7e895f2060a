//! A driver's pool, and what all its connections share: what its server has refused, and a `spare`
//! connection outside the pool from which to look at that server.

mod detached;
mod extras;
mod leftovers;
mod lock_waits;
mod replica;
mod sandboxes;
mod shared;
mod spare;

pub(crate) use self::detached::Detached;
pub(crate) use self::lock_waits::{INTERVAL, Waits};
pub(crate) use self::shared::{KnownPlace, Pool};
pub(crate) use self::spare::Spare;
