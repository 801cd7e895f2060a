//! Which [extras](Extra) a pool's server has refused.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use crate::dialect::Extra;

const UNTRIED: u64 = 0;
const WORKS: u64 = 1;
/// For how many seconds a refusal stands. The server may be upgraded, or replaced.
const REFUSAL_TIME: u64 = 300;

/// What a pool's server has made of each.
pub(crate) struct Extras {
    /// Any other value than the constants is the age of the pool at which a refusal ends.
    standings: [AtomicU64; Extra::COUNT],
    born: Instant,
}

impl Extras {
    pub fn new() -> Extras {
        Extras {
            standings: Default::default(),
            born: Instant::now(),
        }
    }

    pub fn allow(&self, extra: Extra) -> bool {
        match self.standing(extra) {
            UNTRIED | WORKS => true,
            until => self.born.elapsed().as_secs() >= until,
        }
    }

    pub fn have_worked(&self, extra: Extra) -> bool {
        self.standing(extra) == WORKS
    }

    pub fn note(&self, extra: Extra, works: bool) {
        let standing = match works {
            true if self.have_worked(extra) => return,
            true => WORKS,
            false => self.born.elapsed().as_secs() + REFUSAL_TIME,
        };
        self.standings[extra as usize].store(standing, Ordering::Relaxed);
    }

    fn standing(&self, extra: Extra) -> u64 {
        self.standings[extra as usize].load(Ordering::Relaxed)
    }
}
