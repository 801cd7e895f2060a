//! The same outbox through every adapter, and what handles add to it.

use std::sync::mpsc;

use txn_core::{BoxError, Error, ErrorKind, Scope};
use txn_outbox::Outbox;
use txn_outbox_tests::{Driver, Store};
use txn_sql::Dialect;

use crate::support::{Job, Log, NEVER, World, job};
use crate::{
    batches, claims, failures, headers, order, relays, sandbox, scheduling, sending, two_databases,
};

/// The cases that between them send each kind of statement. Afterwards the pool serves only sandboxes.
pub async fn run_sample(world: &World) {
    macro_rules! each {
        ($($case:path),*) => {$(
            Box::pin($case(world)).await;
            world.store.outsider.run("DELETE FROM applied").await.unwrap();
        )*};
    }
    each!(
        sending::any_text_arrives_as_it_was_sent,
        claims::four_relays_call_each_handler_once,
        order::each_key_is_handled_in_order_and_one_at_a_time,
        order::a_parked_message_holds_up_only_its_key,
        failures::an_error_a_panic_and_an_abort_each_undo_the_attempt,
        failures::parked_messages_are_listed_retried_and_discarded,
        relays::a_commit_in_this_process_needs_no_poll,
        batches::only_the_bad_message_of_a_batch_spends_attempts,
        headers::headers_come_from_the_senders_task,
        scheduling::a_scheduled_message_can_be_discarded_by_its_id,
        sandbox::one_call_runs_the_waiting_handlers,
        sandbox::scheduling_headers_and_batches_work_in_it
    );
}

async fn through_each_other_adapter(dialect: Dialect) {
    for driver in Driver::all_for(dialect).into_iter().skip(1) {
        println!("through {driver:?}");
        let store = Store::create(dialect).await;
        let url = store.url.clone();
        let world = World::through(store, driver, &url).await;
        if dialect != Dialect::Sqlite {
            two_databases::a_second_database_commits_with_the_message(&world, Dialect::Postgres)
                .await;
        }
        crate::schemas::the_tables_can_be_in_a_schema_of_any_name(&world).await;
        run_sample(&world).await;
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn every_adapter_on_postgres() {
    through_each_other_adapter(Dialect::Postgres).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn every_adapter_on_mysql() {
    through_each_other_adapter(Dialect::MySql).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn every_adapter_on_sqlite() {
    through_each_other_adapter(Dialect::Sqlite).await;
}

#[test]
fn sync_code_needs_no_runtime_and_may_hold_its_guard() -> Result<(), BoxError> {
    let db = txn_rusqlite::Db::open(":memory:")?;
    db.connection()?.execute_batch("CREATE TABLE applied (n)")?;
    let (outbox, (done, heard)) = (Outbox::new("shop", &db), mpsc::channel());
    let own = db.clone();
    let relay = outbox.relay().poll_interval(NEVER).on(move |job: Job| {
        own.connection()?
            .execute("INSERT INTO applied VALUES (?)", [job.n])?;
        Ok::<_, BoxError>(done.send(())?)
    });
    let relay = relay.start().wait()?;
    Scope::default().run(|| {
        let connection = db.connection()?;
        outbox.send(&job(2))?;
        connection.execute("INSERT INTO applied VALUES (1)", [])?;
        Ok::<_, BoxError>(())
    })?;
    heard.recv()?;
    relay.shutdown().wait()?;
    let all = "SELECT group_concat(n) FROM applied";
    assert_eq!(
        db.connection()?
            .query_row(all, [], |row| row.get::<_, String>(0))?,
        "1,2"
    );
    assert_eq!(outbox.backlog().wait()?.waiting, 0);
    Ok(())
}

#[test]
fn only_a_send_is_subject_to_hooks_and_strictness() -> Result<(), Error> {
    let db = txn_rusqlite::Db::open(":memory:").unwrap();
    let (log, hooks) = Log::pair();
    let hooked = db.on_begin(move |_| {
        log.note(());
        Ok(())
    });
    let strict = Outbox::new("shop", &hooked.strict());
    strict.create_tables().wait()?;
    assert_eq!(
        strict.send(&job(1)).unwrap_err().kind(),
        ErrorKind::NoTransaction
    );
    Scope::default().run(|| strict.send(&job(1)))?;
    Outbox::new("shop", &hooked).send(&job(2))?;

    let relay = strict.relay().on(|_: Job| Ok::<_, Error>(()));
    assert_eq!((relay.run_waiting().wait()?, hooks.all().len()), (2, 2));
    Ok(())
}

#[tokio::test]
async fn a_sync_send_on_an_async_handle_names_the_remedy() {
    let world = World::new(Store::create(Dialect::Sqlite).await).await;
    let error = Outbox::new("shop", &world.store.outsider)
        .send(&job(1))
        .unwrap_err();
    assert!(error.to_string().contains("use `send_async`"), "{error}");
}

#[test]
fn sync_code_can_schedule_and_take_batches() -> Result<(), BoxError> {
    let outbox = Outbox::new("shop", &txn_rusqlite::Db::open(":memory:")?).in_schema("infra");
    outbox.create_tables().wait()?;
    let late = outbox.schedule(&job(0), NEVER)?;
    outbox.schedule(&job(1), std::time::Duration::from_millis(50))?;
    let (done, heard) = mpsc::channel();
    let relay = outbox
        .relay()
        .on_batch(10, move |all: Vec<Job>| done.send(all));
    let _relay = relay.poll_interval(NEVER).start().wait()?;
    assert_eq!(heard.recv()?, [job(1)]);
    assert!(outbox.discard(late).wait()?);
    Ok(())
}
