//! The outbox in production set-ups.

use diesel_async::pooled_connection::deadpool::Pool;
use diesel_async::pooled_connection::{
    AsyncDieselConnectionManager, ManagerConfig, RecyclingMethod,
};
use diesel_async::{AsyncConnection, AsyncPgConnection, SimpleAsyncConnection};
use txn_core::{Error, Scope};
use txn_outbox::Outbox;
use txn_outbox_tests::{Db, Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Pooler, Proxy, Server, unique_name};

use crate::adapters::run_sample;
use crate::support::{World, apply, job};

/// As its page in the manual says.
fn diesel_async_for_an_old_pooler(url: &str) -> Db {
    let mut config = ManagerConfig::default();
    config.recycling_method = RecyclingMethod::Fast;
    config.custom_setup = Box::new(|url| {
        Box::pin(async move {
            let (client, mut socket) = tokio_postgres::connect(url, tokio_postgres::NoTls)
                .await
                .unwrap();
            tokio::select! {
                begun = client.batch_execute("BEGIN") => begun.unwrap(),
                closed = &mut socket => panic!("{closed:?}"),
            }
            let mut connection =
                AsyncPgConnection::try_from_client_and_connection(client, socket).await?;
            connection.set_prepared_statement_cache_size(diesel::connection::CacheSize::Disabled);
            connection.batch_execute("COMMIT").await.unwrap();
            Ok(connection)
        })
    });
    let manager = AsyncDieselConnectionManager::new_with_config(url, config);
    let db = txn_diesel_async::Db::new(Pool::builder(manager).max_size(6).build().unwrap(), url);
    Db::new(db.on_begin(|_| async { Ok(()) }))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
async fn it_works_behind_pgbouncer() {
    for driver in Driver::all_for(Dialect::Postgres)
        .into_iter()
        .filter(|it| *it != Driver::SeaOrm)
    {
        println!("through {driver:?}");
        let store = Store::create(Dialect::Postgres).await;
        let pooler = Pooler::start_with(&store.url, 5, &[("server_round_robin", "1")]);
        let db = match driver {
            Driver::DieselAsync => diesel_async_for_an_old_pooler(&pooler.url()),
            #[cfg(feature = "diesel-servers")]
            Driver::Diesel => {
                let builder = txn_diesel::Db::<diesel::PgConnection>::builder().on_connect(|it| {
                    diesel::Connection::set_prepared_statement_cache_size(
                        it,
                        diesel::connection::CacheSize::Disabled,
                    );
                    Ok(())
                });
                Db::new(builder.pool_size(6).open(&pooler.url()).unwrap())
            }
            Driver::TokioPostgres => {
                let db =
                    txn_tokio_postgres::Db::connect(&pooler.url(), tokio_postgres::NoTls).await;
                Db::new(db.unwrap().without_prepared_statements())
            }
            _ => driver.open(&pooler.url(), 6).await,
        };
        let world = World::on(store, driver, db).await;
        run_sample(&world).await;
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Galera; run scripts/test"]
async fn it_works_on_galera() {
    let server = Server::galera();
    run_sample(&World::new(Store::on(&server.url()).await).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn the_listed_grants_are_enough() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        let World { store, outbox, .. } = World::new(Store::create(dialect).await).await;
        let (admin, login) = (store.outsider.any_database(), unique_name("relay"));
        let mut grants = match dialect {
            Dialect::Postgres => format!(
                "CREATE ROLE {login} LOGIN PASSWORD 'secret'; GRANT USAGE ON applied_place_seq TO {login};"
            ),
            _ => format!("CREATE USER {login} IDENTIFIED BY 'secret';"),
        };
        for table in ["txn_outbox", "txn_outbox_relay", "applied"] {
            grants += &format!("GRANT SELECT, INSERT, UPDATE, DELETE ON {table} TO {login};");
        }
        admin.run_aside(grants).await.unwrap();
        let (scheme, _) = store.url.split_once("://").unwrap();
        let url = format!(
            "{scheme}://{login}:secret@{}",
            store.url.rsplit_once('@').unwrap().1
        );
        let world = World::through(store, Driver::Sqlx, &url).await;
        run_sample(&world).await;

        admin
            .run_aside("DROP TABLE txn_outbox_relay".to_owned())
            .await
            .unwrap();
        if dialect == Dialect::MySql {
            let error = world.plain_relay().start().await.unwrap_err();
            assert!(error.to_string().contains("`Outbox::ddl`"), "{error}");
        }
        admin.run_aside(outbox.ddl().to_owned()).await.unwrap();
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn a_send_is_one_round_trip_and_a_lost_commit_is_applied_once() {
    for dialect in [Dialect::Postgres, Dialect::MySql] {
        let store = Store::create(dialect).await;
        let proxy = std::sync::Arc::new(Proxy::start(&store.url));
        let world = World::through(store, Driver::Sqlx, &proxy.url()).await;
        let body = async {
            apply(&world.db, 0).await?;
            // The first prepares the statement.
            Outbox::new("other", &world.db).send_async(&job(2)).await?;
            let before = proxy.round_trips();
            world.outbox.send_async(&job(1)).await?;
            Ok::<_, Error>(proxy.round_trips() - before)
        };
        assert_eq!(Scope::default().run_async(body).await.unwrap(), 1);

        // The first commit never arrives, and the answer to the second is lost.
        for cut in [Proxy::cut_before, Proxy::cut_after] {
            let proxy = proxy.clone();
            let relay = world.relay(move |_| {
                cut(&proxy, "COMMIT");
                async { Ok(()) }
            });
            let error = relay.run_waiting().await.unwrap_err();
            assert_eq!(error.kind(), txn_core::ErrorKind::InDoubt, "{error}");
        }
        assert_eq!(world.plain_relay().run_waiting().await.unwrap(), 0);
        assert_eq!(world.drained_to(1).await, [0, 1]);
        world.store.destroy().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MariaDB; run scripts/test"]
async fn it_works_where_the_default_is_not_to_autocommit() {
    let server = Server::mariadb(&[("autocommit", "0")]);
    for driver in Driver::all_for(Dialect::MySql) {
        println!("through {driver:?}");
        let store = Store::on(&server.url()).await;
        let url = store.url.clone();
        let world = World::through(store, driver, &url).await;
        world.outbox.send_async(&job(0)).await.unwrap();
        assert_eq!(world.store.messages().await, 1);
        let aside = world.db.any_database();
        aside
            .run_aside("DELETE FROM txn_outbox".into())
            .await
            .unwrap();
        assert_eq!(world.store.messages().await, 0);
        crate::relays::a_commit_in_this_process_needs_no_poll(&world).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MySQL; run scripts/test"]
async fn it_works_on_mysql_itself() {
    let server = Server::mysql(&[]);
    run_sample(&World::new(Store::on(&server.url()).await).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn on_tokio_postgres_a_send_travels_with_the_commit() {
    let store = Store::create(Dialect::Postgres).await;
    let proxy = Proxy::start(&store.url);
    let world = World::through(store, Driver::TokioPostgres, &proxy.url()).await;
    world.send([job(0)]).await;
    // The insert is held back, so a `send` that waited for its answer could not return.
    let body = async {
        apply(&world.db, 0).await?;
        proxy.delay("name:job", std::time::Duration::from_secs(1));
        let mut send = std::pin::pin!(world.outbox.send_async(&job(1)));
        futures_util::FutureExt::now_or_never(&mut send).expect("it waited")
    };
    Scope::default().run_async(body).await.unwrap();
    assert_eq!(world.store.messages().await, 2);

    world
        .db
        .run("ALTER TABLE txn_outbox ADD CHECK (lane <> 'key:no')")
        .await
        .unwrap();
    let refused = async {
        apply(&world.db, 1).await?;
        world
            .outbox
            .send_async(&crate::support::keyed("no", 2))
            .await
    };
    Scope::default().run_async(refused).await.unwrap_err();
    assert_eq!(
        (world.store.messages().await, world.store.applied().await),
        (2, vec![0])
    );
    world.store.destroy().await;
}
