//! The borrowed connection, where statements pass unseen.

use futures::TryStreamExt;
use sqlx::{Acquire, AssertSqlSafe, Connection, Executor, MySql, Postgres, Result};
use txn_core::{ErrorKind, Mode, Scope, transactional};

use crate::fixture::*;

cases!([postgres, mysql, sqlite]: [
    the_drivers_own_transaction_call_nests,
    the_handles_own_begin_is_refused_in_a_transaction,
    a_raw_commit_is_refused_or_reported_but_never_called_a_rollback,
    a_guard_held_across_another_use_is_a_prompt_error,
    guards_in_sibling_calls_take_turns,
    a_guard_that_outlives_its_scope_commits_nothing,
    a_guard_that_outlives_a_failed_nested_scope_dooms_the_transaction,
    a_transaction_left_open_by_hand_does_not_reach_the_next_borrower,
]);

async fn raw<DB: Subject>(fixture: &Fixture<DB>, sql: &str) -> Result<()> {
    let mut connection = fixture.db.connection().await?;
    DB::on(&mut connection)
        .execute(AssertSqlSafe(sql))
        .await
        .map(drop)
}

async fn the_drivers_own_transaction_call_nests<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    for commits in [false, true] {
        let root = Scope::default().run_async(async {
            let mut connection = (&fixture.db).acquire().await?;
            let mut kept = Connection::begin(&mut *connection).await?;
            DB::on(&mut kept)
                .execute("INSERT INTO item VALUES (1)")
                .await?;
            kept.commit().await?;
            let mut dropped = Connection::begin(&mut *connection).await?;
            DB::on(&mut dropped)
                .execute("INSERT INTO item VALUES (2)")
                .await?;
            DB::on(&mut dropped)
                .execute("INSERT INTO item VALUES (1)")
                .await
                .map(drop)
                .unwrap_err();
            drop(dropped);
            drop(connection);
            fixture.insert(3).await?;
            assert_eq!(fixture.committed().await, NOTHING);
            if commits { Ok(()) } else { refusal() }
        });
        assert_eq!(root.await.is_ok(), commits);
        fixture.assert_pool_is_clean().await;
    }
    assert_eq!(fixture.committed().await, [1, 3]);
}

async fn the_handles_own_begin_is_refused_in_a_transaction<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    let begin = || async { (&fixture.db).begin().await?.commit().await };
    assert_eq!(
        kind(Scope::default().run_async(begin()).await),
        ErrorKind::Misuse
    );
    begin().await.unwrap();
}

async fn a_raw_commit_is_refused_or_reported_but_never_called_a_rollback<DB: Subject>() {
    for returns_ok in [true, false] {
        let fixture = Fixture::<DB>::new(1).await;
        let root = Scope::default().run_async(async {
            fixture.insert(1).await?;
            let sent = raw(&fixture, "COMMIT").await;
            assert_eq!(sent.is_ok(), DB::SERVER.is_some());
            if returns_ok { Ok(()) } else { refusal() }
        });
        let (result, committed) = (root.await, fixture.committed().await);
        match DB::SERVER {
            Some(_) => assert_eq!((kind(result), committed), (ErrorKind::InDoubt, vec![1])),
            None => assert_eq!((result.is_ok(), committed.len()), (false, 0)),
        }
        fixture.assert_pool_is_clean().await;
    }
}

async fn a_guard_held_across_another_use_is_a_prompt_error<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    // Shorter than the wait for a guard that another call holds.
    let scope = Scope::default().timeout(std::time::Duration::from_secs(4));
    let root = scope.run_async(async {
        let connection = fixture.db.connection().await?;
        assert_eq!(kind(fixture.insert(1).await), ErrorKind::Misuse);
        assert_eq!(kind(fixture.db.connection().await), ErrorKind::Misuse);
        let nested = Scope::new(Mode::Nested).run_async(fixture.insert(2));
        assert_eq!(kind(nested.await), ErrorKind::Misuse);
        drop(connection);
        fixture.insert(3).await
    });
    root.await.unwrap();
    assert_eq!(fixture.committed().await, [3]);
}

async fn guards_in_sibling_calls_take_turns<DB: Subject>() {
    #[transactional]
    async fn borrow<DB: Subject>(fixture: &Fixture<DB>, id: i64) -> Result<()> {
        raw(fixture, &insert(id)).await
    }

    let fixture = Fixture::<DB>::new(1).await;
    let all =
        async { tokio::try_join!(borrow(&fixture, 1), borrow(&fixture, 2), fixture.insert(3)) };
    Scope::default().run_async(all).await.unwrap();
    assert_eq!(fixture.committed().await, [1, 2, 3]);
}

