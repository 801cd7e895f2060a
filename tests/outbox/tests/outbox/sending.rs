//! What `send` stores, and what it refuses.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use txn_core::{BoxError, Error, ErrorKind, Mode, Scope, Transaction};
use txn_outbox::{Message, Outbox, State};

use crate::support::{Job, Log, World, job, keyed, sorted};

on_each_database![
    a_message_lasts_only_if_its_scope_commits,
    a_call_whose_transaction_has_ended_runs_nowhere,
    any_text_arrives_as_it_was_sent,
    keys_and_names_are_compared_exactly,
    bad_input_is_refused_and_harms_nothing,
    a_missing_table_is_explained,
    what_would_not_come_back_unchanged_is_refused,
];

async fn a_message_lasts_only_if_its_scope_commits(world: &World) {
    let send = |n| world.outbox.send_async(&job(n));
    let undone = async |n| {
        send(n).await?;
        Err::<(), BoxError>("undone".into())
    };
    Scope::default().run_async(undone(-1)).await.unwrap_err();
    let body = || async {
        let transaction = Transaction::require()?;
        send(transaction.attempt().into()).await?;
        Scope::new(Mode::Nested)
            .run_async(undone(-2))
            .await
            .unwrap_err();
        let seen = async { Ok::<_, Error>(world.store.messages().await) };
        assert_eq!(Scope::new(Mode::Suppress).run_async(seen).await?, 0);
        if transaction.attempt() == 1 {
            transaction.abort(Error::new(ErrorKind::Conflict, "try again"));
        }
        Ok::<_, Error>(())
    };
    Scope::default().retry(1).run_async(body).await.unwrap();
    send(3).await.unwrap();
    assert_eq!(world.store.messages().await, 2);

    let _relay = world.plain_relay().start().await.unwrap();
    assert_eq!(sorted(world.drained_to(0).await), [2, 3]);
}

async fn a_call_whose_transaction_has_ended_runs_nowhere(world: &World) {
    let mut calls = None;
    let undone = Scope::default().run_async(async {
        calls = Some((world.outbox.send_async(&job(1)), world.outbox.discard_all()));
        Err::<(), BoxError>("undone".into())
    });
    undone.await.unwrap_err();
    let (send, discard) = calls.unwrap();
    assert_eq!(send.await.unwrap_err().kind(), ErrorKind::Ended);
    assert_eq!(discard.await.unwrap_err().kind(), ErrorKind::Ended);
    assert_eq!(world.store.messages().await, 0);
}

pub async fn any_text_arrives_as_it_was_sent(world: &World) {
    let awkward = [
        "it's \"so\"",
        "\\'; COMMIT; --",
        "'); DROP TABLE applied; /*",
        "$1 ? :a %s $$",
        "é😀\u{202e}\u{10ffff}\r\n\u{1a}",
    ];
    let mut jobs = Vec::from_iter((0..).zip(awkward).map(|(n, text)| Job {
        text: format!("\0{text}"),
        ..keyed(text, n)
    }));
    let mut largest = keyed(&"k".repeat(255), 9);
    largest.text = "'".repeat((1 << 20) - r#"{"n":9,"key":"","text":""}"#.len() - 255);
    jobs.push(largest);
    world.send(jobs.clone()).await;
    let keys = Vec::from_iter(world.list(State::New).await.into_iter().map(|it| it.key));
    assert_eq!(keys, Vec::from_iter(jobs.iter().map(Job::key)));

    let (log, seen) = Log::pair();
    let relay = world.relay(move |job| {
        log.note(job);
        async { Ok(()) }
    });
    let relay = relay.start().await.unwrap();
    world.drained_to(0).await;
    relay.shutdown().await.unwrap();
    let mut seen = seen.all();
    seen.sort_by_key(|it| it.n);
    assert!(seen == jobs);
}

async fn keys_and_names_are_compared_exactly(world: &World) {
    #[derive(Serialize, Deserialize)]
    struct Shouted(Job);

    impl Message for Shouted {
        const NAME: &'static str = "JOB";
    }

    world.send([keyed("a", 0), keyed("a", 1)]).await;
    world
        .send([keyed("A", 2), keyed("a ", 3), keyed("á", 4)])
        .await;
    world.outbox.send_async(&Shouted(job(5))).await.unwrap();
    for name in ["Shop", "shop "] {
        Outbox::new(name, &world.db)
            .send_async(&keyed("b", 6))
            .await
            .unwrap();
    }
    world.send([keyed("b", 7)]).await;

    let relay = world.relay(async |job: Job| (job.n != 0).then_some(()).ok_or("no".to_owned()));
    let _relay = relay.max_attempts(1).start().await.unwrap();
    assert_eq!(world.until_listed(State::Parked, 1).await[0].behind, 1);
    assert_eq!(sorted(world.drained_to(5).await), [2, 3, 4, 7]);
}

async fn bad_input_is_refused_and_harms_nothing(world: &World) {
    #[derive(Serialize, Deserialize)]
    struct Nameless;

    impl Message for Nameless {
        const NAME: &'static str = "";
    }

    #[derive(Serialize, Deserialize)]
    struct NotJson(BTreeMap<(u8, u8), u8>);

    impl Message for NotJson {
        const NAME: &'static str = "not json";
    }

    let outbox = &world.outbox;
    let large = Job {
        text: "x".repeat(1 << 20),
        ..job(0)
    };
    let (strict, unnamed) = (
        outbox.clone().with_body_limit(5),
        Outbox::new("x".repeat(101), &world.db),
    );
    let body = async {
        for (result, words) in [
            (outbox.send_async(&large).await, "the limit is 1048576"),
            (strict.send_async(&job(0)).await, "the limit is 5"),
            (
                outbox.send_async(&keyed("", 0)).await,
                "key of a `job` is empty",
            ),
            (outbox.send_async(&keyed("a\0", 0)).await, "holds a NUL"),
            (
                outbox.send_async(&keyed(&"é".repeat(128), 0)).await,
                "has 256 bytes",
            ),
            (
                outbox.send_async(&Nameless).await,
                "name of a message is empty",
            ),
            (
                outbox.send_async(&NotJson([((1, 2), 3)].into())).await,
                "as JSON",
            ),
            (
                unnamed.send_async(&job(0)).await,
                "name of an outbox has 101 bytes",
            ),
        ] {
            let error = result.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Misuse);
            assert!(error.to_string().contains(words), "{error}");
        }
        outbox.send_async(&job(1)).await?;
        // It counts what has committed, so that it locks nothing in this transaction.
        assert_eq!(outbox.backlog().await?.waiting, 0);
        Ok::<_, Error>(())
    };
    Scope::default().run_async(body).await.unwrap();
    assert_eq!(world.store.messages().await, 1);
}

