//! Which function holds a transaction open.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use txn_core::observer::{Event, Held, Observer, add_observer};
use txn_core::{Coordinator, Error, Transaction, TransactionId, open_transactions, transactional};
use txn_outbox_tests::{Db, Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::unique_name;

const LIMIT: Duration = Duration::from_millis(300);

static REPORTED: Mutex<Vec<Held>> = Mutex::new(Vec::new());

struct Reports;

impl Observer for Reports {
    fn event(&self, event: &Event<'_>) {
        if let Event::HeldLong(held) = event {
            REPORTED.lock().unwrap().push((*held).clone());
        }
    }
}

fn listed(id: TransactionId) -> Option<Held> {
    open_transactions().into_iter().find(|it| it.id == id)
}

fn reported(id: TransactionId) -> Vec<Held> {
    REPORTED
        .lock()
        .unwrap()
        .iter()
        .filter(|it| it.id == id)
        .cloned()
        .collect()
}

#[transactional]
async fn reserve(db: &Db) -> Result<(), Error> {
    db.run("INSERT INTO applied (n) VALUES (1)").await
}

#[transactional]
async fn charge(db: &Db) -> Result<(), Error> {
    db.run("INSERT INTO applied (n) VALUES (2)").await
}

#[transactional]
async fn check_out(orders: &Db, billing: &Db) -> Result<TransactionId, Error> {
    let (id, started) = (Transaction::require()?.id(), Instant::now());
    let is = |site: txn_core::Site, name| site.function().unwrap().ends_with(name);
    assert!(listed(id).is_none());
    reserve(orders).await?;
    charge(billing).await?;
    let held = listed(id).unwrap();
    assert!(
        is(held.root, "check_out") && is(held.last_user, "charge"),
        "{held}"
    );
    assert_eq!(
        held.databases,
        [orders, billing].map(|it| it.any_database().resource().clone())
    );

    while reported(id).is_empty() || listed(id).unwrap().idle < LIMIT * 2 {
        assert!(started.elapsed().as_secs() < 60, "it was never reported");
        tokio::time::sleep(LIMIT / 10).await;
    }
    let before = Instant::now();
    reserve(orders).await?;
    let held = listed(id).unwrap();
    assert!(
        is(held.last_user, "reserve") && held.idle <= before.elapsed(),
        "{held}"
    );
    assert!(
        (LIMIT * 2..=started.elapsed()).contains(&held.age),
        "{held}"
    );
    let [report] = &reported(id)[..] else {
        panic!("it was reported twice")
    };
    assert!(
        is(report.root, "check_out") && report.age >= LIMIT,
        "{report}"
    );
    Ok(id)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_transaction_is_listed_while_it_holds_connections_and_reported_once() {
    add_observer(Reports);
    txn_core::set_long_transaction_limit(LIMIT);
    let servers = Driver::all_for(Dialect::Postgres)
        .into_iter()
        .map(|it| (it, Dialect::Postgres));
    for (driver, dialect) in servers.chain([(Driver::Rusqlite, Dialect::Sqlite)]) {
        let stores = [
            Store::create(dialect).await,
            Store::create(Dialect::Postgres).await,
        ];
        let (orders, billing) = (
            driver.open(&stores[0].url, 2).await,
            Driver::Sqlx.open(&stores[1].url, 2).await,
        );
        let builder =
            Coordinator::builder(unique_name("held")).resource("orders", &*orders.recoverable);
        let _coordinator = builder
            .resource("billing", &*billing.recoverable)
            .start()
            .await
            .unwrap();
        assert!(listed(check_out(&orders, &billing).await.unwrap()).is_none());
    }
}
