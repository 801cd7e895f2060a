//! What first calls and repeats do, in each kind of scope.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use txn_core::testing::sandbox_async;
use txn_core::{Error, ErrorKind, Mode, Scope, Transaction, transactional};
use txn_once::Keys;
use txn_outbox::{Message, Outbox};

use crate::support::World;

on_each_database![
    a_repeat_gets_the_first_value,
    keys_are_compared_exactly_and_belong_to_their_name,
    a_failure_a_panic_and_a_callers_rollback_store_nothing,
    it_works_in_joined_and_nested_functions,
    it_works_with_retry_and_timeout,
    a_manual_vote_decides_and_a_repeat_needs_none,
    a_repeat_runs_no_hook_and_sends_no_message,
    another_request_under_the_same_key_is_refused,
    a_result_that_would_not_come_back_is_refused,
    a_result_that_cannot_be_decoded_is_never_a_second_run,
    misuse_names_its_cause,
    a_sandbox_keeps_its_keys_to_itself,
];

fn failure(kind: ErrorKind) -> Error {
    Error::new(kind, "on purpose")
}

pub async fn a_repeat_gets_the_first_value(world: &World) {
    for (key, n, expected) in [("a", 1, 1), ("a", 2, 1), ("b", 3, 3), ("a", 4, 1)] {
        assert_eq!(world.pay(key, n).await.unwrap(), expected);
    }
    let text = "'\"\\ \0 ? $1 txn_now é 💶";
    for given in [text, "other"] {
        let call = Scope::default().once(world.keys.of(text));
        let got = call.run_async(async { Ok::<_, Error>((given.to_owned(), u64::MAX, 0.1 + 0.2)) });
        assert_eq!(got.await.unwrap(), (text.to_owned(), u64::MAX, 0.1 + 0.2));
    }
    assert_eq!(world.seen().await, (vec![1, 3], 3));
}

async fn keys_are_compared_exactly_and_belong_to_their_name(world: &World) {
    let long = ["x".repeat(255), "x".repeat(254)];
    for (n, key) in (0..).zip(["e", "E", "e ", "é", "e\u{301}", "e\0", &long[0], &long[1]]) {
        assert_eq!(world.pay(key, n).await.unwrap(), n);
    }
    for (n, name, key) in [(8, "Payments", "e"), (9, "payment", "se")] {
        let call = Scope::default().once(Keys::new(name, &world.db).of(key));
        assert_eq!(call.run_async(world.apply(n)).await.unwrap(), n);
    }
}

pub async fn a_failure_a_panic_and_a_callers_rollback_store_nothing(world: &World) {
    let call = || Scope::default().once::<i64>(world.keys.of("a"));
    let failing =
        call().run_async(async { world.apply(1).await.and(Err(failure(ErrorKind::Resource))) });
    failing.await.unwrap_err();
    let panicking =
        call().run_async(async { world.apply(2).await.inspect(|_| panic!("on purpose")) });
    std::panic::AssertUnwindSafe(panicking)
        .catch_unwind()
        .await
        .unwrap_err();
    let caller = async {
        world
            .pay("a", 3)
            .await
            .and(Err::<(), _>(failure(ErrorKind::Resource)))
    };
    Scope::default().run_async(caller).await.unwrap_err();
    assert_eq!(world.seen().await, (vec![], 0));
    assert_eq!(world.pay("a", 4).await.unwrap(), 4);
}

#[transactional(nested, once = world.keys.of(key))]
async fn try_to_pay(world: &World, key: &str, n: i64) -> Result<i64, Error> {
    world.apply(n).await?;
    (n > 0).then_some(n).ok_or(failure(ErrorKind::Resource))
}

