//! Tests in the sandbox. Each has a database of its own only to prove that it stays empty.

use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use txn_core::ErrorKind;
use txn_core::testing::sandbox_async;

use super::app::App;
use super::inbox::{BOUNCES, Inbox, drain};
use super::storage::{Rows, Storage};
use crate::{Db, newsletter};

const ADA: &str = "ada@example.com";
const BOB: &str = "bob@example.com";

async fn delivered(db: &Db) -> Vec<String> {
    let inbox = Inbox::default();
    drain(db, &inbox).await;
    inbox.emails()
}

#[txn_core::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_repeated_request_gets_the_same_answer_and_sends_nothing_more() {
    let storage = Storage::new().await;
    let db = storage.open();
    let app = App::start(db.sandboxed());
    assert_eq!(app.subscribe(ADA).await, 204);
    assert_eq!(app.subscribe(BOB).await, 204);

    let first = app.publish("key", "Hello").await;
    assert_eq!(first, (202, "issue 1: 2 queued".into()));
    assert_eq!(app.publish("key", "Hello").await, first);
    assert_eq!(app.publish("key", "Goodbye").await.0, 422);
    assert_eq!(
        delivered(&db).await,
        ["ada@example.com: Hello", "bob@example.com: Hello"]
    );

    app.stop().await;
    assert_eq!(storage.remove().await, Rows::default());
}

#[txn_core::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_refused_request_does_not_use_up_its_key() {
    let storage = Storage::new().await;
    let db = storage.open();
    let app = App::start(db.sandboxed());

    assert_eq!(app.post("/issues", "", "No key").await.0, 400);
    assert_eq!(app.publish("key", "Too early").await.0, 409);
    assert_eq!(app.subscribe(ADA).await, 204);
    assert_eq!(app.publish("key", "Hello").await.0, 202);
    assert_eq!(delivered(&db).await, ["ada@example.com: Hello"]);

    app.stop().await;
    assert_eq!(storage.remove().await, Rows::default());
}

#[txn_core::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_failed_commit_is_a_server_error() {
    let storage = Storage::new().await;
    let checked_at_commit = "ALTER TABLE issue ADD UNIQUE (text) DEFERRABLE INITIALLY DEFERRED";
    storage.run(checked_at_commit).await;
    let db = storage.open();
    let app = App::start(db.sandboxed());

    assert_eq!(app.subscribe(ADA).await, 204);
    assert_eq!(app.publish("one", "Hello").await.0, 202);
    assert_eq!(
        app.publish("two", "Hello").await,
        (500, "internal error".into())
    );
    assert_eq!(delivered(&db).await, ["ada@example.com: Hello"]);

    app.stop().await;
    assert_eq!(storage.remove().await, Rows::default());
}

#[txn_core::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn an_email_that_bounces_does_not_hold_up_the_others() {
    let storage = Storage::new().await;
    let db = storage.open();
    let app = App::start(db.sandboxed());

    assert_eq!(app.subscribe(BOUNCES).await, 204);
    assert_eq!(app.subscribe(ADA).await, 204);
    assert_eq!(app.publish("key", "Hello").await.0, 202);
    assert_eq!(delivered(&db).await, ["ada@example.com: Hello"]);

    app.stop().await;
    assert_eq!(storage.remove().await, Rows::default());
}

#[txn_core::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_forgotten_attribute_is_an_error() {
    let storage = Storage::new().await;
    let error = newsletter::subscribe(&storage.open(), ADA)
        .await
        .unwrap_err();
    let kind = txn_sqlx::transaction_error(&error).map(|it| it.kind());
    assert_eq!(kind, Some(ErrorKind::NoTransaction));
    assert_eq!(storage.remove().await, Rows::default());
}

// The last two call `sandbox_async`, as the attribute does, so that they can look after it ends.

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_end_of_the_sandbox_commits_nothing() {
    let storage = Storage::new().await;
    let app = sandbox_async(async {
        let app = App::start(storage.open().sandboxed());
        assert_eq!(app.subscribe(ADA).await, 204);
        assert_eq!(app.publish("key", "Hello").await.0, 202);
        app
    })
    .await;

    assert_eq!(app.subscribe(BOB).await, 500);
    app.stop().await;
    assert_eq!(storage.remove().await, Rows::default());
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_forgotten_sandboxed_fails_the_test_and_commits_nothing() {
    let storage = Storage::new().await;
    let mut status = None;
    let test = sandbox_async(async {
        let app = App::start(storage.open());
        status = Some(app.subscribe(ADA).await);
        app.stop().await;
    });

    let failure = AssertUnwindSafe(test).catch_unwind().await.unwrap_err();
    let message = failure.downcast::<String>().unwrap();
    assert!(message.contains("`db.sandboxed()`"), "{message}");
    assert_eq!(status, Some(500));
    assert_eq!(storage.remove().await, Rows::default());
}
