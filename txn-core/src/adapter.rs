//! Services for crates that connect a driver to transactions. Applications need none of them.
//!
//! An adapter for an SQL database should build on the `txn-sql` crate, which uses these.

use std::time::Duration;

use crate::observer::held::open_transactions;
pub use crate::observer::held::{Hold, list_holds_with};
use crate::observer::{self, AttemptOutcome, Event};
pub use crate::scope::connections::{KeptConnection, KeptConnections};
use crate::scope::context::Role;
pub use crate::scope::locals::{provide, provide_async, provided};
use crate::scope::{Scope, ambient};
pub use crate::support::background::{spawn, spawn_thread};
pub use crate::support::executor::block_on;
pub use crate::support::options::default_timeout;
pub use crate::support::report::report;
pub use crate::support::timer::{Alarm, Sleep, sleep};
use crate::support::{Error, Site, TransactionId, id};
pub use crate::two_phase::catch_up::{Laggards, catch_up};

/// The innermost scope around the calling code, with or without a transaction.
pub fn current_scope() -> Option<Site> {
    let frame = ambient::with(|ambient| ambient.frame.get());
    (frame.role != Role::Outside).then_some(frame.site)
}

/// The transactions that cannot end before the calling code returns, other than its own. Waiting
/// for a lock or a connection that one of them holds would never end.
pub fn suspended() -> Vec<TransactionId> {
    ambient::with(|ambient| {
        let own = ambient.header.get().serial;
        let suspended = ambient.suspended.borrow();
        let others = suspended.iter().filter(|&&serial| serial != own);
        others.map(|&serial| TransactionId::local(serial)).collect()
    })
}

/// Says why the calling code's statement is about to fail, where the driver's own error cannot.
/// If the enclosing transaction or `suppress` scope then returns an error, it returns this one.
pub fn explain_failure(error: Error) {
    if current_scope().is_some() {
        ambient::with(|ambient| _ = ambient.explanation.borrow_mut().get_or_insert(error));
    }
}

/// Whether anything listens to events, so that it is worth gathering figures for them.
pub fn is_observed() -> bool {
    observer::is_watching()
}

/// `scope` for a library's own housekeeping, whose transactions observers do not hear of.
pub fn unobserved(mut scope: Scope) -> Scope {
    scope.options.is_observed = false;
    scope
}

/// Tells the observers of an [`Event::HeldLong`], if that is due. They do not hold up the caller.
pub fn observe_hold(hold: &Hold) {
    if hold.has_become_long() {
        let id = hold.transaction.id();
        if let Some(held) = open_transactions().into_iter().find(|it| it.id == id) {
            spawn_thread(Box::pin(async move {
                observer::emit(|| Event::HeldLong(&held))
            }));
        }
    }
}

/// Tells the observers of an [`Event::OutboxAttempt`].
pub fn observe_attempt(outbox: &str, message: &str, id: &str, attempt: u32, end: AttemptOutcome) {
    observer::emit(|| Event::OutboxAttempt {
        outbox,
        message,
        id,
        attempt,
        outcome: end,
    });
}

/// Tells the observers of an [`Event::OutboxBacklog`].
pub fn observe_backlog(outbox: &str, waiting: u64, parked: u64, age: Duration) {
    observer::emit(|| Event::OutboxBacklog {
        outbox,
        waiting,
        parked,
        age,
    });
}

/// Marks a connection as lent to the calling scope, so that a second request from that scope or
/// its callees can be refused at once instead of waiting for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loan(u64);

impl Loan {
    /// Starts a loan to the calling scope. A scope remembers only its newest.
    pub fn start() -> Loan {
        let mark = id::unique();
        ambient::with(|ambient| ambient.update_frame(|frame| frame.loan = mark));
        Loan(mark)
    }

    /// The newest loan to the calling scope or its callers.
    pub fn newest() -> Option<Loan> {
        let mark = ambient::with(|ambient| ambient.frame.get().loan);
        (mark != 0).then_some(Loan(mark))
    }
}
