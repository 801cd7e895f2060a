//! MariaDB with a binary log, where a crash can undo an acknowledged `XA COMMIT .. ONE PHASE`.
//!
//! There a commit prepares first, in the same round trip, which makes it durable. The price is
//! that a crash in between leaves a prepared transaction, with its locks. Nobody was told that it
//! had committed, so it is rolled back: by recovery if it has a coordinator, and otherwise by
//! the `sweeper`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use txn_core::TransactionId;

use crate::dialect::lone_xid;
use crate::support::unique_number;

#[derive(Default)]
pub(crate) struct BinaryLog {
    is_known: AtomicBool,
    is_on: AtomicBool,
    server: AtomicU64,
    pub(super) has_sweeper: AtomicBool,
}

impl BinaryLog {
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    pub fn is_known(&self) -> bool {
        self.is_known.load(Ordering::Acquire)
    }

    /// Notes the server's id, and whether it has a binary log. Gives whether to start a sweeper.
    pub fn note(&self, server: u64, is_on: bool) -> bool {
        self.server.store(server, Ordering::Release);
        self.is_on.fetch_or(is_on, Ordering::AcqRel);
        self.is_known.store(true, Ordering::Release);
        is_on && !self.has_sweeper.swap(true, Ordering::AcqRel)
    }

    /// The quoted XA id of a transaction that has no coordinator.
    pub fn lone_xid(&self, transaction: TransactionId) -> String {
        let server = self.server.load(Ordering::Acquire);
        lone_xid(transaction, server, unique_number())
    }
}
