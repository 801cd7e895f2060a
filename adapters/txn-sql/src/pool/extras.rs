//! Which [extras](Extra) a pool's server has refused.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use crate::dialect::Extra;

const UNTRIED: u64 = 0;
const WORKS: u64 = 1;
/// For how many seconds a refusal stands. The server may be upgraded, or replaced.
const REFUSAL_TIME: u64 = 300;

/// What a pool's server has made of each: one of the constants, or else the second after [`START`] at
/// which a refusal ends.
#[derive(Default)]
pub(crate) struct Extras([AtomicU64; Extra::COUNT]);

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

impl Extras {
    pub fn allow(&self, extra: Extra) -> bool {
        match self.standing(extra) {
            UNTRIED | WORKS => true,
            until => START.elapsed().as_secs() >= until,
        }
    }

    pub fn have_worked(&self, extra: Extra) -> bool {
        self.standing(extra) == WORKS
    }

    pub fn note(&self, extra: Extra, works: bool) {
        let standing = match works {
            true if self.have_worked(extra) => return,
            true => WORKS,
            false => START.elapsed().as_secs() + REFUSAL_TIME,
        };
        self.0[extra as usize].store(standing, Ordering::Relaxed);
    }

    fn standing(&self, extra: Extra) -> u64 {
        self.0[extra as usize].load(Ordering::Relaxed)
    }
}
