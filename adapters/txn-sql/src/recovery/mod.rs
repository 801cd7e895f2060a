//! An SQL database as a coordinator's resource: its decision table and its prepared branches.

mod branches;
mod decisions;
mod set_up;
mod store;

use std::sync::Arc;

use txn_core::two_phase::{Recoverable, Registration};

use self::store::Store;
use crate::database::Database;
use crate::driver::Driver;

impl<D: Driver> Recoverable for Database<D> {
    fn registration(&self) -> Registration {
        let pool = self.primary();
        let store = Arc::new(Store::new(self));
        let holder = Registration::new(&pool.resource).with_decisions(store.clone());
        let can_prepare = pool.dialect.is_server() && !self.is_without_xa();
        match (can_prepare, pool.dialect.quirks().has_xa) {
            (true, true) => holder.with_branches(store).naming_branches_early(),
            (true, false) => holder.with_branches(store),
            (false, _) => holder,
        }
    }
}
