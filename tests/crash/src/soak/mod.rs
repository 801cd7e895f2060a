//! Random faults under a running bank, and then its audit.
//!
//! The soak starts every server that it harms. Its seed fixes the order of the faults, the
//! transfers and the delays, but not how the processes interleave.

mod deck;
mod fault;
mod host;
mod network;
mod report;
mod round;
mod sessions;

use fastrand::Rng;

use self::deck::Deck;
pub use self::fault::Fault;
use self::host::Host;
pub use self::report::{Call, Report};

/// The most faults between two audits.
const ROUND: usize = 1000;

pub struct Soak<'a> {
    /// Given `worker` first, it must run [`crate::worker`].
    pub program: &'a str,
    /// How many to deliver.
    pub faults: usize,
    /// Each comes at least once, if there are that many faults.
    pub kinds: &'a [Fault],
    pub seed: u64,
}

impl Soak<'_> {
    /// Stops after the first round that fails its audit.
    pub fn run(&self, mut progress: impl FnMut(&Report)) -> Report {
        let mut hosts = Host::start_all();
        let mut random = Rng::with_seed(self.seed);
        let mut report = Report::default();
        for rounds_left in (1..=self.faults.div_ceil(ROUND)).rev() {
            let size = (self.faults - report.faults.len()) / rounds_left;
            let deck = Deck::shuffled(self.kinds, size, &mut random);
            round::play(self.program, &mut hosts, &deck, &mut random, &mut report);
            progress(&report);
            if !report.violations.is_empty() {
                break;
            }
        }
        report
    }
}
