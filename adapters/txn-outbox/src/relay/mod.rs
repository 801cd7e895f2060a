//! Running the handlers of an outbox's messages.
//!
//! `dispatch` has `claim` take what the `search` finds into the `hand`, which `work` empties by making
//! an `attempt` at each and recording its `outcome`. `keep` renews the claims meanwhile.

mod attempt;
mod builder;
mod claim;
mod dispatch;
mod hand;
mod keep;
mod outcome;
mod search;
mod settings;
mod shared;
mod work;

use std::sync::Arc;

pub use self::builder::RelayBuilder;
use self::shared::{Phase, Shared};

use txn_sql::library::Call;

/// Handles messages in the background until it is dropped.
///
/// Dropping it cancels async handlers, which roll back. Sync ones run on. Use
/// [`shutdown`](Self::shutdown) to let all finish.
#[must_use = "a relay stops when it is dropped"]
pub struct Relay(Arc<Shared>);

impl Relay {
    /// Starts no more handlers, and waits for those that are running. To limit the wait, drop the
    /// call, which drops the relay.
    pub fn shutdown(self) -> Call<()> {
        self.0.enter(Phase::Draining);
        Call::new(&self.0.runtime.clone(), async move {
            self.0.reaches(Phase::Stopped).await;
            drop(self);
            Ok(())
        })
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.0.enter(Phase::Dropped);
    }
}

impl std::fmt::Debug for Relay {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Relay").field(&self.0.table.name).finish()
    }
}
