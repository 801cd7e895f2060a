//! Slots that outlast a statement or a transaction: those of `#[db_connection]`, and of an affinity.

use std::sync::Arc;

use txn_core::adapter::KeptConnection;

use super::request::Request;
use super::{Route, Slot};
use crate::driver::Driver;
use crate::pool::Pool;

impl<D: Driver> Slot<D> {
    /// The caller's kept slot on `pool` that no transaction has claimed, if it keeps any.
    pub fn kept(route: &Route<D>, pool: &Arc<Pool<D>>, request: &Request) -> Option<Arc<Slot<D>>> {
        route.host.is_none().then_some(())?;
        let claims = request.transaction.is_some();
        let suits = |slot: &Arc<Self>| {
            slot.update(|state| {
                let is_free = Arc::ptr_eq(&slot.route.primary, pool) && !state.is_claimed;
                state.is_claimed |= is_free && claims;
                is_free
            })
        };
        let make = || {
            let slot = Slot::new(Arc::new(Route::to(pool)), Request::default());
            slot.lock().is_claimed = claims;
            Arc::new(slot)
        };
        if let Some(kept) = &request.kept {
            return Some(kept.find_or_keep(suits, make));
        }
        // One that does not suit is let go, or a full pool would wait for it in vain.
        let _previous;
        let mut own = request.affinity.as_ref()?.0.lock();
        let found = own.clone().and_then(|it| it.downcast().ok()).filter(suits);
        let slot = found.unwrap_or_else(make);
        _previous = own.replace(Arc::clone(&slot) as _);
        Some(slot)
    }

    /// Whether its connection is another slot's.
    pub fn has_home(&self) -> bool {
        self.inner.lock().home.is_some()
    }

    /// Has a transaction's slot use the connection that its first user keeps, if it keeps one.
    pub fn claim_kept(&self, request: &Request) {
        if let Some(kept) = Slot::kept(&self.route, self.pool(), request) {
            self.inner.lock().kept = Some(kept);
        }
    }
}

impl<D: Driver> KeptConnection for Slot<D> {
    fn abandon(&self) {
        self.lock().session.is_worn_out = true;
    }
}
