//! A relay's handlers and settings.

use std::collections::BTreeMap;
use std::time::Duration;

use txn_core::Scope;
use txn_core::participant::BoxFuture;

use crate::table::Waiting;

pub(super) const LARGEST_BATCH: usize = 1000;

/// The error is the reason that is stored.
pub(super) type Handling = BoxFuture<'static, Result<(), String>>;
/// Decodes bodies and handles them.
pub(super) type Handle = Box<dyn Fn(&[&str]) -> Handling + Send + Sync>;

pub(super) struct Handler {
    pub handle: Handle,
    /// The most messages that it takes at once, if it takes batches.
    pub batch: Option<usize>,
}

pub(super) struct Settings {
    pub handlers: BTreeMap<&'static str, Handler>,
    pub has_sync_handler: bool,
    pub scope: Scope,
    pub timeout: Duration,
    pub concurrency: usize,
    pub max_attempts: u32,
    pub first_pause: Duration,
    pub longest_pause: Duration,
    pub poll_interval: Duration,
    pub lease: Duration,
}

impl Settings {
    /// How many such messages one call takes. It is `None` for one that is left to other relays.
    pub fn batch_for(&self, row: &Waiting) -> Option<usize> {
        let handler = self
            .handlers
            .get(&*row.name)
            .filter(|_| row.is_readable())?;
        Some(handler.batch.filter(|_| !row.is_suspect()).unwrap_or(1))
    }

    pub fn largest_batch(&self) -> usize {
        self.handlers
            .values()
            .filter_map(|it| it.batch)
            .max()
            .unwrap_or(1)
    }

    /// `None` after the last attempt.
    pub fn pause_after(&self, attempt: u32) -> Option<Duration> {
        let factor = 2_u32.saturating_pow(attempt.saturating_sub(1));
        let pause = self.first_pause.saturating_mul(factor);
        (attempt < self.max_attempts).then(|| pause.min(self.longest_pause))
    }

    /// By then a call's own timeout would have ended it, if it did not block its thread.
    pub fn patience(&self) -> Duration {
        self.timeout.saturating_add(self.lease)
    }
}