async fn a_missing_table_is_explained(world: &World) {
    world.db.run("DROP TABLE txn_outbox").await.unwrap();
    let error = world.outbox.send_async(&job(1)).await.unwrap_err();
    assert!(error.to_string().contains("create_tables"), "{error}");
}

async fn what_would_not_come_back_unchanged_is_refused(world: &World) {
    #[derive(Serialize, Deserialize)]
    struct Any<T>(T);

    impl<T: Serialize + serde::de::DeserializeOwned + 'static> Message for Any<T> {
        const NAME: &'static str = "any";
    }

    #[derive(Serialize, Deserialize)]
    struct Lopsided {
        #[serde(skip_serializing_if = "Vec::is_empty")]
        items: Vec<u8>,
    }

    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Ambiguous {
        Cents(u8),
        Euros(u16),
    }

    #[derive(Serialize, Deserialize)]
    struct Deep(Vec<Deep>);

    let outbox = &world.outbox;
    let deep = (0..200).fold(Deep(vec![]), |inner, _| Deep(vec![inner]));
    for result in [
        outbox.send_async(&Any(f64::NAN)).await,
        outbox.send_async(&Any(Some(f64::INFINITY))).await,
        outbox.send_async(&Any(vec![Some(f32::NEG_INFINITY)])).await,
        outbox.send_async(&Any(Some(None::<u8>))).await,
        outbox.send_async(&Any(Some(()))).await,
        outbox.send_async(&Any(Lopsided { items: vec![] })).await,
        outbox.send_async(&Any(Ambiguous::Euros(5))).await,
        outbox.send_async(&Any(deep)).await,
    ] {
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misuse);
        assert!(error.to_string().contains("unchanged"), "{error}");
    }
    assert_eq!(world.store.messages().await, 0);

    let set = std::collections::HashSet::<u32>::from_iter(0..50);
    let map =
        std::collections::HashMap::<u32, f32>::from_iter((0..50).map(|it| (it, 0.1 * it as f32)));
    let sound = Any((
        set,
        map,
        u128::MAX,
        -0.0,
        Some(Some('é')),
        Ambiguous::Euros(500),
    ));
    outbox.send_async(&sound).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn two_databases_give_out_different_ids() {
    let (log, ids) = Log::pair();
    for _ in 0..2 {
        let store = txn_outbox_tests::Store::create(txn_sql::Dialect::Sqlite).await;
        let (world, log) = (World::new(store).await, log.clone());
        world.send((0..20).map(job)).await;
        let handlers = world.relay(move |_| {
            log.note(txn_outbox::Delivery::current().unwrap().id().to_string());
            async { Ok(()) }
        });
        handlers.run_waiting().await.unwrap();
    }
    let ids = std::collections::HashSet::<String>::from_iter(ids.all());
    assert_eq!(ids.len(), 40);
    let groups = |id: &String| Vec::from_iter(id.split('-').map(str::len));
    assert!(ids.iter().all(|it| groups(it) == [8, 4, 4, 4, 12]));
}
