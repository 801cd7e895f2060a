//! What the drivers' sides have in common.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::sql::contest::Comparison;

pub const UPDATE: &str = "UPDATE counter SET n = n + 1 WHERE id = ?";
pub const POSTGRES_UPDATE: &str = "UPDATE counter SET n = n + 1 WHERE id = $1";

/// A driver's rows on one kind of database.
#[derive(Default)]
pub struct Rows {
    /// txn against the driver's own transaction, the most usual way first.
    pub main: Vec<Comparison>,
    /// What explains those. They run with one client only.
    pub details: Vec<Comparison>,
    /// Those that hold their locks for different times.
    pub on_a_hot_row: Vec<Comparison>,
}

/// A number that this process has not used before.
pub fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
