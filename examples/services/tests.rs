use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use txn_test_servers::{Kind, Server, with_database};

use crate::client::Client;
use crate::db::Db;
use crate::orders::{self, NewOrder};
use crate::payments;
use crate::process::{Service, System, serve_if_asked};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_order_is_paid_once_on_sqlite() {
    serve_if_asked().await.unwrap();
    kill_both(System::on_sqlite().unwrap(), 200).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn every_order_is_paid_once_on_postgres() {
    let server = Server::start(Kind::Postgres);
    Db::open(&server.url(), "CREATE DATABASE payments")
        .await
        .unwrap();
    kill_both(
        System::on(&server.url(), &with_database(&server.url(), "payments")).unwrap(),
        20,
    )
    .await;
}

async fn kill_both(system: System, kills: usize) {
    let (client, is_over) = (
        Client::new(&system).unwrap(),
        Arc::new(AtomicBool::new(false)),
    );
    let customer = |lane: i64| {
        let (client, is_over) = (client.clone(), Arc::clone(&is_over));
        tokio::spawn(async move {
            let mut orders = Vec::new();
            for cents in (lane * 1_000_000..).take_while(|_| !is_over.load(Ordering::Relaxed)) {
                let (key, new) = (format!("request {cents}"), NewOrder { cents });
                let (first, second) =
                    tokio::join!(client.order(&key, &new), client.order(&key, &new));
                assert_eq!(first.as_ref().unwrap(), &second.unwrap());
                orders.push([first.unwrap(), cents]);
                tokio::time::sleep(Duration::from_millis(30)).await;
            }
            orders
        })
    };
    let customers = [1, 2].map(customer);
    let keep_killing = async |service: &Service, seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let (http, url) = (
            crate::client::http().unwrap(),
            format!("http://{}", service.address),
        );
        for life in 0..kills {
            let _process = service.start().unwrap();
            // A quarter may die as they start. The rest are serving first, however slow the machine.
            let patience = Instant::now() + Duration::from_secs(60);
            while life % 4 > 0 && http.get(&url).send().await.is_err() {
                assert!(Instant::now() < patience, "it never started");
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            tokio::time::sleep(Duration::from_millis(random.u64(..200))).await;
        }
    };
    tokio::join!(
        keep_killing(&system.orders, 1),
        keep_killing(&system.payments, 2)
    );

    let _services = [&system.orders, &system.payments].map(|it| it.start().unwrap());
    is_over.store(true, Ordering::Relaxed);
    let mut told = Vec::new();
    for customer in customers {
        told.extend(customer.await.unwrap());
    }
    told.sort_unstable();
    let refusal = client
        .order("request 1000000", &NewOrder { cents: 1 })
        .await;
    assert!(refusal.unwrap_err().to_string().contains("422"));
    client.await_payments(told.len()).await.unwrap();

    let shop = Db::open(&system.orders.database, orders::TABLE)
        .await
        .unwrap();
    let bank = Db::open(&system.payments.database, payments::TABLE)
        .await
        .unwrap();
    while shop.outbox("orders").backlog().await.unwrap().waiting > 0 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let expected = Vec::from_iter(told.iter().map(|[order, cents]| order * 10_000_000 + cents));
    let ordered = shop.numbers("SELECT id * 10000000 + cents FROM orders ORDER BY 1", &[]);
    let paid = bank.numbers(
        "SELECT order_id * 10000000 + cents FROM payments ORDER BY 1",
        &[],
    );
    println!("{} orders", expected.len());
    assert!(!expected.is_empty());
    assert_eq!(
        (&ordered.await.unwrap(), &paid.await.unwrap()),
        (&expected, &expected)
    );
}
