//! Version 1 of the stored format: what it left is finished, and what is written has its form.

use std::sync::mpsc;
use std::time::UNIX_EPOCH;

use txn_core::observer::CommitStep;
use txn_core::{Coordinator, Scope, Transaction};
use txn_test_servers::{Kind, Server};

use crate::set_up::ddl;
use crate::support::Engine::{self, MariaDb, Postgres, Rusqlite, Sqlite};
use crate::support::{Handle, Outcome, Plain, Store, World, at_step, watched};

/// The table and the remains of a crash.
fn fixtures(engine: Engine) -> (&'static str, &'static str) {
    macro_rules! of {
        ($dialect:literal) => {
            (
                include_str!(concat!("fixtures/v1/table.", $dialect, ".sql")),
                include_str!(concat!("fixtures/v1/crash.", $dialect, ".sql")),
            )
        };
    }
    match engine {
        Postgres => of!("postgres"),
        MariaDb => of!("mysql"),
        Sqlite | Rusqlite => of!("sqlite"),
    }
}

#[test]
fn the_table_is_that_of_version_1() {
    for engine in [Postgres, MariaDb, Sqlite, Rusqlite] {
        assert_eq!(ddl(engine), fixtures(engine).0);
    }
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn recovery_finishes_what_version_1_left() {
    watched(async || {
        // The ids are literal, so they cannot share a server with another run.
        let servers = [Kind::Postgres, Kind::MySql].map(Server::start);
        let stores = [
            Store::new(Rusqlite),
            Store::on(Postgres, &servers[0]),
            Store::on(MariaDb, &servers[1]),
        ];
        let mut builder = Coordinator::builder("shop").recovery_interval(None);
        for (store, name) in stores.iter().zip(["log", "orders", "billing"]) {
            let (table, crash) = fixtures(store.engine);
            store.run(table);
            for session in crash.split("\n\n") {
                let mut plain = Plain::open(&store.url);
                plain.run(session);
                store.hang_up(plain);
            }
            builder = builder.resource(name, &Handle::open(store));
        }
        assert_eq!(stores.each_ref().map(|it| it.prepared().len()), [0, 4, 3]);

        let _coordinator = builder.start().await.unwrap();

        assert_eq!(
            stores.each_ref().map(Store::items),
            [&[1][..], &[1, 2, 3, 4], &[1, 2, 3, 4]]
        );
        for store in &stores {
            assert_eq!((store.prepared(), store.decisions()), (vec![], vec![]));
        }
    });
}

fn base32(number: u64) -> String {
    let digit = |place: u32| char::from_digit((number >> (5 * place)) as u32 % 32, 32).unwrap();
    (0..7).rev().map(digit).collect()
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn what_is_written_today_has_the_form_of_version_1() {
    watched(async || {
        assert_eq!(base32(1_797_729_536), "1lieb80");
        let world = World::new(&[Postgres, MariaDb, Sqlite]).await;
        let (stores, (sender, seen)) = (world.stores.clone(), mpsc::channel());
        let now = || UNIX_EPOCH.elapsed().unwrap().as_secs();
        let before = now();

        let outcome = Scope::default().run_async(async {
            for index in [2, 0, 1] {
                world.dbs[index].add(1).await?;
            }
            let look = move || {
                sender
                    .send([stores[0].prepared(), stores[1].prepared()])
                    .unwrap()
            };
            at_step(CommitStep::Decided, look);
            let txid = world.dbs[0].value("SELECT txid_current()::text").await?;
            Outcome::Ok((Transaction::require()?.id().to_string(), txid))
        });
        let (id, txid) = outcome.await.unwrap();

        assert!(id.len() == 26 && id.chars().all(|it| matches!(it, '0'..='9' | 'a'..='v')));
        let row = world.stores[2].run("SELECT * FROM txn_decision").join("\n");
        let started = row.split('|').nth(3).unwrap().parse().unwrap();
        assert!((before..=now()).contains(&started));
        let marker: u64 = row.rsplit('=').next().unwrap().parse().unwrap();
        assert_eq!(row, format!("{id}|shop|1|{started}|a={txid},b={marker}"));

        let (global, format_id) = (
            format!("txn1.shop.{id}.{}", base32(started)),
            world.stores[1].format_id(),
        );
        let branches = [
            [format!("'{global}.a.c'")],
            [format!("'{global}','b.c',{format_id}")],
        ];
        assert_eq!(seen.try_recv().unwrap(), branches);
    });
}
