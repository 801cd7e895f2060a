//! The outbox's own SQL, whatever the body has done to its session, and whatever the server's settings.

use std::time::Duration;

use txn_core::{Error, Scope};
use txn_outbox::{Outbox, State};
use txn_outbox_tests::{Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Kind, Proxy, Server, shared_url, unique_name, with_database};

use crate::support::{Job, Log, NEVER, SOON, World, apply, job, keyed, relay, until};

async fn administer(world: &World, script: impl Into<String>) {
    let admin = world.store.outsider.any_database();
    admin.run_aside(script.into()).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_body_that_looks_in_another_schema_finds_the_same_table() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        for driver in Driver::all_for(dialect) {
            println!("through {driver:?}");
            let store = Store::create(dialect).await;
            let (url, acme) = (store.url.clone(), unique_name("acme"));
            let world = World::through(store, driver, &url).await;
            let (enter, leave) = match dialect {
                Dialect::Postgres => (
                    format!("SET search_path = {acme}, public"),
                    "SELECT 1".into(),
                ),
                _ => (
                    format!("USE {acme}"),
                    format!("USE {}", url.rsplit_once('/').unwrap().1),
                ),
            };
            let ddl = world.outbox.ddl();
            administer(&world, format!("CREATE SCHEMA {acme};{enter};{ddl}")).await;

            // This instance meets the tables for the first time inside such a body.
            let (db, outbox) = world.another(1).await;
            let send = async {
                db.run(&enter).await?;
                outbox.send_async(&job(1)).await?;
                db.run(&leave).await
            };
            Scope::default().run_async(send).await.unwrap();
            assert_eq!(world.store.messages().await, 1);

            let (log, calls) = Log::pair();
            let handlers = outbox.relay().on_async(move |job: Job| {
                let (db, enter) = (db.clone(), enter.clone());
                log.note(());
                async move { apply(&db, job.n).await.and(db.run(enter).await) }
            });
            assert_eq!(handlers.run_waiting().await.unwrap(), 1);
            assert_eq!((world.drained_to(0).await, calls.all().len()), (vec![1], 1));
            world.store.destroy().await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_handler_may_end_in_a_role_that_can_only_insert() {
    for driver in Driver::all_for(Dialect::Postgres) {
        println!("through {driver:?}");
        let store = Store::create(Dialect::Postgres).await;
        let (url, tenant) = (store.url.clone(), unique_name("tenant"));
        let world = World::through(store, driver, &url).await;
        let set_up = format!(
            "CREATE ROLE {tenant};GRANT INSERT ON txn_outbox, applied TO {tenant};\
             GRANT USAGE ON applied_place_seq TO {tenant};\
             CREATE FUNCTION as_tenant() RETURNS trigger LANGUAGE plpgsql \
             AS $$BEGIN ASSERT current_user = '{tenant}'; RETURN NULL; END$$;\
             CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT ON applied INITIALLY DEFERRED \
             FOR EACH ROW EXECUTE FUNCTION as_tenant()"
        );
        administer(&world, set_up).await;
        for (n, what) in [(1, "ROLE"), (2, "SESSION AUTHORIZATION")] {
            let (db, enter) = (world.db.clone(), format!("SET LOCAL {what} {tenant}"));
            let send = async {
                db.run(&enter).await?;
                world.outbox.send_async(&job(n)).await
            };
            Scope::default().run_async(send).await.unwrap();
            let handlers = world.relay(move |_| {
                let (db, enter) = (db.clone(), enter.clone());
                async move { db.run(enter).await.map_err(|it| it.to_string()) }
            });
            assert_eq!(handlers.run_waiting().await.unwrap(), 1);
        }
        assert_eq!(world.drained_to(0).await, [1, 2]);
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn bodies_keys_and_reasons_are_never_part_of_a_statement() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        for driver in Driver::all_for(dialect) {
            let store = Store::create(dialect).await;
            let proxy = Proxy::start(&store.url);
            let world = World::through(store, driver, &proxy.url()).await;
            let secret = Job {
                text: "it's secret".into(),
                ..keyed("it's private", 1)
            };
            world.send([secret]).await;
            let failing = world.relay(async |_| Err("it's down".into()));
            failing.run_waiting().await.unwrap_err();

            // In a statement, the quotes would have been doubled or the bytes spelt in hex.
            let sent = proxy.sent();
            for text in ["it's secret", "key:it's private", "it's down"] {
                assert!(sent.contains(text), "{driver:?} on {dialect}: {text}");
            }
            world.store.destroy().await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_sessions_encoding_changes_no_text() {
    for (dialect, enter, leave) in [
        (
            Dialect::Postgres,
            "SET LOCAL client_encoding = LATIN1",
            "SELECT 1",
        ),
        (Dialect::MySql, "SET NAMES latin1", "SET NAMES utf8mb4"),
    ] {
        let world = World::new(Store::create(dialect).await).await;
        let send = async {
            world.db.run(enter).await?;
            world.outbox.send_async(&keyed("é’😀", 1)).await?;
            world.db.run(leave).await
        };
        Scope::default().run_async(send).await.unwrap();
        let entry = world.list(State::New).await.remove(0);
        assert_eq!(entry.key.as_deref(), Some("é’😀"));
        assert_eq!(entry.body, r#"{"n":1,"key":"é’😀","text":""}"#);
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_latin1_database_takes_any_body_and_any_reason() {
    let (server, name) = (shared_url(Kind::Postgres), unique_name("latin"));
    let create = format!("CREATE DATABASE {name} ENCODING LATIN1 LOCALE 'C' TEMPLATE template0");
    let admin = Driver::Sqlx.open(&server, 1).await.any_database();
    admin.run_aside(create).await.unwrap();
    let db = Driver::Sqlx.open(&with_database(&server, &name), 4).await;
    let outbox = Outbox::new("shop", &db);
    let failing = || {
        relay(&db, &outbox, async |job: Job| {
            Err(format!("can’t{}", job.text))
        })
    };
    outbox.create_tables().await.unwrap();
    outbox.send_async(&keyed("é", 1)).await.unwrap();
    failing()
        .back_off(NEVER, NEVER)
        .run_waiting()
        .await
        .unwrap_err();
    let entry = outbox.list(State::BackingOff, 0).await.unwrap().remove(0);
    assert_eq!(entry.error.as_deref(), Some(r"can\u2019t"));
    assert_eq!((entry.attempts, entry.key.as_deref()), (1, Some("é")));

    db.run("DELETE FROM txn_outbox").await.unwrap();
    let text = " \\u00e9 😀".to_owned();
    outbox.send_async(&Job { text, ..job(2) }).await.unwrap();
    let error = failing().run_waiting().await.unwrap_err();
    assert!(error.to_string().contains("can’t \\u00e9 😀"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_failure_whose_reason_cannot_be_stored_still_backs_off() {
    let world = World::new(Store::create(Dialect::Postgres).await).await;
    let check = "ALTER TABLE txn_outbox ADD CONSTRAINT no_cards CHECK (error NOT LIKE '%4111%')";
    administer(&world, check).await;
    world.send([job(1)]).await;
    let failing = world.relay(async |_| Err("card 4111 was declined".into()));
    let _relay = failing.back_off(NEVER, NEVER).start().await.unwrap();
    until(async || !world.list(State::BackingOff).await.is_empty()).await;
    tokio::time::sleep(SOON * 10).await;
    let entry = world.list(State::BackingOff).await.remove(0);
    let reason = entry.error.unwrap();
    assert!(
        entry.attempts == 1 && reason.contains("could not be stored"),
        "{reason}"
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MariaDB; run scripts/test"]
async fn a_server_that_a_relay_cannot_use_is_refused_at_start_with_the_remedy() {
    let server = Server::mariadb(&[("log_bin", "log"), ("binlog_format", "STATEMENT")]);
    let world = World::new(Store::on(&server.url()).await).await;
    let error = world.plain_relay().start().await.unwrap_err();
    assert!(
        error.to_string().contains("`binlog_format = ROW`"),
        "{error}"
    );

    administer(&world, "SET GLOBAL binlog_format = MIXED").await;
    let (db, outbox) = world.another(4).await;
    world.send([job(1)]).await;
    let handlers = || relay(&db, &outbox, async |_| Ok(()));
    assert_eq!(handlers().run_waiting().await.unwrap(), 1);

    administer(&world, "ALTER TABLE txn_outbox ENGINE = MyISAM").await;
    let error = handlers().start().await.unwrap_err();
    assert!(error.to_string().contains("ENGINE = InnoDB"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_relay_shows_an_observer_no_transaction() {
    use txn_core::observer::{Event, Observer, add_observer};

    struct Roots(Log<String>);

    impl Observer for Roots {
        fn event(&self, event: &Event<'_>) {
            if let Event::Began { transaction, .. } = event {
                self.0.note(transaction.root().to_string());
            }
        }
    }

    let (log, roots) = Log::pair();
    add_observer(Roots(log));
    let world = World::new(Store::create(Dialect::Sqlite).await).await;
    let relay = world.outbox.relay().on(|_: Job| Ok::<_, Error>(()));
    let _relay = relay.poll_interval(SOON).start().await.unwrap();
    world.send([keyed("a", 1)]).await;
    world.drained_to(0).await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    let roots = roots.all();
    assert!(
        roots.iter().any(|it| it.contains("sessions.rs")),
        "{roots:?}"
    );
    assert_eq!(roots.iter().find(|it| it.contains("adapters/txn-")), None);
}
