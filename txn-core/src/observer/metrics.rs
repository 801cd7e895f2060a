//! Counters, a histogram and gauges, for the `metrics` facade.

use metrics::{counter, gauge, histogram};

use super::Event;

pub(super) fn record(event: &Event<'_>) {
    match *event {
        Event::Ended {
            transaction,
            duration,
            ..
        } => {
            let labels = [
                ("function", transaction.root().name()),
                ("outcome", transaction.status().to_string().into()),
            ];
            counter!("txn_transactions_total", &labels).increment(1);
            histogram!("txn_transaction_duration_seconds", &labels).record(duration);
        }
        Event::HeldLong(held) => {
            let labels = [
                ("function", held.root.name()),
                ("last_user", held.last_user.name()),
                ("databases", held.places().into()),
            ];
            counter!("txn_long_transactions_total", &labels).increment(1);
        }
        Event::Retrying { root, .. } => {
            counter!("txn_retries_total", "function" => root.name()).increment(1);
        }
        Event::RecoveryPass {
            coordinator,
            report,
        } => {
            let branches: usize = report.unresolved.iter().map(|it| it.resources.len()).sum();
            let labels = [("coordinator", coordinator.to_owned())];
            gauge!("txn_unresolved_branches", &labels).set(branches as f64);
            gauge!("txn_recovery_errors", &labels).set(report.errors.len() as f64);
        }
        Event::OutboxAttempt {
            outbox,
            message,
            outcome,
            ..
        } => {
            let labels = [
                ("outbox", outbox.to_owned()),
                ("message", message.to_owned()),
                ("outcome", outcome.to_string()),
            ];
            counter!("txn_outbox_attempts_total", &labels).increment(1);
        }
        Event::OutboxBacklog {
            outbox,
            waiting,
            parked,
            age,
        } => {
            let labels = [("outbox", outbox.to_owned())];
            gauge!("txn_outbox_waiting", &labels).set(waiting as f64);
            gauge!("txn_outbox_parked", &labels).set(parked as f64);
            gauge!("txn_outbox_age_seconds", &labels).set(age);
        }
        _ => {}
    }
}
