//! What lets a branch's statements be stopped: a mark to find them by, and limits on their time and
//! their lock waits that the server enforces by itself.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use txn_core::Transaction;

use super::Branch;
use super::ledger::Phase;
use crate::Driver;
use crate::dialect::{Identity, TimeLimit};
use crate::holdings::Unmarked;
use crate::request::{Purpose, Request};
use crate::session::{Holder, Turn};

/// Leaves time for our own statements, which the server's limit applies to as well.
const SHORTEST_LIMIT: Duration = Duration::from_millis(100);

/// The server's limit on the time of each statement.
#[derive(Default)]
pub(crate) struct StatementLimit {
    /// Ours, as last sent.
    sent: Option<Duration>,
    /// The application's, once it is known.
    own: Option<Duration>,
    has_changed: bool,
}

impl StatementLimit {
    /// The server may have another than was last sent.
    pub fn forget(&mut self) {
        self.sent = self.has_changed.then_some(Duration::MAX);
    }

    /// The limit starts anew with each statement, so it is lowered whenever half of it has passed.
    fn change_to(&mut self, limit: Option<Duration>) -> Option<TimeLimit> {
        match (self.sent, limit) {
            (None, None) => return None,
            (Some(sent), Some(limit)) if (sent / 2..=sent).contains(&limit) => return None,
            _ => self.sent = limit,
        }
        Some(TimeLimit {
            limit,
            own: self.own.unwrap_or_default(),
            is_first: !std::mem::replace(&mut self.has_changed, true),
        })
    }
}

impl<D: Driver> Branch<D> {
    /// Whether closing the connection would not do to stop the request's statements. Asking for a
    /// transaction's mark costs a query, which most transactions are spared.
    pub(super) fn needs_mark(&self, transaction: &Transaction, request: &Request) -> bool {
        let may_be_dropped_alone = || {
            matches!(request.purpose, Purpose::Loan)
                || request.caller.kept.is_some()
                || self.ledger.entries().savepoints.is_nested()
                || self.session.pool.begins_plainly.load(Ordering::Acquire)
        };
        transaction.deadline().is_some()
            || !request.caller.suspended.is_empty()
            || transaction.is_coordinated()
            || !D::BLOCKING && may_be_dropped_alone()
    }

    /// Readies an open transaction for a statement that may have to be stopped.
    pub(super) async fn arm(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
        needs_mark: bool,
    ) -> Result<(), D::Error> {
        let Some(server) = self.dialect().server().filter(|_| self.stage.is_none()) else {
            return Ok(());
        };
        if needs_mark && self.ledger.entries().has_snapshot && self.holding.mark().is_none() {
            self.note(turn.run_for_identity(server.identify()).await?);
        }
        if let Some(sql) = server.own_time_limit()
            && transaction.deadline().is_some()
            && self.ledger.entries().time_limit.own.is_none()
        {
            self.note(turn.run_for_identity(sql).await?);
        }
        match self.take_time_limit(transaction) {
            Some(sql) => turn.run(&sql).await.map(drop).inspect_err(|_| {
                self.ledger.entries().time_limit.forget();
            }),
            None => Ok(()),
        }
    }

    /// Whether [`arm`](Self::arm) may have anything to do.
    pub(super) fn may_need_arming(&self, transaction: &Transaction, needs_mark: bool) -> bool {
        needs_mark && self.holding.mark().is_none()
            || transaction.deadline().is_some()
            || self.ledger.entries().time_limit.sent.is_some()
    }

    pub(super) fn note(&self, identity: Identity) {
        let mark = self.session.state.lock().mark;
        (self.holding.mark).store(mark.unwrap_or(0), Ordering::Release);
        let mut entries = self.ledger.entries();
        entries.receipt = entries.receipt.or(identity.receipt);
        if let (None, Some(own)) = (entries.time_limit.own, identity.time_limit) {
            entries.time_limit.own = Some(own);
            // `BEGIN` has set ours without knowing.
            if !own.is_zero() {
                entries.time_limit.forget();
            }
        }
    }

    /// The SQL that brings the server's limit in line with the deadline, if it is not.
    pub(super) fn take_time_limit(&self, transaction: &Transaction) -> Option<String> {
        let server = self.dialect().server()?;
        let left = |at: Instant| at.saturating_duration_since(Instant::now());
        // A little late, so that the deadline has passed here when the server stops the statement.
        let limit = transaction.deadline().map(|at| left(at) + SHORTEST_LIMIT);
        let change = self.ledger.entries().time_limit.change_to(limit)?;
        Some(server.limit_time(change))
    }

    /// The SQL that takes back a limit which would outlast the transaction, and hurry its commit.
    pub(super) fn time_limit_removal(&self) -> Option<String> {
        let server = (self.dialect().server()).filter(|it| !it.has_local_settings())?;
        self.ledger.entries().time_limit.sent?;
        Some(server.limit_time(TimeLimit {
            limit: None,
            own: Duration::ZERO,
            is_first: false,
        }))
    }

    pub(super) fn note_time_limit_removed(&self) {
        self.ledger.entries().time_limit.sent = None;
    }

    /// The SQL that limits lock waits, if the transaction is promoted and it is not yet in force.
    pub(super) fn take_lock_wait_limit(&self, transaction: &Transaction) -> Option<String> {
        let limit = transaction.lock_wait_limit()?;
        let server = self.dialect().server().filter(|_| self.stage.is_none())?;
        let mut entries = self.ledger.entries();
        if std::mem::replace(&mut entries.waits_are_limited, true) {
            return None;
        }
        let (statement, restore) = server.limit_lock_waits(limit);
        entries.after_end.extend(restore.map(str::to_owned));
        Some(statement)
    }
}

impl<D: Driver> Unmarked for Branch<D> {
    fn identify(self: Arc<Self>) {
        self.session.runtime.clone().spawn(async move {
            let Ok(mut turn) = self.session.try_turn(Holder::Internal) else {
                return;
            };
            let (transaction, is_settled) = {
                let entries = self.ledger.entries();
                let is_open = entries.phase == Phase::Open && entries.broken.is_none();
                let is_quiet =
                    !entries.needs_verifying() && !entries.savepoints.rollback_is_queued();
                (
                    entries.transaction.clone(),
                    is_open && is_quiet && entries.has_snapshot,
                )
            };
            if let Some(server) = self.dialect().server().filter(|_| is_settled) {
                match turn.run_for_identity(server.identify()).await {
                    Ok(identity) => self.note(identity),
                    Err(error) => {
                        let error = self.session.pool.driver.describe(&error);
                        (self.ledger).record(&transaction, &error, self.dialect().effect(&error));
                    }
                }
            }
            drop(turn);
            self.lease_returned();
        });
    }
}
