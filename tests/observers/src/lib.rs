//! Work for observers to watch. Observers are global, so each kind has a test binary of its own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use txn_core::participant::{CommitError, Durable, Resource, Vote};
use txn_core::two_phase::{
    BranchId, BranchStore, Decision, DecisionStore, Recoverable, Registration, Resolution,
    StoredDecision,
};
use txn_core::{
    BoxError, Coordinator, Error, ErrorKind, Transaction, TransactionId, transactional,
};

/// Stands for a parameter that a database has quoted in its error.
pub const SECRET: &str = "4111-1111";

/// Conflicts once, then commits.
#[transactional(requires_new, isolation = snapshot, retry = 1)]
pub fn pay() -> Result<(), Error> {
    let transaction = Transaction::require()?;
    if transaction.attempt() == 1 {
        transaction.abort(Error::new(
            ErrorKind::Conflict,
            format!("duplicate card {SECRET}"),
        ));
    }
    Ok(())
}

/// Commits, and has an after-hook that panics.
#[transactional]
pub fn notify() -> Result<(), Error> {
    txn_core::after_commit(|| panic!("the mail server is down"));
    Ok(())
}

/// Commits on two resources, the second of which is unreachable from its prepare until the result's
/// `reconnect`.
pub fn leave_a_branch() -> (Coordinator, Store) {
    let (orders, billing) = (Store::new("orders"), Store::new("billing"));
    let builder = Coordinator::builder("shop")
        .resource("orders", &orders)
        .resource("billing", &billing);
    let coordinator = builder.recovery_interval(None).start().wait().unwrap();
    billing.0.is_down.store(true, Ordering::SeqCst);
    order(&[&orders, &billing]).unwrap();
    (coordinator, billing)
}

#[transactional]
fn order(stores: &[&Store]) -> Result<(), Error> {
    let transaction = Transaction::require()?;
    let enlist = |store: &&Store| {
        transaction.enlist_durable(&store.0.resource, || Ok(Store::clone(store)), |_| ())
    };
    stores.iter().try_for_each(enlist)
}

/// A resource for a single transaction that never aborts.
#[derive(Clone)]
pub struct Store(Arc<State>);

struct State {
    resource: Resource,
    prepared: Mutex<Vec<String>>,
    is_down: AtomicBool,
}

impl Store {
    fn new(label: &str) -> Store {
        Store(Arc::new(State {
            resource: Resource::new(label),
            prepared: Mutex::default(),
            is_down: AtomicBool::new(false),
        }))
    }

    pub fn reconnect(&self) {
        self.0.is_down.store(false, Ordering::SeqCst);
    }
}

impl Recoverable for Store {
    fn registration(&self) -> Registration {
        let store = Arc::new(self.clone());
        Registration::new(&self.0.resource)
            .with_branches(store.clone())
            .with_decisions(store)
    }
}

impl Durable for Store {
    fn commit_single_phase(&self) -> Result<(), CommitError> {
        Ok(())
    }

    fn rollback(&self) -> Result<(), BoxError> {
        Err("it was to commit".into())
    }

    fn record_decision(&self, _: &Decision) -> Result<(), BoxError> {
        Ok(())
    }

    fn prepare(&self, branch: &BranchId) -> Result<Vote, BoxError> {
        self.0.prepared.lock().unwrap().push(branch.to_string());
        Ok(Vote::Prepared)
    }

    fn commit_prepared(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.commit(branch)
    }
}

impl BranchStore for Store {
    fn prepared(&self) -> Result<Vec<String>, BoxError> {
        Ok(self.0.prepared.lock().unwrap().clone())
    }

    fn commit(&self, _: &BranchId) -> Result<Resolution, BoxError> {
        if self.0.is_down.load(Ordering::SeqCst) {
            return Err("connection refused".into());
        }
        self.0.prepared.lock().unwrap().clear();
        Ok(Resolution::Done)
    }

    fn rollback(&self, _: &BranchId) -> Result<Resolution, BoxError> {
        Err("it was to commit".into())
    }
}

impl DecisionStore for Store {
    fn check(&self) -> Result<(), BoxError> {
        Ok(())
    }

    fn enlist(&self) -> Result<(), Error> {
        Ok(())
    }

    fn is_committed(&self, _: &Decision) -> Result<Option<bool>, BoxError> {
        Ok(Some(true))
    }

    fn list(&self, _: &str, _: &str, _: usize) -> Result<Vec<StoredDecision>, BoxError> {
        Ok(Vec::new())
    }

    fn delete(&self, _: &[TransactionId]) -> Result<(), BoxError> {
        Ok(())
    }
}

/// Says what an outbox's relay would. The outbox's own tests check that it does.
pub fn park_a_message() {
    use txn_core::adapter::{observe_attempt, observe_backlog};

    observe_attempt(
        "shop",
        "placed",
        "7",
        20,
        txn_core::observer::AttemptOutcome::Parked,
    );
    observe_backlog("shop", 3, 1, std::time::Duration::from_secs(90));
}

/// Says, as an adapter's watchdog would at each look, that it has held a connection for a minute.
#[txn_core::transactional]
pub fn dawdle() -> Result<(), txn_core::Error> {
    use txn_core::adapter::{Hold, list_holds_with, observe_hold};

    fn holds() -> Vec<Hold> {
        Vec::from_iter(txn_core::Transaction::current().map(|transaction| Hold {
            transaction,
            database: txn_core::participant::Resource::new("orders"),
            age: std::time::Duration::from_secs(60),
            idle: std::time::Duration::from_secs(59),
            recency: 0,
        }))
    }
    list_holds_with(holds);
    (0..2).for_each(|_| observe_hold(&holds()[0]));
    Ok(())
}

/// Waits for what another thread records.
pub fn until(is_met: impl Fn() -> bool) {
    let has_come = |_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        is_met()
    };
    assert!((0..6000).any(has_come), "it never happened");
}