pub async fn it_works_in_joined_and_nested_functions(world: &World) {
    world.pay("earlier", 1).await.unwrap();
    let caller = async {
        assert_eq!(world.pay("earlier", 2).await?, 1);
        assert_eq!((world.pay("a", 3).await?, world.pay("a", 4).await?), (3, 3));
        try_to_pay(world, "b", -5).await.unwrap_err();
        assert_eq!(try_to_pay(world, "b", 6).await?, 6);
        assert_eq!(try_to_pay(world, "b", 7).await?, 6);
        world.apply(8).await
    };
    Scope::default().run_async(caller).await.unwrap();
    assert_eq!(world.seen().await, (vec![1, 3, 6, 8], 3));
}

#[transactional(retry = 3, timeout = "60s", once = world.keys.of(&key))]
async fn pay_at_the_third_try(world: &World, key: String) -> Result<i64, Error> {
    let attempt = world
        .apply(Transaction::require()?.attempt().into())
        .await?;
    drop(key);
    if attempt < 3 {
        Transaction::require()?.abort(failure(ErrorKind::Conflict));
    }
    Ok(attempt)
}

async fn it_works_with_retry_and_timeout(world: &World) {
    for _ in 0..2 {
        assert_eq!(pay_at_the_third_try(world, "a".into()).await.unwrap(), 3);
    }
    let hasty = || {
        Scope::default()
            .timeout(Duration::from_millis(300))
            .once(world.keys.of("b"))
    };
    let stuck = hasty().run_async(async {
        world.apply(4).await?;
        std::future::pending::<Result<i64, Error>>().await
    });
    assert_eq!(stuck.await.unwrap_err().kind(), ErrorKind::TimedOut);

    // The limit also ends the wait for a duplicate.
    let first = Scope::default().once(world.keys.of("b")).run_async(async {
        let duplicate = Scope::new(Mode::Suppress).run_async(hasty().run_async(world.apply(5)));
        duplicate.await.unwrap_err();
        world.apply(6).await
    });
    assert_eq!(first.await.unwrap(), 6);
    assert_eq!(world.seen().await, (vec![3, 6], 2));
}

#[transactional(manual, once = world.keys.of("a"))]
async fn pay_if(world: &World, n: i64, completes: bool) -> Result<i64, Error> {
    world
        .apply(n)
        .await
        .inspect(|_| _ = completes.then(txn_core::set_complete))
}

async fn a_manual_vote_decides_and_a_repeat_needs_none(world: &World) {
    drop(pay_if(world, 1, false).await);
    assert_eq!(world.seen().await, (vec![], 0));
    assert_eq!(pay_if(world, 2, true).await.unwrap(), 2);
    let caller = async { world.apply(pay_if(world, 3, false).await? * 10).await };
    Scope::default().run_async(caller).await.unwrap();
    assert_eq!(world.seen().await, (vec![2, 20], 1));
}

#[derive(Serialize, Deserialize)]
struct Paid;

impl Message for Paid {
    const NAME: &'static str = "paid";
}

async fn a_repeat_runs_no_hook_and_sends_no_message(world: &World) {
    let (outbox, hooks) = (
        Outbox::new("shop", &world.db),
        Arc::new(AtomicUsize::new(0)),
    );
    outbox.create_tables().await.unwrap();
    for _ in 0..3 {
        let hooks = Arc::clone(&hooks);
        let call = Scope::default().once(world.keys.of("a")).run_async(async {
            txn_core::after_commit(move || _ = hooks.fetch_add(1, Ordering::SeqCst));
            outbox.send_async(&Paid).await.map(drop)
        });
        call.await.unwrap();
    }
    assert_eq!(
        (hooks.load(Ordering::SeqCst), world.store.messages().await),
        (1, 1)
    );
}

async fn another_request_under_the_same_key_is_refused(world: &World) {
    // Each such map has an order of its own.
    let request = |size: i32| vec![HashMap::<_, _>::from_iter((0..size).map(|it| (it, it)))];
    let call = |size, n| {
        let key = world.keys.of("a").matching(&request(size));
        Scope::default().once(key).run_async(world.apply(n))
    };
    assert_eq!(
        (call(50, 1).await.unwrap(), call(50, 2).await.unwrap()),
        (1, 1)
    );
    assert_eq!(call(51, 3).await.unwrap_err().kind(), ErrorKind::KeyReused);
    assert_eq!(world.seen().await, (vec![1], 1));
}

