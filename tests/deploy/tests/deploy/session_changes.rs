//! Whatever a body does to its session, the commit still works.

use crate::support::Engine::{MariaDb, Postgres};
use crate::support::*;

/// Makes each change last thing in a body, on fresh connections, in one database and in two.
async fn commits_after_each(via: Via, changes: &[&str]) {
    let mut stores = [Store::new(via.engine), Store::new(via.engine)];
    let mut faults = Vec::new();
    for (change, id) in changes.iter().zip((10..).step_by(10)) {
        let pair = Pair::on(via, stores, 1).await;
        let both = via.transaction(async {
            pair.insert(id).await?;
            pair.dbs[0].run(change).await?;
            pair.dbs[1].run(change).await
        });
        let (both, in_both) = (both.await, pair.has(id));

        let store = &pair.stores[0];
        let db = Handle::open(via, &store.url, 1).await;
        let one = via.transaction(async {
            db.insert(id + 1).await?;
            db.run(change).await
        });
        let (one, in_one) = (one.await, store.has(id + 1));

        if both.is_err() || in_both != [true; 2] || one.is_err() || !in_one {
            faults.push(format!(
                "{change}: two {both:?} {in_both:?}; one {one:?} {in_one}"
            ));
        }
        pair.settle();
        stores = pair.stores;
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn postgres_commits_after_a_body_changes_its_settings() {
    let changes = [
        "SET LOCAL search_path = ''",
        "SET search_path = pg_catalog",
        "SET LOCAL synchronous_commit = off",
        "SET synchronous_commit = off",
        "SET standard_conforming_strings = off",
        "SET default_transaction_read_only = on",
        "SET application_name = 'mine'",
        "SET CONSTRAINTS ALL IMMEDIATE",
        "RESET ALL",
        "SELECT pg_advisory_unlock_all()",
    ];
    each(Via::drivers(&[Postgres]), async move |via| {
        commits_after_each(via, &changes).await
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn mariadb_commits_after_a_body_changes_its_settings() {
    let changes = [
        "USE information_schema",
        "SET sql_mode = 'ANSI_QUOTES,NO_BACKSLASH_ESCAPES'",
        "SET sql_mode = 'ORACLE'",
        "SET sql_mode = 'EMPTY_STRING_IS_NULL,STRICT_ALL_TABLES'",
        "SET completion_type = 'CHAIN'",
        "SET completion_type = 'RELEASE'",
        "SET sql_select_limit = 0",
        "SET sql_safe_updates = 1",
        "SET NAMES latin1",
        "SET ROLE NONE",
        "SET SESSION TRANSACTION READ ONLY",
        "DO RELEASE_ALL_LOCKS()",
    ];
    each(Via::drivers(&[MariaDb]), async move |via| {
        commits_after_each(via, &changes).await
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_completion_type_neither_chains_a_transaction_nor_hangs_up() {
    let inputs = [
        ("CHAIN", true),
        ("CHAIN", false),
        ("RELEASE", true),
        ("RELEASE", false),
    ];
    each_with(
        Via::drivers(&[MariaDb]),
        &inputs,
        async |via, (completion, has_xa)| {
            let store = Store::new(MariaDb);
            let mut db = Handle::open(via, &store.url, 1).await;
            if !has_xa {
                db = db.without_xa();
            }
            let change = format!("SET completion_type = '{completion}'");
            for (id, commits) in [(10, true), (20, false)] {
                let outcome = via.transaction(async {
                    db.run(&change).await?;
                    db.insert(id).await?;
                    if commits { Ok(()) } else { give_up() }
                });
                assert_eq!(outcome.await.is_ok(), commits);
                db.insert(id + 1).await.unwrap();
                assert!(
                    store.has(id + 1),
                    "the next borrower's write is not committed"
                );
            }
            assert_eq!(store.committed(), [10, 11, 21]);
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_body_that_turns_read_only_after_writing_gets_a_true_answer() {
    each(Via::drivers(&[Postgres]), async |via| {
        let pair = Pair::new(via).await;
        for (db, id) in pair.dbs.iter().zip(1..) {
            let outcome = via.transaction(async {
                pair.insert(id).await?;
                db.run("SET TRANSACTION READ ONLY").await
            });
            assert_truthful(&outcome.await, pair.has(id));
        }
    });
}
