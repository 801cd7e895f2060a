//! When recovery runs next.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use crate::support::lock;

pub(crate) const USUAL_INTERVAL: Duration = Duration::from_secs(2);
/// Keeps a stream of failing commits from turning recovery into a busy loop.
const HURRIED_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Schedule {
    pub interval: Option<Duration>,
    signal: Mutex<Signal>,
    signalled: Condvar,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Signal {
    None,
    Hurry,
    Stop,
}

impl Schedule {
    pub fn new(interval: Option<Duration>) -> Schedule {
        Schedule {
            interval,
            signal: Mutex::new(Signal::None),
            signalled: Condvar::new(),
        }
    }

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
            let waited = self
                .signalled
                .wait_timeout_while(signal, limit, |signal| *signal < until);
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
