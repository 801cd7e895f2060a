//! A span for each transaction, under the target `txn`.

use std::cell::RefCell;

use tracing::field::{Empty, debug, display};
use tracing::span::EnteredSpan;
use tracing::{Level, Span};

use super::{Event, RecoveryStep};
use crate::state::Shared;
use crate::support::{ErrorKind, Site, lock};

thread_local! {
    /// What each `enter` on this thread has entered. The transaction may end before its `exit`.
    static ENTERED: RefCell<Vec<EnteredSpan>> = const { RefCell::new(Vec::new()) };
}

#[inline]
pub(super) fn is_listening() -> bool {
    tracing::span_enabled!(target: "txn", Level::INFO)
}

fn span_of(shared: &Shared) -> Span {
    let span = (shared.observation.get()).and_then(|it| lock(&it.span).clone());
    span.unwrap_or_else(Span::none)
}

fn replace_span(shared: &Shared, span: Option<Span>) -> Option<Span> {
    std::mem::replace(&mut lock(&shared.observation.get()?.span), span)
}

pub(super) fn enter(shared: &Shared) {
    let entered = span_of(shared).entered();
    let _thread_is_exiting = ENTERED.try_with(|stack| stack.borrow_mut().push(entered));
}

pub(super) fn exit() {
    let _exited = ENTERED.try_with(|stack| stack.borrow_mut().pop());
}

pub(super) fn doomed(shared: &Shared, by: Option<Site>, cause: ErrorKind) {
    let _entered = span_of(shared).entered();
    tracing::info!(target: "txn", id = %shared.id(), by = by.map(display), ?cause, "doomed");
}

pub(super) fn record(event: &Event<'_>) {
    match *event {
        Event::Began { transaction, mode } => {
            let span = tracing::info_span!(
                target: "txn",
                "transaction",
                function = &*transaction.root().name(),
                id = %transaction.id(),
                %mode,
                isolation = %transaction.isolation(),
                attempt = transaction.attempt(),
                outcome = Empty,
                failure = Empty,
            );
            replace_span(&transaction.shared, Some(span));
        }
        Event::Ended {
            transaction,
            failure,
            ..
        } => {
            let span = replace_span(&transaction.shared, None).unwrap_or_else(Span::none);
            span.record("outcome", display(transaction.status()));
            span.record("failure", failure.map(debug));
        }
        // It may come from another thread, so `doomed` writes it, inside the span.
        Event::Doomed { .. } => {}
        Event::Promoted {
            transaction,
            resource,
        } => {
            tracing::info!(target: "txn", id = %transaction, %resource, "promoted");
        }
        Event::HeldLong(held) => tracing::warn!(
            target: "txn",
            id = %held.id,
            function = &*held.root.name(),
            last_user = &*held.last_user.name(),
            age = ?held.age,
            idle = ?held.idle,
            databases = held.places(),
            "long transaction"
        ),
        Event::Retrying { root, attempt } => {
            tracing::info!(target: "txn", function = &*root.name(), attempt, "retrying");
        }
        Event::TwoPhase {
            transaction,
            step,
            resource,
        } => {
            tracing::debug!(target: "txn", id = %transaction, ?step, resource, "two-phase commit");
        }
        Event::Recovery {
            coordinator,
            step,
            resource,
            transaction,
        } => {
            let id = transaction.map(display);
            if matches!(step, RecoveryStep::Committed | RecoveryStep::RolledBack) {
                tracing::info!(target: "txn", coordinator, ?step, resource, id, "recovered");
            } else {
                tracing::trace!(target: "txn", coordinator, ?step, resource, id, "recovery");
            }
        }
        Event::RecoveryPass {
            coordinator,
            report,
        } => {
            let (unresolved, errors) = (report.unresolved.len(), report.errors.len());
            tracing::debug!(target: "txn", coordinator, unresolved, errors, "recovery pass");
        }
        Event::OutboxAttempt {
            outbox,
            message: name,
            id,
            attempt,
            outcome,
        } => {
            let outcome = outcome.to_string();
            tracing::info!(target: "txn", outbox, name, id, attempt, outcome, "outbox attempt");
        }
        Event::OutboxBacklog {
            outbox,
            waiting,
            parked,
            age,
        } => {
            tracing::debug!(target: "txn", outbox, waiting, parked, ?age, "outbox backlog");
        }
    }
}
