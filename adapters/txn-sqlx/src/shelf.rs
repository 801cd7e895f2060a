//! Keeps connections out of their pool for a moment between uses.
//!
//! sqlx pings a connection on its way out of the pool and again on its way back. One that was in
//! use a moment ago needs neither, and if it has died since, `BEGIN` finds out and takes another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use txn_core::adapter;

/// How long an unused connection stays, and so how long the pool's other users may wait for it.
const IDLE_LIMIT: Duration = Duration::from_millis(100);
/// How long a busy one stays away from the pool, whose checks and lifetime limits then apply.
const AWAY_LIMIT: Duration = Duration::from_secs(1);

#[derive_where::derive_where(Default)]
pub(crate) struct Shelf<C>(Mutex<State<C>>);

#[derive_where::derive_where(Default)]
struct State<C> {
    /// With the time each was put here, oldest first.
    idle: Vec<(Instant, C)>,
    /// Callers that are waiting for the pool, which must get the next connection.
    waiting: usize,
    has_sweeper: bool,
}

/// Counts a caller as waiting for the pool.
pub(crate) struct Waiting<'a, C>(&'a Shelf<C>);

impl<C: Send + 'static> Shelf<C> {
    pub fn take(&self) -> Result<C, Waiting<'_, C>> {
        let mut state = self.0.lock();
        let taken = state.idle.pop().map(|(_, connection)| connection);
        state.waiting += usize::from(taken.is_none());
        taken.ok_or_else(|| Waiting(self))
    }

    /// Keeps the connection, or drops it back into its pool.
    pub fn put(self: &Arc<Self>, connection: C, left_pool: Instant) {
        let (now, mut state) = (Instant::now(), self.0.lock());
        if state.waiting > 0 || now - left_pool > AWAY_LIMIT {
            return;
        }
        state.idle.push((now, connection));
        if !std::mem::replace(&mut state.has_sweeper, true) {
            drop(state);
            adapter::spawn(Box::pin(Sweeper(Arc::clone(self)).run()));
        }
    }
}

impl<C> Drop for Waiting<'_, C> {
    fn drop(&mut self) {
        self.0.0.lock().waiting -= 1;
    }
}

/// Returns idle connections until none is left, or all of them if its runtime shuts down first.
struct Sweeper<C>(Arc<Shelf<C>>);

impl<C> Sweeper<C> {
    async fn run(self) {
        let mut is_empty = false;
        while !is_empty {
            adapter::sleep(IDLE_LIMIT / 2).await;
            let mut state = self.0.0.lock();
            let stale = (state.idle).partition_point(|it| it.0.elapsed() >= IDLE_LIMIT / 2);
            let _returned = Vec::from_iter(state.idle.drain(..stale));
            is_empty = state.idle.is_empty();
            drop(state);
        }
    }
}

impl<C> Drop for Sweeper<C> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.has_sweeper = false;
        let _returned = std::mem::take(&mut state.idle);
        drop(state);
    }
}
