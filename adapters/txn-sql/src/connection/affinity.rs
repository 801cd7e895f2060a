//! A connection that stays with one value of an adapter's.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Keeps the connection that a [caller](crate::Caller::with_affinity) last used, for its next
/// statement or transaction. The connection goes back to its pool with the last clone.
///
/// It is for a guard that holds no lease, whose user expects one session outside a transaction too.
#[derive(Clone, Default)]
pub struct Affinity(Arc<Mutex<Option<Arc<dyn Any + Send + Sync>>>>);

impl Affinity {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.lock().is_none()
    }

    /// One that does not suit is let go, or a full pool would wait for it in vain.
    pub(super) fn find_or_replace<S: Any + Send + Sync>(
        &self,
        suits: impl FnOnce(&Arc<S>) -> bool,
        make: impl FnOnce() -> Arc<S>,
    ) -> Arc<S> {
        let _previous;
        let mut kept = self.0.lock();
        let found = kept.clone().and_then(|it| it.downcast().ok()).filter(suits);
        let session = found.unwrap_or_else(make);
        _previous = kept.replace(Arc::clone(&session) as _);
        session
    }
}

impl std::fmt::Debug for Affinity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Affinity").finish_non_exhaustive()
    }
}
