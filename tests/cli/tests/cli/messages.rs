//! Parked messages.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use txn_core::{Error, Scope};
use txn_outbox::{Message, Outbox};
use txn_outbox_tests::{Driver, Store};
use txn_sql::Dialect;

use crate::support::Txn;

const HOSTILE: &str = "\u{1b}[2J\u{9b}\u{7}\r\u{202e}";

#[derive(Serialize, Deserialize)]
pub struct Job(i64, Option<String>, String);

impl Message for Job {
    const NAME: &'static str = "job";

    fn key(&self) -> Option<String> {
        self.1.clone()
    }
}

async fn outbox_with(
    store: &Store,
    schema: Option<&str>,
    jobs: impl Iterator<Item = (i64, Option<String>)>,
) -> Outbox {
    let outbox = Outbox::new("shop", &Driver::Sqlx.open(&store.url, 3).await);
    let outbox = schema
        .iter()
        .fold(outbox, Outbox::in_schema)
        .with_headers(|it| it.insert("by", HOSTILE));
    outbox.create_tables().await.unwrap();
    let send = async {
        for (n, key) in jobs {
            outbox
                .send_async(&Job(n, key, format!("card 4111 {HOSTILE}")))
                .await?;
        }
        Ok::<_, Error>(())
    };
    Scope::default().run_async(send).await.unwrap();
    outbox
}

/// Parks each job whose number is below `first_good`, and applies the others.
async fn relay(store: &Store, outbox: &Outbox, first_good: i64) {
    let handled = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let noted = handled.clone();
    let relay = outbox.relay().max_attempts(1).on_async(move |Job(n, ..)| {
        std::future::ready(
            (n >= first_good)
                .then(|| noted.lock().unwrap().push(n))
                .ok_or(format!("declined {HOSTILE}")),
        )
    });
    drop(relay.run_waiting().await);
    let handled = handled.lock().unwrap().clone();
    for n in handled {
        store
            .outsider
            .run(format!("INSERT INTO applied (n) VALUES ({n})"))
            .await
            .unwrap();
    }
}

async fn a_parked_message_with_others_behind_it(dialect: Dialect) {
    let store = Store::create(dialect).await;
    let txn = Txn::on(&[("orders", &store.url)]);
    let schema = Some("infra").filter(|_| dialect != Dialect::MySql);
    let outbox = outbox_with(&store, schema, (1..=4).map(|n| (n, Some(HOSTILE.into())))).await;
    txn.run("status", 0).says("shop");
    relay(&store, &outbox, 3).await;

    txn.run("status", 1).says("1 message is parked");
    let listed = txn.json("outbox list", 1)["messages"].take();
    assert_eq!(
        ["behind", "key", "schema"].map(|it| listed[0][it].clone()),
        [json!(3), json!(HOSTILE), json!(schema)]
    );
    let id = listed[0]["id"].as_str().unwrap();
    let show = format!("outbox show {id}");
    for (words, code) in [
        ("outbox list", 1),
        ("outbox list --json", 1),
        ("status --json", 1),
        (&show, 0),
        (&format!("{show} --json"), 0),
    ] {
        let said = txn.run(words, code).said;
        assert!(
            !said.contains(['\u{1b}', '\u{9b}', '\u{7}', '\r', '\u{202e}']),
            "{said:?}"
        );
        assert_eq!(said.contains("card 4111"), words.contains("show"), "{said}");
    }

    txn.run(&format!("outbox retry {id}"), 0)
        .says("Retried 1 message");
    txn.run(&format!("outbox discard {id} --yes"), 1)
        .says("not parked");
    relay(&store, &outbox, 3).await;
    txn.run(&format!("outbox discard {id}"), 2)
        .says("3 messages wait behind it");
    txn.answering(&format!("outbox discard {id}"), "n").exits(1);
    txn.answering(&format!("outbox discard {id}"), "yes")
        .exits(0);
    txn.run(&show, 1).says("no message");

    relay(&store, &outbox, 3).await;
    txn.run("outbox retry --all", 2)
        .says("retry 1 parked message");
    assert_eq!(txn.json("outbox retry --all --yes", 0)["retried"], 1);
    relay(&store, &outbox, 0).await;
    assert_eq!(store.applied().await, [2, 3, 4]);
    txn.run("status", 0);
    txn.run("outbox list", 0).says("No parked message");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_parked_message_on_postgres() {
    a_parked_message_with_others_behind_it(Dialect::Postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MariaDB; run scripts/test"]
async fn a_parked_message_on_mysql() {
    a_parked_message_with_others_behind_it(Dialect::MySql).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_parked_message_on_sqlite() {
    a_parked_message_with_others_behind_it(Dialect::Sqlite).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn long_listings_are_whole_and_status_stays_short() {
    let (first, second) = (
        Store::create(Dialect::Sqlite).await,
        Store::create(Dialect::Sqlite).await,
    );
    let outbox = outbox_with(&first, None, (0..250).map(|n| (n, None))).await;
    let scheduled = outbox
        .schedule_async(&Job(0, None, String::new()), Duration::from_secs(3600))
        .await
        .unwrap();
    first
        .outsider
        .run("UPDATE txn_outbox SET state = 4 WHERE due = 0")
        .await
        .unwrap();
    for n in 0..30 {
        outbox_with(&second, Some(&format!("s{n}")), [(n, None)].into_iter()).await;
    }
    let txn = Txn::on(&[
        ("first", &first.url),
        ("second", &second.url),
        ("third", "sqlite:missing.db?mode=rwc"),
    ]);
    let count = |words| txn.json(words, 1)["messages"].as_array().unwrap().len();
    assert_eq!(
        [
            "outbox list",
            "outbox list --limit 120",
            "outbox list --state new"
        ]
        .map(count),
        [250, 120, 30]
    );
    assert_eq!(
        txn.run("outbox list", 1)
            .says("`third`")
            .said
            .lines()
            .count(),
        252
    );
    assert!(
        txn.run("status", 1)
            .says("250 messages are parked")
            .said
            .lines()
            .count()
            <= 24
    );
    txn.run("outbox list --outbox shpo", 1)
        .says("no outbox called `shpo`");

    assert_eq!(
        txn.json("outbox discard --all --yes --outbox first/shop", 1)["discarded"],
        250
    );
    txn.run(&format!("outbox discard {scheduled} --yes"), 0);
    assert_eq!(first.messages().await, 0);
    second
        .outsider
        .run("UPDATE s1_txn_outbox SET sent = sent - 3600000")
        .await
        .unwrap();
    Txn::on(&[("second", &second.url)])
        .run("status", 1)
        .says("check that a relay runs");
    Txn::on(&[("second", &second.url)]).run("status --max-wait 2h", 0);
}
