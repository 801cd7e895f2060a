//! What `start` and promotion refuse, and the least that they need.

use sqlx::sqlite::{SqliteConnectOptions, SqlitePool, SqliteSynchronous};
use txn_core::two_phase::CoordinatorBuilder;
use txn_core::{Coordinator, ErrorKind, Scope};
use txn_sqlx::Db;
use txn_test_servers::{Kind, Server};

use crate::support::Engine::{self, MariaDb, Postgres, Rusqlite, Sqlite};
use crate::support::{
    Handle, Outcome, Store, World, assert_fails, branch_id, builder, fresh_id, watched,
};

async fn start(builder: CoordinatorBuilder) -> Outcome {
    Ok(builder.start().await.map(drop)?)
}

async fn assert_refused(db: Handle, text: &str) {
    assert_fails(start(builder(&[db])).await, ErrorKind::Resource, text);
}

pub fn ddl(engine: Engine) -> &'static str {
    match engine {
        Postgres => Db::<sqlx::Postgres>::decision_table_ddl(),
        MariaDb => Db::<sqlx::MySql>::decision_table_ddl(),
        Sqlite => Db::<sqlx::Sqlite>::decision_table_ddl(),
        Rusqlite => txn_rusqlite::Db::decision_table_ddl(),
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn postgres_with_no_prepared_transactions_is_refused_with_the_remedy() {
    watched(async || {
        let server = Server::start_with(Kind::Postgres, &[("max_prepared_transactions", "0")]);
        let db = Handle::at(Postgres, &server.url(), 1);
        assert_refused(db, "`max_prepared_transactions` is 0; set it to").await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_postgres_standby_is_refused() {
    watched(async || {
        let primary = Server::start(Kind::Postgres);
        start(builder(&[Handle::at(Postgres, &primary.url(), 1)]))
            .await
            .unwrap();
        let standby = primary.standby();
        assert_refused(
            Handle::at(Postgres, &standby.url(), 1),
            "register the primary",
        )
        .await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_read_only_mariadb_is_refused_at_start_and_not_believed_later() {
    watched(async || {
        let server = Server::start(Kind::MySql);
        let stores = vec![Store::on(MariaDb, &server), Store::new(Postgres)];
        let world = World::of(stores.clone(), stores.iter().map(Handle::open).collect()).await;
        stores[1].abandon(&branch_id(&fresh_id(), "b", "a"), 1);

        stores[0].run("SET GLOBAL read_only = ON");

        assert_refused(Handle::open(&stores[0]), "register the primary").await;
        let report = world.coordinator.recover().await.unwrap();
        assert!(
            report.errors[0]
                .to_string()
                .contains("register the primary"),
            "{report:?}"
        );
        assert_eq!(stores[1].prepared().len(), 1);
    });
}

#[test]
fn sqlite_that_does_not_sync_every_commit_is_refused() {
    watched(async || {
        let store = Store::new(Sqlite);
        for level in [SqliteSynchronous::Off, SqliteSynchronous::Normal] {
            let options = SqliteConnectOptions::new()
                .filename(&store.name)
                .synchronous(level);
            let db = Db::new(SqlitePool::connect_lazy_with(options));
            assert_refused(Handle::Sqlite(db), "synchronous = FULL").await;
        }
        let lax = txn_rusqlite::Db::builder()
            .on_connect(|it| it.execute_batch("PRAGMA synchronous = NORMAL"));
        assert_refused(
            Handle::Rusqlite(lax.open(&store.name).unwrap()),
            "synchronous = FULL",
        )
        .await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_table_made_by_migration_needs_only_select_insert_and_delete() {
    watched(async || {
        let stores = vec![Store::new(Postgres), Store::new(MariaDb)];
        let mut dbs = Vec::new();
        for store in &stores {
            let (db, user) = (Handle::at(store.engine, &store.add_user(), 2), &store.name);
            store.run(&format!("GRANT INSERT ON item TO {user}"));
            assert_refused(
                db.clone(),
                "create it with the statement from `decision_table_ddl`",
            )
            .await;
            store.run(ddl(store.engine));
            store.run(&format!(
                "GRANT SELECT, INSERT, DELETE ON txn_decision TO {user}"
            ));
            dbs.push(db);
        }
        let mut world = World::of(stores, dbs).await;

        for item in [1, 2] {
            world.commit(item).await.unwrap();
            world.dbs.reverse();
        }
        world.stores[1].abandon(&branch_id(&fresh_id(), "b", "a"), 3);

        let report = world.recover();
        assert_eq!((report.rolled_back, report.deleted), (1, 2));
        world.assert_everywhere(&[1, 2]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_table_that_lacks_its_key_or_cannot_roll_back_is_refused() {
    watched(async || {
        let keyless = |engine| {
            (
                engine,
                ddl(engine)
                    .replace(" PRIMARY KEY", "")
                    .replace(" WITHOUT ROWID", ""),
            )
        };
        let cases = [Postgres, MariaDb, Sqlite, Rusqlite].map(keyless);
        for (engine, table) in cases
            .into_iter()
            .chain([(MariaDb, ddl(MariaDb).replace("InnoDB", "MyISAM"))])
        {
            let store = Store::new(engine);
            store.run(&table);
            assert_refused(
                Handle::open(&store),
                "lacks its primary key or cannot roll back",
            )
            .await;
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn instances_that_start_together_all_find_the_table() {
    watched(async || {
        let stores = [Postgres, MariaDb, Sqlite].map(Store::new);
        let instances: Vec<_> = (0..4)
            .map(|_| stores.each_ref().map(Handle::open))
            .collect();
        let starting: Vec<_> = instances.iter().map(|dbs| builder(dbs).start()).collect();
        for instance in starting {
            let report = instance.await.unwrap().recover().await.unwrap();
            assert!(report.errors.is_empty(), "{report:?}");
        }
    });
}

#[test]
fn names_that_do_not_fit_or_clash_are_refused() {
    watched(async || {
        let stores = [Sqlite, Sqlite].map(Store::new);
        let [db, other] = stores.each_ref().map(Handle::open);
        let named = |coordinator: &str, resource: &str| {
            Coordinator::builder(coordinator).resource(resource, &db)
        };
        let (long_coordinator, long_resource) = ("c".repeat(25), "r".repeat(32));
        for bad in ["", "a.b", "a+b", "it's", "a b", "é"] {
            assert_fails(
                start(named(bad, "a")).await,
                ErrorKind::Misuse,
                "coordinator name",
            );
            assert_fails(
                start(named("shop", bad)).await,
                ErrorKind::Misuse,
                "resource name",
            );
        }
        for (builder, text) in [
            (named(&long_coordinator, "a"), "1 to 24"),
            (named("shop", &long_resource), "1 to 31"),
            (
                named("shop", "a").resource("a", &other),
                "register each resource once",
            ),
            (
                named("shop", "a").resource("b", &db),
                "register each resource once",
            ),
            (Coordinator::builder("shop"), "no database to hold"),
        ] {
            assert_fails(start(builder).await, ErrorKind::Misuse, text);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_longest_names_work() {
    watched(async || {
        let stores = Vec::from([MariaDb, MariaDb, Sqlite].map(Store::new));
        let dbs: Vec<_> = stores.iter().map(Handle::open).collect();
        let named = dbs.iter().zip(["P", "m", "-"]);
        let longest = named.fold(Coordinator::builder("_".repeat(24)), |it, (db, letter)| {
            it.resource(letter.repeat(31), db)
        });

        let coordinator = longest.start().await.unwrap();
        let mut world = World {
            coordinator,
            dbs: dbs[..2].to_vec(),
            stores: stores[..2].to_vec(),
        };
        for item in [1, 2] {
            world.commit(item).await.unwrap();
            world.dbs.reverse();
        }
        world.assert_everywhere(&[1, 2]);
        world.settle();
    });
}

#[test]
fn a_second_database_that_cannot_prepare_is_refused_when_it_enlists() {
    watched(async || {
        let world = World::new(&[Sqlite, Rusqlite]).await;
        for (first, second) in [(0, 1), (1, 0)] {
            let outcome = Scope::default().run_async(async {
                world.dbs[first].add(1).await?;
                let refusal = world.dbs[second].add(1).await.unwrap_err();
                assert!(
                    refusal.to_string().contains("neither can prepare"),
                    "{refusal}"
                );
                Outcome::<()>::Err(refusal)
            });
            assert_fails(
                outcome.await,
                ErrorKind::CannotPromote,
                "neither can prepare",
            );
            world.assert_everywhere(&[]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_database_that_the_coordinator_does_not_name_cannot_join() {
    watched(async || {
        let (ours, theirs) = (World::new(&[Postgres]).await, World::new(&[MariaDb]).await);
        let unregistered = Handle::open(&theirs.stores[0]);
        let (ours_db, theirs_db) = (&ours.dbs[0], &theirs.dbs[0]);
        for (first, second) in [
            (ours_db, theirs_db),
            (ours_db, &unregistered),
            (&unregistered, ours_db),
        ] {
            let outcome = Scope::default().run_async(async {
                first.add(1).await?;
                second.add(1).await
            });
            assert_fails(
                outcome.await,
                ErrorKind::CannotPromote,
                "start a `Coordinator`",
            );
        }
        ours.assert_everywhere(&[]);
        theirs.assert_everywhere(&[]);
    });
}
