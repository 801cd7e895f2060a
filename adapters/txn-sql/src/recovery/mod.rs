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
        match pool.dialect.server().filter(|_| !self.is_without_xa()) {
            Some(server) if server.quirks().has_xa => {
                holder.with_branches(store).naming_branches_early()
            }
            Some(_) => holder.with_branches(store),
            None => holder,
        }
    }
}
