//! No statement runs as another tenant, in another client's session, or outside its sandbox.

use std::thread;

use futures::future::{FutureExt, join, join_all};
use txn_core::adapter::block_on;
use txn_core::testing::sandbox;
use txn_core::{ErrorKind, Mode, Scope};
use txn_test_servers::Pooler;

use crate::support::Engine::{Postgres, Sqlite};
use crate::support::*;

fn as_tenant(via: Via, db: &Handle, name: &'static str) -> Handle {
    db.on_begin(move || match via.engine {
        Postgres => format!("SET LOCAL app.tenant = '{name}'"),
        _ => format!("SET @tenant = '{name}'"),
    })
}

async fn tenant(via: Via, db: &Handle) -> Outcome<String> {
    db.value(if via.engine == Postgres {
        "current_setting('app.tenant')"
    } else {
        "@tenant"
    })
    .await
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn each_handle_runs_as_its_own_tenant_whichever_came_between() {
    each_with(
        Via::all(Engine::SERVERS),
        &[false, true],
        async |via, b_extends_a| {
            let store = Store::new(via.engine);
            let db = Handle::open(via, &store.url, 1).await;
            let a = as_tenant(via, &db, "a");
            let b = as_tenant(via, if b_extends_a { &a } else { &db }, "b");
            let body = async {
                for (db, name) in [(&a, "a"), (&b, "b"), (&a, "a"), (&b, "b"), (&a, "a")] {
                    assert_eq!(tenant(via, db).await?, name);
                }
                for (inner, outer, name) in [(&b, &a, "a"), (&a, &b, "b")] {
                    let undone = async { tenant(via, inner).await.and(give_up()) };
                    via.scope(Scope::new(Mode::Nested), undone)
                        .await
                        .unwrap_err();
                    assert_eq!(tenant(via, outer).await?, name);
                }
                Ok(())
            };
            via.transaction(body).await.unwrap();
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn joined_statements_of_two_tenants_run_as_their_own_or_are_refused() {
    each(Via::all(Engine::SERVERS), async |via| {
        let store = Store::new(via.engine);
        let db = Handle::open(via, &store.url, 1).await;
        let (a, b) = (as_tenant(via, &db, "a"), as_tenant(via, &db, "b"));
        for has_begun in [false, true] {
            let body = async {
                if has_begun {
                    tenant(via, &a).await?;
                }
                let (first, second) = join(tenant(via, &a), tenant(via, &b)).await;
                assert_eq!(first?, "a");
                assert!(kind(&second) == Some(ErrorKind::Misuse) || second? == "b");
                Ok(())
            };
            via.transaction(body).await.unwrap();
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_pool_that_a_sandbox_has_opened_or_used_serves_only_sandboxes() {
    let places = [
        ("main", true),
        ("worker", true),
        ("main", false),
        ("other", false),
    ];
    each_with(
        Via::all(&[Postgres, Engine::MariaDb, Sqlite]),
        &places,
        async |via, (name, opens_inside)| {
            let store = Store::new(via.engine);
            let earlier = Handle::open(via, &store.url, 2).await;
            let test = || {
                let db = match opens_inside {
                    true => via.block_on(Handle::open(via, &store.url, 2)),
                    false => earlier.clone(),
                };
                via.block_on(db.insert(1)).unwrap();
                thread::scope(|threads| {
                    let stray = thread::Builder::new().name(name.into());
                    let _ignored = stray
                        .spawn_scoped(threads, || via.block_on(db.insert(2)))
                        .unwrap()
                        .join();
                });
            };
            let verdict = thread::scope(|threads| threads.spawn(|| sandbox(test)).join());
            assert_eq!(store.committed(), [0; 0]);
            assert!(
                verdict
                    .unwrap_err()
                    .downcast_ref::<String>()
                    .unwrap()
                    .contains("outside the sandbox")
            );
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn an_unsandboxed_handle_really_commits_and_shares_no_transaction_with_the_sandbox() {
    each(
        Via::all(&[Postgres, Engine::MariaDb, Sqlite]),
        async |via| {
            let store = Store::new(via.engine);
            let db = Handle::open(via, &store.url, 2).await;
            let test = async {
                db.insert(1).await.unwrap();
                db.unsandboxed().insert(2).await.unwrap();
                let both = async { db.insert(3).await.and(db.unsandboxed().insert(4).await) };
                assert_kind(&via.transaction(both).await, ErrorKind::Misuse);
            };
            thread_of(|| sandbox(|| via.block_on(test)));
            assert_kind(&db.insert(5).await, ErrorKind::Unsupported);
            via.transaction(db.unsandboxed().insert(6)).await.unwrap();
            assert_eq!(store.committed(), [2, 6]);
        },
    );
}

#[test]
fn a_hook_whose_transaction_has_rolled_back_is_not_run_by_a_late_await() {
    let ((sender, notices), mut calls) = (std::sync::mpsc::channel(), None);
    let notice = |text| {
        let sender = sender.clone();
        async move { sender.send(text).unwrap() }
    };
    let body = async {
        calls = Some((
            txn_core::before_commit_async(notice("before").map(Ok)),
            txn_core::after_commit_async(notice("committed")),
            txn_core::after_rollback_async(notice("rolled back")),
        ));
        give_up()
    };
    block_on(Scope::default().run_async(body)).unwrap_err();
    let (before, committed, rolled_back) = calls.unwrap();
    assert_eq!(block_on(before).unwrap_err().kind(), ErrorKind::Ended);
    block_on(join(committed, rolled_back));
    assert_eq!(Vec::from_iter(notices.try_iter()), ["rolled back"]);
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn behind_a_pooler_an_unnamed_statement_is_never_another_clients() {
    let via = Via::drivers(&[Postgres])[0];
    let store = Store::new(Postgres);
    let pooler = Pooler::start_with(&store.url, 2, &[("server_round_robin", "1")]);
    via.block_on(async {
        let db = txn_sqlx::Db::<sqlx::Postgres>::connect(&pooler.url())
            .await
            .unwrap();
        let client = async |own: i64| {
            for round in 0..20 {
                let query = sqlx::query_scalar(sqlx::AssertSqlSafe(format!("SELECT $1 + {own}")));
                let sum: i64 = query
                    .bind(round)
                    .persistent(false)
                    .fetch_one(&db)
                    .await
                    .unwrap();
                assert_eq!(sum, round + own);
                sqlx::query("VACUUM item")
                    .persistent(false)
                    .execute(&db)
                    .await
                    .unwrap();
            }
        };
        join_all([100, 200, 300, 400].map(client)).await;
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_future_whose_transaction_has_ended_runs_nowhere() {
    use sea_orm::{ConnectionTrait, DbErr, TransactionError, TransactionTrait};
    use sqlx::Executor;

    type Call<'a> = futures::future::LocalBoxFuture<'a, Outcome>;
    fn call<'a, T, E: Into<txn_core::BoxError>>(
        it: impl Future<Output = Result<T, E>> + 'a,
    ) -> Call<'a> {
        Box::pin(async { it.await.map(drop).map_err(Into::into) })
    }
    async fn with_one_error<T>(
        it: impl Future<Output = Result<T, TransactionError<DbErr>>>,
    ) -> Result<T, DbErr> {
        it.await
            .map_err(|(TransactionError::Connection(it) | TransactionError::Transaction(it))| it)
    }
    const SQL: &str = "INSERT INTO item VALUES (1)";

    each_with(
        Via::these(
            &[Adapter::Sqlx, Adapter::TokioPostgres, Adapter::DieselAsync],
            &[Postgres],
        ),
        &[false, true],
        async |via, is_in_another| {
            let store = Store::new(Postgres);
            let handle = Handle::open(via, &store.url, 2).await;
            let (mut orm, mut guard) = (None, None);
            match &handle {
                Handle::SqlxPostgres(db) => orm = Some(txn_sea_orm::Db::from(db.clone())),
                Handle::DieselAsyncPostgres(db) => guard = Some(db.connection().await.unwrap()),
                _ => {}
            }
            let (mut calls, guard) = (Vec::new(), guard.as_mut());
            let body = async {
                calls = match (&handle, &orm, guard) {
                    (Handle::SqlxPostgres(db), Some(orm), _) => vec![
                        call(db.execute(SQL)),
                        call(db.connection()),
                        call(sqlx::Acquire::acquire(db)),
                        call(orm.execute_unprepared(SQL)),
                        call(orm.begin()),
                        call(with_one_error(
                            orm.transaction(|it| it.execute_unprepared(SQL)),
                        )),
                        call(with_one_error(orm.transaction_async(async |it| {
                            it.execute_unprepared(SQL).await
                        }))),
                        call(orm.execute_raw(sea_orm::Statement::from_string(
                            sea_orm::DbBackend::Postgres,
                            SQL,
                        ))),
                    ],
                    (Handle::TokioPostgres(db), ..) => {
                        vec![call(db.execute(SQL, &[])), call(db.connection())]
                    }
                    (Handle::DieselAsyncPostgres(db), _, Some(guard)) => vec![
                        call(diesel_async::SimpleAsyncConnection::batch_execute(
                            guard, SQL,
                        )),
                        call(db.raw_connection()),
                    ],
                    _ => unreachable!(),
                };
                give_up()
            };
            via.transaction(body).await.unwrap_err();
            for (place, call) in calls.into_iter().enumerate() {
                let result = if is_in_another {
                    via.transaction(call).await
                } else {
                    call.await
                };
                assert_eq!(
                    kind(&result),
                    Some(ErrorKind::Ended),
                    "call {place}: {result:?}"
                );
            }
            assert_eq!(store.committed(), [0; 0]);
        },
    );
}
