//! When recovery runs next.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::support::lock;

pub(crate) const USUAL_INTERVAL: Duration = Duration::from_secs(2);
/// Keeps a stream of failing commits from turning recovery into a busy loop.
const HURRIED_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct Schedule {
    signal: Mutex<Signal>,
    signalled: Condvar,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Signal {
    #[default]
    None,
    Hurry,
    Stop,
}

impl Schedule {
    /// Brings the next pass forward, because a commit has left a branch prepared.
    pub fn hurry(&self) {
        self.raise(Signal::Hurry);
    }

    pub fn stop(&self) {
        self.raise(Signal::Stop);
    }

    pub fn is_stopped(&self) -> bool {
        *lock(&self.signal) == Signal::Stop
    }

    fn raise(&self, to: Signal) {
        let mut signal = lock(&self.signal);
        *signal = to.max(*signal);
        self.signalled.notify_all();
    }

    /// Waits until the next pass is due. Gives `false` if there is to be none.
    pub fn pause(&self, interval: Duration) -> bool {
        let wait = |signal, limit, until| {
            let waited = (self.signalled).wait_timeout_while(signal, limit, |it| *it < until);
            waited.unwrap_or_else(PoisonError::into_inner).0
        };
        let mut signal = wait(lock(&self.signal), interval, Signal::Hurry);
        if *signal == Signal::Hurry {
            *signal = Signal::None;
            signal = wait(signal, HURRIED_PAUSE.min(interval), Signal::Stop);
        }
        *signal != Signal::Stop
    }
}