async fn a_guard_that_outlives_its_scope_commits_nothing<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    let mut escaped = None;
    let root = Scope::default().run_async(async {
        fixture.insert(1).await?;
        escaped = Some(fixture.db.connection().await?);
        Ok(())
    });
    assert!(failure(root.await).to_string().contains("drop the guard"));
    let mut escaped = escaped.unwrap();
    let _may_race_the_disconnect = DB::on(&mut escaped)
        .execute("INSERT INTO item VALUES (2)")
        .await;
    drop(escaped);
    fixture.assert_pool_is_clean().await;
    assert_eq!(fixture.committed().await, NOTHING);
}

async fn a_guard_that_outlives_a_failed_nested_scope_dooms_the_transaction<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    let root = Scope::default().run_async(async {
        fixture.insert(1).await?;
        let mut escaped = None;
        let nested = Scope::new(Mode::Nested).run_async(async {
            escaped = Some(fixture.db.connection().await?);
            refusal::<()>()
        });
        nested.await.unwrap_err();
        let _may_race_the_cancel = DB::on(&mut escaped.unwrap())
            .execute("INSERT INTO item VALUES (2)")
            .await;
        Ok(())
    });
    assert!(failure(root.await).to_string().contains("drop the guard"));
    assert_eq!(fixture.committed().await, NOTHING);
    fixture.assert_pool_is_clean().await;
}