async fn a_result_that_would_not_come_back_is_refused(world: &World) {
    let call = Scope::default().once(world.keys.of("a"));
    let not_a_number = call.run_async(async { world.apply(1).await.map(|_| Some(f64::NAN)) });
    assert_eq!(not_a_number.await.unwrap_err().kind(), ErrorKind::Misuse);

    let sized = |keys: &Keys, n, bytes: usize| {
        let body = async move { world.apply(n).await.map(|_| "x".repeat(bytes - 2)) };
        Scope::default().once(keys.of(bytes)).run_async(body)
    };
    let error = sized(&world.keys, 2, (1 << 20) + 1).await.unwrap_err();
    assert!(error.to_string().contains("with_result_limit"), "{error}");
    assert_eq!(world.seen().await, (vec![], 0));
    let roomy = world.keys.clone().with_result_limit(2 << 20);
    for (keys, bytes) in [(&world.keys, 1 << 20), (&roomy, 2 << 20)] {
        for n in [3, 4] {
            assert_eq!(sized(keys, n, bytes).await.unwrap().len(), bytes - 2);
        }
    }
    assert_eq!(world.seen().await, (vec![3, 3], 2));
}

async fn a_result_that_cannot_be_decoded_is_never_a_second_run(world: &World) {
    world.pay("a", 1).await.unwrap();
    let later = Scope::default().once(world.keys.of("a")).retry(2);
    let error = later.run_async(|| async { world.apply(2).await.map(|it| vec![it]) });
    let error = error.await.unwrap_err();
    assert!(error.to_string().contains("cannot be decoded"), "{error}");
    assert_eq!(world.seen().await, (vec![1], 1));
}

async fn misuse_names_its_cause(world: &World) {
    let refusal = async |scope: Scope, key| {
        scope
            .once(key)
            .run_async(world.apply(1))
            .await
            .unwrap_err()
            .to_string()
    };
    let (keys, root) = (&world.keys, Scope::default());
    for (scope, key, cause) in [
        (root, keys.of(""), "1 to 255"),
        (root, keys.of("x".repeat(256)), "1 to 255"),
        (root, Keys::new("", &world.db).of("a"), "name"),
        (
            root,
            keys.clone().keep_for(Duration::ZERO).of("a"),
            "keep_for",
        ),
        (
            root,
            keys.clone().keep_for(Duration::MAX).of("a"),
            "keep_for",
        ),
        (
            root,
            keys.clone().in_schema("missing").of("a"),
            "create_tables",
        ),
        (root.read_only(), keys.of("a"), "read"),
        (Scope::new(Mode::Suppress), keys.of("a"), "transaction"),
    ] {
        let said = refusal(scope, key).await;
        assert!(said.contains(cause), "{cause}: {said}");
    }
    let blocking = root.once(keys.of("a")).run(|| Ok::<_, Error>(1));
    assert!(blocking.unwrap_err().to_string().contains("async"));
    let recursive = root.once(keys.of("a")).run_async(world.pay("a", 2)).await;
    assert!(recursive.unwrap_err().to_string().contains("still running"));
    assert_eq!(world.seen().await, (vec![], 0));
}

pub async fn a_sandbox_keeps_its_keys_to_itself(world: &World) {
    for n in [1, 2] {
        sandbox_async(async {
            assert_eq!(world.pay("a", n).await.unwrap(), n);
            assert_eq!(world.pay("a", 9).await.unwrap(), n);
            assert_eq!(world.db.numbers("SELECT n FROM applied").await, [n]);
        })
        .await;
    }
    assert_eq!(world.seen().await, (vec![], 0));
}
