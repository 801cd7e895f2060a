//! The `metrics` feature, read from a recorder.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use metrics::atomics::AtomicU64;
use metrics::{
    Counter, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder, SharedString, Unit,
};
use txn_observer_tests::{dawdle, leave_a_branch, notify, park_a_message, pay, until};

static VALUES: Mutex<BTreeMap<String, Arc<AtomicU64>>> = Mutex::new(BTreeMap::new());

struct Values;

fn cell(key: &Key) -> Arc<AtomicU64> {
    let labels: String = key
        .labels()
        .map(|it| format!(" {}={}", it.key(), it.value()))
        .collect();
    VALUES
        .lock()
        .unwrap()
        .entry(format!("{}{labels}", key.name()))
        .or_default()
        .clone()
}

/// Counts the samples that are a plausible number of seconds.
struct Samples(Arc<AtomicU64>);

impl HistogramFn for Samples {
    fn record(&self, seconds: f64) {
        self.0
            .fetch_add((seconds > 0.0 && seconds < 600.0).into(), Ordering::SeqCst);
    }
}

impl Recorder for Values {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(cell(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(cell(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(Arc::new(Samples(cell(key))))
    }
}

fn value(name: &str) -> u64 {
    VALUES.lock().unwrap()[name].load(Ordering::SeqCst)
}

#[test]
fn outcomes_durations_retries_and_unresolved_branches_are_measured() {
    metrics::set_global_recorder(Values).unwrap();

    pay().and_then(|()| pay()).unwrap();
    for outcome in ["committed", "rolled_back"] {
        assert_eq!(
            value(&format!(
                "txn_transactions_total function=pay outcome={outcome}"
            )),
            2
        );
        assert_eq!(
            value(&format!(
                "txn_transaction_duration_seconds function=pay outcome={outcome}"
            )),
            2
        );
    }
    assert_eq!(value("txn_retries_total function=pay"), 2);

    dawdle().unwrap();
    let long = "txn_long_transactions_total function=dawdle last_user=dawdle databases=orders";
    until(|| {
        VALUES
            .lock()
            .unwrap()
            .get(long)
            .is_some_and(|it| it.load(Ordering::SeqCst) == 1)
    });

    notify().unwrap();
    assert_eq!(value("txn_background_errors_total"), 1);

    park_a_message();
    assert_eq!(
        value("txn_outbox_attempts_total outbox=shop message=placed outcome=parked"),
        1
    );
    let gauge = |name| f64::from_bits(value(&format!("txn_outbox_{name} outbox=shop")));
    assert_eq!(
        ["waiting", "parked", "age_seconds"].map(gauge),
        [3.0, 1.0, 90.0]
    );

    let (coordinator, billing) = leave_a_branch();
    let after_a_pass = || {
        coordinator.recover().wait().unwrap();
        ["txn_unresolved_branches", "txn_recovery_errors"]
            .map(|name| f64::from_bits(value(&format!("{name} coordinator=shop"))))
    };
    assert_eq!(after_a_pass(), [1.0, 1.0]);
    billing.reconnect();
    assert_eq!(after_a_pass(), [0.0, 0.0]);
}