async fn a_transaction_left_open_by_hand_does_not_reach_the_next_borrower<DB: Subject>() {
    let fixture = Fixture::<DB>::new(1).await;
    raw(&fixture, "BEGIN; INSERT INTO item VALUES (1)")
        .await
        .unwrap();
    fixture.assert_pool_is_clean().await;
    fixture
        .run("BEGIN; INSERT INTO item VALUES (2)")
        .await
        .unwrap();
    fixture.assert_pool_is_clean().await;
    assert_eq!(kind(fixture.run("BEGIN").await), ErrorKind::Misuse);
    fixture
        .run("BEGIN; INSERT INTO item VALUES (3); COMMIT")
        .await
        .unwrap();
    assert_eq!(fixture.committed().await, [3]);
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn copy_commits_and_rolls_back_with_the_transaction() {
    run(async {
        let fixture = Fixture::<Postgres>::new(1).await;
        for (commits, data) in [(false, "1\n2\n"), (true, "3\n4\n")] {
            let root = Scope::default().run_async(async {
                let mut connection = fixture.db.connection().await?;
                let mut copy = connection.copy_in_raw("COPY item FROM STDIN").await?;
                copy.send(data.as_bytes()).await?;
                copy.finish().await?;
                if commits { Ok(()) } else { refusal() }
            });
            assert_eq!(root.await.is_ok(), commits);
        }
        let unfinished = Scope::default().run_async(async {
            fixture.insert(5).await?;
            let mut connection = fixture.db.connection().await?;
            let mut copy = connection.copy_in_raw("COPY item FROM STDIN").await?;
            copy.send("6\n".as_bytes()).await.map(drop)
        });
        assert_eq!(kind(unfinished.await), ErrorKind::Aborted);
        assert_eq!(fixture.committed().await, [3, 4]);
        fixture.assert_pool_is_clean().await;
    });
}

/// sqlx does not count the answer to an unfinished `COPY`, so each later one comes a statement late.
#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn an_unfinished_copy_never_shifts_the_answers_to_later_statements() {
    run(async {
        let fixture = Fixture::<Postgres>::new(1).await;
        let abandon = async |before: &'static str| {
            let mut connection = fixture.db.connection().await?;
            connection.execute(before).await?;
            (connection.copy_in_raw("COPY item FROM STDIN").await).map(drop)
        };
        let assert_in_step = async |place: &str| {
            for n in 1..=4 {
                let sql = sqlx::AssertSqlSafe(format!("SELECT {n}"));
                if let Ok(rows) = sqlx::raw_sql(sql).fetch_all(&fixture.db).await {
                    let answer = rows.first().map(|it| sqlx::Row::get::<i32, _>(it, 0));
                    assert_eq!(answer, Some(n), "{place}");
                }
            }
        };
        for before in ["SELECT 1", "COMMIT; BEGIN"] {
            (Scope::default().run_async(abandon(before)).await).unwrap_err();
            assert_in_step("after a root").await;

            let root = Scope::default().run_async(async {
                (Scope::new(Mode::Nested).run_async(abandon(before)).await).unwrap_err();
                assert_in_step("after a nested scope").await;
                refusal::<()>()
            });
            root.await.unwrap_err();
            assert_in_step("after a nested scope's root").await;
        }
        abandon("SELECT 1").await.unwrap();
        assert_in_step("with no transaction").await;
        txn_core::keep_connections_async(async {
            abandon("SELECT 1").await.unwrap();
            assert_in_step("on a kept connection").await;
        })
        .await;
        fixture.assert_pool_is_clean().await;
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn an_error_ignored_on_the_raw_connection_aborts_its_scope() {
    run(async {
        let fixture = Fixture::<Postgres>::new(1).await;
        let ignore = || async { raw(&fixture, "SELECT 1 / 0").await.or(Ok(())) };
        let root =
            Scope::default().run_async(async { fixture.insert(1).await.and(ignore().await) });
        assert_eq!(kind(root.await), ErrorKind::Aborted);

        let unread = Scope::default().run_async(async {
            let mut connection = fixture.db.connection().await?;
            let sql = "SELECT 1 / (5000 - i) FROM generate_series(1, 5000) i";
            connection.fetch(sql).try_next().await.map(drop)
        });
        assert!(
            failure(unread.await)
                .to_string()
                .contains("division by zero")
        );

        let root = Scope::default().run_async(async {
            let nested = Scope::new(Mode::Nested).run_async(ignore());
            assert_eq!(kind(nested.await), ErrorKind::Aborted);
            fixture.insert(2).await
        });
        root.await.unwrap();
        assert_eq!(fixture.committed().await, [2]);
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn nothing_autocommits_after_a_deadlock_on_the_raw_connection() {
    run(async {
        let fixture = Fixture::<MySql>::new(1).await;
        // The server sacrifices the transaction that has changed fewer rows.
        let mut rival = fixture.outsider.begin().await.unwrap();
        rival
            .execute("INSERT INTO item VALUES (2), (20), (21), (22), (23)")
            .await
            .unwrap();
        let root = Scope::default().run_async(async {
            let mut connection = fixture.db.connection().await?;
            connection.execute("INSERT INTO item VALUES (1)").await?;
            let (ours, theirs) = tokio::join!(
                connection.execute("INSERT INTO item VALUES (2)"),
                rival.execute("INSERT INTO item VALUES (1)"),
            );
            assert!(ours.is_err() && theirs.is_ok());
            connection
                .execute("INSERT INTO item VALUES (3)")
                .await
                .map(drop)
        });
        assert!(failure(root.await).is_retryable());
        rival.rollback().await.unwrap();
        assert_eq!(fixture.committed().await, NOTHING);
        fixture.assert_pool_is_clean().await;
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_first_statement_that_must_precede_the_snapshot_does() {
    run(async {
        let fixture = Fixture::<Postgres>::new(1).await;
        let root = Scope::default().run_async(async {
            fixture.run("LOCK TABLE item IN ACCESS SHARE MODE").await?;
            fixture.outside(&insert(1)).await;
            fixture.db.fetch_all("SELECT id FROM item").await
        });
        assert_eq!(root.await.unwrap().len(), 1);
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_connection_left_out_of_step_never_commits() {
    run(async {
        let fixture = Fixture::<Postgres>::new(1).await;
        // The savepoint's rollback heals the server, but sqlx now reads each answer one late.
        let root = Scope::default().run_async(async {
            fixture.insert(1).await?;
            let mut connection = fixture.db.connection().await?;
            let mut savepoint = Connection::begin(&mut *connection).await?;
            savepoint
                .copy_in_raw("COPY item FROM STDIN")
                .await
                .map(drop)
        });
        let result = root.await;
        fixture.assert_pool_is_clean().await;
        assert_eq!(fixture.committed().await.len(), usize::from(result.is_ok()));
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_raw_commit_is_in_doubt_even_if_the_borrowers_next_transaction_fails() {
    run(async {
        for script in ["COMMIT; BEGIN; SELECT 1/0", "COMMIT AND CHAIN; SELECT 1/0"] {
            for returns_ok in [true, false] {
                let fixture = Fixture::<Postgres>::new(1).await;
                let root = Scope::default().run_async(async {
                    fixture.insert(1).await?;
                    let failed = raw(&fixture, script).await;
                    if returns_ok { Ok(()) } else { failed }
                });
                assert_eq!(kind(root.await), ErrorKind::InDoubt, "{script}");
                assert_eq!(fixture.committed().await, [1]);
                fixture.assert_pool_is_clean().await;
            }
        }
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn a_rollback_that_the_borrower_hides_commits_nothing() {
    run(async {
        let fixture = Fixture::<MySql>::new(1).await;
        let root = Scope::default().run_async(async {
            fixture.insert(1).await?;
            raw(&fixture, "ROLLBACK; INSERT INTO item VALUES (2)").await
        });
        assert_eq!(kind(root.await), ErrorKind::Aborted);
        assert_eq!(fixture.committed().await, NOTHING);
    });
}
