//! The ways in which MariaDB's answers about a branch mislead.

use std::sync::mpsc;

use txn_core::observer::CommitStep;

use crate::support::Engine::{self, MariaDb, Postgres, Sqlite};
use crate::support::{Plain, World, branch_id, fresh_id, standings, watched};

fn insert_marker(receipt: &str) -> String {
    format!("BEGIN;INSERT INTO txn_decision VALUES ('marker.{receipt}', '', 0, 0, '')")
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_branch_whose_connection_is_open_keeps_its_decision() {
    watched(async || {
        let (world, id) = (World::new(&[Sqlite, MariaDb]).await, fresh_id());
        let store = &world.stores[1];
        world.stores[0].decide("shop", &id, "b");
        let owner = store.prepare(
            &branch_id(&id, "b", "a"),
            "INSERT INTO item (id) VALUES (1)",
        );

        let report = world.recover();
        assert_eq!((report.committed, report.deleted), (0, 0));
        assert_eq!(standings(&report), ["Commit b"]);

        store.hang_up(owner);
        world.settle();
        assert_eq!(store.items(), [1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn recovery_sends_no_commit_for_a_branch_whose_owner_is_connected() {
    watched(async || {
        let (world, network) = World::proxied(&[Sqlite, MariaDb], 1).await;
        let (coordinator, (sender, seen)) = (world.coordinator.clone(), mpsc::channel());
        let watcher = network.clone();
        let pass = move || {
            sender
                .send((coordinator.recover().wait(), watcher.sent()))
                .unwrap()
        };

        world
            .commit_with(1, CommitStep::Decided, pass)
            .await
            .unwrap();

        let (report, sent) = seen.try_recv().unwrap();
        assert_eq!(standings(&report.unwrap()), ["Commit b"]);
        assert!(!sent.contains("XA COMMIT"), "{sent}");
        world.assert_everywhere(&[1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_recovered_branch_that_wrote_nothing_is_no_damage() {
    watched(async || {
        let world = World::new(&[Sqlite, MariaDb]).await;
        let (store, ids) = (&world.stores[1], [fresh_id(), fresh_id()]);
        world.stores[0].decide("shop", &ids[0], "b");
        for id in &ids {
            store.hang_up(store.prepare(&branch_id(id, "b", "a"), "SELECT * FROM item"));
        }
        assert_eq!(store.prepared().len(), 2);

        let report = world.recover();

        assert_eq!(
            (report.committed, report.rolled_back, report.deleted),
            (1, 1, 1)
        );
        assert_eq!(report.unresolved, []);
        world.assert_everywhere(&[]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_prepared_branch_holds_the_lock_of_the_marker_that_its_receipt_names() {
    watched(async || {
        let world = World::new(&[Sqlite, MariaDb]).await;
        let stores = world.stores.clone();
        let try_marker = move || {
            let branches = stores[0].run("SELECT branches FROM txn_decision").remove(0);
            let insert = insert_marker(branches.strip_prefix("b=").unwrap());
            let script = format!("SET innodb_lock_wait_timeout = 0;{insert};ROLLBACK");
            Plain::open(&stores[1].url).try_run(&script)
        };
        let (during, (sender, seen)) = (try_marker.clone(), mpsc::channel());

        let look = move || sender.send(during()).unwrap();
        world
            .commit_with(1, CommitStep::Decided, look)
            .await
            .unwrap();

        let error = seen.try_recv().unwrap().unwrap_err();
        assert!(error.to_string().contains("1205"), "{error}");
        try_marker().unwrap();
        assert_eq!(world.stores[1].decisions(), [""; 0]);
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_locked_marker_keeps_its_decision_though_no_branch_is_listed() {
    watched(async || {
        let world = World::new(&[Sqlite, MariaDb]).await;
        let (hidden, finished) = (fresh_id(), fresh_id());
        world.stores[0].decide("shop", &hidden, "b=41");
        world.stores[0].decide("shop", &finished, "b=42");
        let mut innodb = Plain::open(&world.stores[1].url);
        innodb.run(&insert_marker("41"));

        assert_eq!(standings(&world.recover()), ["Commit b"]);
        assert_eq!(world.stores[0].decisions(), [hidden.as_str()]);

        let refusal = world.coordinator.forget(hidden.parse().unwrap()).await;
        assert!(refusal.unwrap_err().to_string().contains("still prepared"));

        innodb.run("ROLLBACK");
        let report = world.recover();
        assert_eq!((report.deleted, report.unresolved), (1, vec![]));
    });
}

/// A transaction whose holder has prepared, as an earlier release's did on the way to its commit if
/// the server had a binary log. Gives the holder's place, its quoted id and its connection.
fn with_prepared_holder(world: &World) -> (usize, String, Plain) {
    let place = |engine| world.stores.iter().position(|it| it.engine == engine);
    let (holder, follower) = (place(MariaDb).unwrap(), place(Postgres).unwrap());
    let (id, name) = (fresh_id(), |place: usize| ["a", "b", "c"][place]);
    world.stores[follower].abandon(&branch_id(&id, name(follower), name(holder)), 1);
    let own = branch_id(&id, name(holder), name(place(Sqlite).unwrap_or(holder)));
    let work = format!(
        "INSERT INTO item (id) VALUES (1);\
         INSERT INTO txn_decision VALUES ('{id}', 'shop', 1, 0, '{}')",
        name(follower)
    );
    let store = &world.stores[holder];
    (holder, store.quote(&own), store.prepare(&own, &work))
}

const ROSTERS: [&[Engine]; 3] = [
    &[MariaDb, Postgres],
    &[Postgres, MariaDb],
    &[MariaDb, Postgres, Sqlite],
];

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_holder_that_was_cut_short_in_its_commit_rolls_back_with_its_branches() {
    watched(async || {
        for engines in ROSTERS {
            let world = World::new(engines).await;
            let (holder, _, connection) = with_prepared_holder(&world);
            world.stores[holder].hang_up(connection);

            assert_eq!(world.recover().rolled_back, 2, "{engines:?}");
            world.assert_everywhere(&[]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_holder_in_the_middle_of_its_commit_keeps_its_branches() {
    watched(async || {
        for engines in ROSTERS {
            let world = World::new(engines).await;
            let (_, id, mut connection) = with_prepared_holder(&world);

            assert_eq!(world.recover().rolled_back, 0, "{engines:?}");

            connection.run(&format!("XA COMMIT {id}"));
            world.settle();
            let items: Vec<_> = world.stores[..2].iter().map(|it| it.items()).collect();
            assert_eq!(items, [[1], [1]], "{engines:?}");
        }
    });
}
