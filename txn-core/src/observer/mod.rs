//! Watching transactions from outside.
//!
//! The cargo features `tracing` and `metrics` each install an [`Observer`], and [`add_observer`]
//! installs yours.
//!
//! ```
//! use txn_core::observer::{Event, Observer, add_observer};
//!
//! struct SlowLog;
//!
//! impl Observer for SlowLog {
//!     fn event(&self, event: &Event<'_>) {
//!         if let Event::Ended { transaction, duration, .. } = event
//!             && duration.as_secs() >= 1
//!         {
//!             eprintln!("{} took {duration:?}", transaction.root());
//!         }
//!     }
//! }
//!
//! add_observer(SlowLog);
//! ```

// This layer owns the events and the list of observers. The layers above tell it what they do.
mod event;
pub(crate) mod held;
#[cfg(feature = "metrics")]
mod metrics;
pub(crate) mod report;
#[cfg(feature = "tracing")]
mod tracing;

use std::sync::{Arc, OnceLock};
use std::time::Instant;

pub use self::event::{AttemptOutcome, CommitStep, Event, RecoveryStep};
pub use self::held::Held;
use crate::state::{Observation, Shared, Transaction};
use crate::support::report::TELL_OBSERVERS;
use crate::support::{Error, Mode, TransactionId, contain};

/// Hears what happens to every transaction of the process.
///
/// It is called on the thread that does the work, so it should be quick, and must not use
/// transactions itself. Its panics are ignored. With any observer, every root allocates.
pub trait Observer: Send + Sync + 'static {
    /// Something has just happened.
    fn event(&self, _event: &Event<'_>) {}

    /// The transaction's code is about to run on this thread. [`exit`](Self::exit) follows on the
    /// same thread, and the pairs nest. In async code there is a pair for each poll.
    fn enter(&self, _transaction: TransactionId) {}

    /// See [`enter`](Self::enter).
    fn exit(&self, _transaction: TransactionId) {}

    /// An error that has no caller to go to: from an after-hook, a background rollback or
    /// recovery. Say whether it has been recorded. If no observer has, it goes to standard error.
    fn error(&self, _error: &Error) -> bool {
        false
    }
}

/// A list that only grows, so that reading it takes no lock.
struct Link {
    observer: Box<dyn Observer>,
    next: OnceLock<Box<Link>>,
}

static ADDED: OnceLock<Box<Link>> = OnceLock::new();

/// Adds an observer for the rest of the process's life. It may hear the end of a transaction that
/// began before it was added.
pub fn add_observer(observer: impl Observer) {
    TELL_OBSERVERS.get_or_init(|| tell_error);
    let mut unplaced = Some(Box::new(Link {
        observer: Box::new(observer),
        next: OnceLock::new(),
    }));
    let mut place = &ADDED;
    while let Some(link) = unplaced {
        unplaced = place.set(link).err();
        place = place.get().map_or(place, |taken| &taken.next);
    }
}

/// Whether a transaction that begins now should be observed.
#[inline]
pub(crate) fn is_watching() -> bool {
    #[cfg(feature = "tracing")]
    if tracing::is_listening() {
        return true;
    }
    cfg!(feature = "metrics") || ADDED.get().is_some()
}

fn each_added(mut tell: impl FnMut(&dyn Observer)) {
    for link in std::iter::successors(ADDED.get(), |link| link.next.get()) {
        let _ignored = contain(|| tell(&*link.observer));
    }
}

#[inline]
pub(crate) fn emit<'a>(event: impl FnOnce() -> Event<'a>) {
    if cfg!(feature = "tracing") || is_watching() {
        let event = event();
        #[cfg(feature = "tracing")]
        let _ignored = contain(|| tracing::record(&event));
        #[cfg(feature = "metrics")]
        let _ignored = contain(|| metrics::record(&event));
        each_added(|observer| observer.event(&event));
    }
}

pub(crate) fn begin(shared: &Arc<Shared>, mode: Mode) {
    shared.observation.get_or_init(|| Observation {
        since: Instant::now(),
        #[cfg(feature = "tracing")]
        span: Default::default(),
    });
    let transaction = &Transaction::at_root(shared);
    emit(|| Event::Began { transaction, mode });
}

pub(crate) fn enter(shared: &Shared) {
    #[cfg(feature = "tracing")]
    let _ignored = contain(|| tracing::enter(shared));
    each_added(|observer| observer.enter(shared.id()));
}

pub(crate) fn exit(shared: &Shared) {
    #[cfg(feature = "tracing")]
    let _ignored = contain(tracing::exit);
    each_added(|observer| observer.exit(shared.id()));
}

pub(crate) fn doomed(shared: &Shared, doom: &Error) {
    let inner = std::error::Error::source(doom).and_then(Error::find);
    let (transaction, by, cause) = (shared.id(), doom.doomed_by(), inner.unwrap_or(doom).kind());
    #[cfg(feature = "tracing")]
    let _ignored = contain(|| tracing::doomed(shared, by, cause));
    emit(|| Event::Doomed {
        transaction,
        by,
        cause,
    });
}

#[inline]
pub(crate) fn end(shared: &Arc<Shared>, failure: Option<&Error>) {
    if let Some(observation) = shared.observation.get() {
        let transaction = &Transaction::at_root(shared);
        emit(|| Event::Ended {
            transaction,
            duration: observation.since.elapsed(),
            failure: failure.map(Error::kind),
        });
    }
}

fn tell_error(error: &Error) -> bool {
    let mut is_recorded = false;
    each_added(|observer| is_recorded |= observer.error(error));
    is_recorded
}
