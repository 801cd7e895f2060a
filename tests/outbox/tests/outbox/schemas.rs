//! Tables in a schema of the application's choice.

use txn_core::ErrorKind;
use txn_outbox::{Outbox, State};
use txn_sql::Handle;
use txn_test_servers::unique_name;

use crate::support::{NEVER, World, job, keyed, relay};

on_each_database![
    the_tables_can_be_in_a_schema_of_any_name,
    a_migration_can_make_them_there,
];

pub async fn the_tables_can_be_in_a_schema_of_any_name(world: &World) {
    let outbox = world
        .outbox
        .clone()
        .in_schema(unique_name("It's \"`txn_now; ?"));
    let error = outbox.send_async(&job(0)).await.unwrap_err();
    assert!(error.to_string().contains("create_tables"), "{error}");
    outbox.create_tables().await.unwrap();
    for n in [-1, 1] {
        outbox.send_async(&keyed("k", n)).await.unwrap();
    }
    let late = outbox.schedule_async(&job(2), NEVER).await.unwrap();
    assert_eq!(
        (
            world.store.messages().await,
            outbox.backlog().await.unwrap().waiting
        ),
        (0, 2)
    );

    let handlers = relay(&world.db, &outbox, async |job| {
        (job.n > 0).then_some(()).ok_or("no".into())
    });
    let relay = handlers.max_attempts(1).start().await.unwrap();
    crate::support::until(async || outbox.list(State::Parked, 0).await.unwrap().len() == 1).await;
    assert!(outbox.discard_all().await.unwrap() == 1 && outbox.discard(late).await.unwrap());
    crate::support::until(async || world.store.applied().await == [1]).await;
    relay.shutdown().await.unwrap();
    world
        .store
        .outsider
        .run("DELETE FROM applied")
        .await
        .unwrap();

    for name in ["".to_owned(), "a\0".to_owned(), "x".repeat(64)] {
        let error = world
            .outbox
            .clone()
            .in_schema(name)
            .create_tables()
            .await
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Misuse);
    }
}

async fn a_migration_can_make_them_there(world: &World) {
    let (admin, name) = (world.store.outsider.any_database(), unique_name("infra"));
    if world.store.dialect != txn_sql::Dialect::Sqlite {
        admin
            .run_aside(format!("CREATE SCHEMA {name}"))
            .await
            .unwrap();
    }
    let outbox = Outbox::new("shop", &world.db).in_schema(name);
    admin.run_aside(outbox.ddl().to_owned()).await.unwrap();
    outbox.send_async(&job(1)).await.unwrap();
    assert_eq!(
        (
            world.store.messages().await,
            outbox.backlog().await.unwrap().waiting
        ),
        (0, 1)
    );
}
