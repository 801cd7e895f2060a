//! An SQL database as a coordinator's resource.

mod branches;
mod decisions;
mod line;
mod set_up;

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use txn_core::two_phase::{Recoverable, Registration};

use self::line::Line;
use crate::{Database, Dialect, Driver};

/// Both of a database's stores.
struct Store<D: Driver> {
    database: Database<D>,
    line: Line<D>,
    /// The receipts of the branches that MySQL is hiding, so that each is reported once.
    hidden: Mutex<HashSet<u64>>,
}

impl<D: Driver> Recoverable for Database<D> {
    fn registration(&self) -> Registration {
        let pool = self.primary();
        let store = Arc::new(Store {
            database: self.clone(),
            line: Line::new(pool),
            hidden: Mutex::default(),
        });
        let holder = Registration::new(&pool.resource).with_decisions(store.clone());
        match pool.dialect {
            Dialect::Postgres => holder.with_branches(store),
            Dialect::MySql if !self.without_xa => {
                holder.with_branches(store).naming_branches_early()
            }
            _ => holder,
        }
    }
}
