//! The shop as its clients see it, checked against what a second connection sees.

mod app;
mod gateway;
mod http;
mod storage;

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use futures::future::join_all;
use serde_json::json;

use self::app::App;
use self::gateway::{ABOUT_TO_CAPTURE, DOOMED_SHOP, SLOW_CARD};
use self::storage::Storage;

const CARD: &str = "4242";
const UNTOUCHED: [i64; 3] = [5, 0, 0];

/// Well within the shop's own timeout, so that it cannot be what frees a lock.
async fn soon<F: Future>(future: F) -> F::Output {
    let limit = Duration::from_secs(15);
    tokio::time::timeout(limit, future).await.expect("it hangs")
}

macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use super::{App, Storage};

            async fn run(storage: Storage) {
                super::$test(App::start(&storage.url()).await).await;
                storage.remove().await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                run(Storage::sqlite()).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            async fn postgres() {
                run(Storage::postgres().await).await;
            }
        }
    )*};
}

on_both_databases![
    an_order_commits_and_is_paid_for_once,
    a_refused_order_leaves_nothing,
    a_client_that_disconnects_commits_nothing_and_frees_the_lock,
    a_rush_sells_exactly_the_stock,
];

async fn an_order_commits_and_is_paid_for_once(app: App) {
    let items = [("mug", 2), ("teapot", 1)];
    let order = json!({
        "id": "a",
        "cents": 4300,
        "items": [{ "sku": "mug", "quantity": 2 }, { "sku": "teapot", "quantity": 1 }],
    });

    assert_eq!(app.order("a", CARD, &items).await, (201, order.clone()));
    assert_eq!(app.order("a", CARD, &[("mug", 1)]).await.0, 409);

    assert_eq!(app.mugs_orders_items().await, [3, 1, 2]);
    assert_eq!(app.captured().await, ["a"]);
    assert_eq!(app.get("/orders/a").await, (200, order));
    assert_eq!(app.get("/products").await.1[0]["stock"], 3);
}

async fn a_refused_order_leaves_nothing(app: App) {
    for (card, second_item, status, message) in [
        ("0000", ("teapot", 1), 402, "the card was declined"),
        (CARD, ("teapot", 2), 409, "not enough of teapot in stock"),
        (CARD, ("spoon", 1), 422, "there is no product spoon"),
        (CARD, ("teapot", -1), 422, "a quantity must be at least 1"),
    ] {
        let response = app.order("a", card, &[("mug", 1), second_item]).await;

        assert_eq!(response, (status, json!({ "error": message })));
        assert_eq!(app.mugs_orders_items().await, UNTOUCHED);
    }
    assert_eq!(app.get("/orders/a").await.0, 404);
    assert!(app.captured().await.is_empty());
}

async fn a_client_that_disconnects_commits_nothing_and_frees_the_lock(app: App) {
    let request = app.send_order("a", SLOW_CARD, &[("mug", 2)]).await;
    soon(app.gateway.reached.notified()).await;
    assert_eq!(app.mugs_orders_items().await, UNTOUCHED);

    drop(request);

    // This waits for the request's lock, with no other request to prompt a clean-up.
    let write = "UPDATE products SET stock = stock WHERE sku = 'mug' RETURNING stock";
    assert_eq!(app.outside(write).await.unwrap(), 5);
    assert_eq!(app.mugs_orders_items().await, UNTOUCHED);
    assert!(app.captured().await.is_empty());

    assert_eq!(app.order("a", CARD, &[("mug", 5)]).await.0, 201);
    assert_eq!(app.mugs_orders_items().await, [0, 1, 1]);
}

async fn a_rush_sells_exactly_the_stock(app: App) {
    let buy = async |buyer: u8| app.order(&buyer.to_string(), CARD, &[("mug", 1)]).await.0;

    let mut statuses = join_all((0..12).map(buy)).await;

    statuses.sort_unstable();
    assert_eq!(statuses, [[201; 5].as_slice(), &[409; 7]].concat());
    assert_eq!(app.mugs_orders_items().await, [0, 5, 5]);
    assert_eq!(app.captured().await.len(), 5);
}

/// It runs itself again as the shop that dies. The relays have their default settings.
#[tokio::test(flavor = "multi_thread")]
async fn a_payment_is_captured_after_a_kill_between_commit_and_capture() {
    if let Ok(url) = std::env::var(DOOMED_SHOP) {
        let app = App::start(&url).await;
        app.order("a", CARD, &[("mug", 2)]).await;
        return soon(std::future::pending()).await;
    }
    let storage = Storage::sqlite();
    let mut doomed = Command::new(std::env::current_exe().unwrap())
        .args(["after_a_kill_between_commit_and_capture", "--nocapture"])
        .env(DOOMED_SHOP, storage.url())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(doomed.stdout.take().unwrap()).lines();
    let has_committed = lines.any(|line| line.unwrap().ends_with(ABOUT_TO_CAPTURE));
    doomed.kill().unwrap();
    doomed.wait().unwrap();
    assert!(has_committed);

    let app = App::start(&storage.url()).await;
    assert_eq!(app.mugs_orders_items().await, [3, 1, 1]);
    assert_eq!(app.captured().await, ["a"]);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_loser_of_a_conflict_is_retried() {
    let storage = Storage::postgres().await;
    let app = App::start(&storage.url()).await;
    let winner = app.send_order("a", SLOW_CARD, &[("mug", 1)]).await;
    soon(app.gateway.reached.notified()).await;

    // Once it waits for the row, it has read a stock that is about to be stale.
    let loser = app.send_order("b", CARD, &[("mug", 2)]).await;
    let waiting = "SELECT count(*) FROM pg_stat_activity \
                   WHERE datname = current_database() AND wait_event_type = 'Lock'";
    soon(async { while app.outside(waiting).await.unwrap() == 0 {} }).await;
    app.gateway.release.notify_one();

    assert_eq!(winner.response().await.0, 201);
    assert_eq!(loser.response().await.0, 201);
    assert_eq!(app.mugs_orders_items().await, [2, 2, 2]);
    storage.remove().await;
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_lost_answer_to_the_commit_tells_the_client_to_look() {
    use txn_test_servers::{Kind, Proxy, Server};

    // Its own server, since the shared one may not be on loopback.
    let server = Server::start(Kind::Postgres);
    let proxy = Proxy::start(&server.url());
    let app = App::without_relay(&proxy.url()).await;
    let request = app.send_order("a", SLOW_CARD, &[("mug", 1)]).await;
    soon(app.gateway.reached.notified()).await;

    proxy.cut_after("COMMIT");
    app.gateway.release.notify_one();

    let advice = "the order may have been placed; look it up before trying again";
    assert_eq!(request.response().await, (500, json!({ "error": advice })));
    assert_eq!(app.get("/orders/a").await.0, 200);
}
