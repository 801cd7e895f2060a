//! Tests of concurrency. The sandbox has one connection, so these use a throwaway database.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::future::join_all;
use tokio::sync::Barrier;

use super::app::App;
use super::inbox::{Inbox, drain};
use super::storage::{Rows, Storage};
use crate::mailer::Mailer;

const WORKERS: usize = 4;

/// Holds the first emails until every worker has one, so that the workers surely overlap.
struct Together {
    inbox: Inbox,
    started: AtomicUsize,
    all_are_sending: Barrier,
}

impl Mailer for Together {
    async fn send(&self, to: &str, text: &str) -> io::Result<()> {
        if self.started.fetch_add(1, Ordering::Relaxed) < WORKERS {
            self.all_are_sending.wait().await;
        }
        self.inbox.send(to, text).await
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn several_workers_send_one_email_for_each_task() {
    let storage = Storage::new().await;
    let db = storage.open();
    let app = App::start(db.clone());
    let mut expected = Vec::new();
    for reader in 0..100 {
        let email = format!("{reader:02}@example.com");
        assert_eq!(app.subscribe(&email).await, 204);
        expected.push(format!("{email}: Hello"));
    }
    assert_eq!(app.publish("key", "Hello").await.0, 202);

    let mailer = Together {
        inbox: Inbox::default(),
        started: AtomicUsize::new(0),
        all_are_sending: Barrier::new(WORKERS),
    };
    join_all((0..WORKERS).map(|_| drain(&db, &mailer))).await;
    assert_eq!(mailer.inbox.emails(), expected);

    app.stop().await;
    let left = Rows {
        subscribers: 100,
        issues: 1,
        deliveries: 0,
        keys: 1,
    };
    assert_eq!(storage.remove().await, left);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn simultaneous_duplicates_publish_once() {
    let storage = Storage::new().await;
    let app = App::start(storage.open());
    assert_eq!(app.subscribe("ada@example.com").await, 204);

    let answers = join_all((0..8).map(|_| app.publish("key", "Hello"))).await;
    assert_eq!(answers, vec![(202, "issue 1: 1 queued".to_owned()); 8]);

    app.stop().await;
    let left = Rows {
        subscribers: 1,
        issues: 1,
        deliveries: 1,
        keys: 1,
    };
    assert_eq!(storage.remove().await, left);
}
