//! The cases for every database. A macro, because Diesel's queries are typed by their backend.

macro_rules! everywhere {
    ($connection:ident, $site:expr, $needs:meta) => {
        use std::panic::{AssertUnwindSafe, catch_unwind};

        use diesel::connection::SimpleConnection;
        use diesel::migration::MigrationConnection;
        use diesel::prelude::*;
        use diesel::result::{DatabaseErrorKind, Error::*};
        use txn_core::{Dependency, ErrorKind, Mode, Scope, Transaction, transactional};

        use super::support::*;

        type Db = txn_diesel::Db<$connection>;

        fn fresh() -> (Site, Db) {
            let site = $site;
            let db = site.open();
            (site, db)
        }

        fn add_raw(connection: &mut $connection, id: i64) -> QueryResult<usize> {
            add!(connection, id)
        }

        #[test]
        #[$needs]
        fn dsl_queries_share_the_fate_of_their_scope() {
            let (_site, db) = fresh();
            db.connection().unwrap().setup().unwrap();
            for commits in [false, true] {
                let result = required(|| {
                    let mut connection = db.connection()?;
                    let both = [1, 2].map(|id| Account { id, cents: 5 });
                    let insert = diesel::insert_into(account::table).values(&both[..]);
                    insert.execute(&mut connection)?;
                    let changed = Account { id: 1, cents: 7 };
                    assert_eq!(changed.save_changes::<Account>(&mut connection)?, changed);
                    diesel::delete(account::table.find(2)).execute(&mut connection)?;
                    let gone = account::table.find(2).first::<Account>(&mut connection);
                    assert_eq!(gone.optional()?, None);
                    add_raw(&mut connection, 3)?;
                    if commits {
                        Ok(())
                    } else {
                        Err(RollbackTransaction)
                    }
                });
                assert_eq!(result.is_ok(), commits);
                assert_eq!(ids!(db), if commits { vec![1, 3] } else { vec![] });
            }
        }

        #[test]
        #[$needs]
        fn diesels_own_transaction_nests_and_recovers_from_a_failure() {
            let (_site, db) = fresh();
            for commits in [false, true] {
                let result = required(|| {
                    let mut connection = db.connection()?;
                    connection.transaction(|it| add!(it, 1))?;
                    let guarded = connection.transaction(|it| add!(it, 2).and(add!(it, 1)));
                    let raw = (*connection).transaction(|it| add_raw(it, 3).and(add_raw(it, 1)));
                    for failed in [guarded, raw] {
                        let failed = failed.unwrap_err();
                        assert!(matches!(
                            failed,
                            DatabaseError(DatabaseErrorKind::UniqueViolation, _)
                        ));
                    }
                    connection.transaction(|it| it.transaction(|it| add!(it, 4)))?;
                    if commits {
                        Ok(())
                    } else {
                        Err(RollbackTransaction)
                    }
                });
                assert_eq!(result.is_ok(), commits, "{result:?}");
                assert_eq!(ids!(db), if commits { vec![1, 4] } else { vec![] });
            }
        }

        #[test]
        #[$needs]
        fn outside_a_scope_diesels_own_transaction_is_a_real_one() {
            let (_site, db) = fresh();
            required(|| add!(&mut db.connection()?, 1)).unwrap();
            let mut connection = db.connection().unwrap();
            connection
                .transaction(|it| add!(it, 2).and(add!(it, 1)))
                .unwrap_err();
            connection.transaction(|it| add!(it, 3)).unwrap();
            assert_eq!(ids!(db), [1, 3]);
        }

        #[test]
        #[$needs]
        fn half_of_a_diesel_transaction_that_panicked_is_never_committed() {
            let (_site, db) = fresh();
            let result = required(|| {
                let mut connection = db.connection()?;
                let broken_off = catch_unwind(AssertUnwindSafe(|| {
                    connection.transaction(|it| add!(it, 1).map(|_| panic!("on purpose")))
                }));
                Ok(broken_off.is_err())
            });
            assert_eq!(kind(result), ErrorKind::Aborted);
            assert_eq!(ids!(db), [0; 0]);
        }

        #[test]
        #[$needs]
        fn a_guard_refuses_work_outside_the_transaction_it_was_taken_in() {
            let (_site, db) = fresh();
            let mut early = db.connection().unwrap();
            assert_eq!(kind(required(|| add!(&mut early, 1))), ErrorKind::Misuse);
            let result = required(|| {
                let mut own = db.connection()?;
                for mode in [Mode::RequiresNew, Mode::Suppress] {
                    assert_eq!(
                        kind(Scope::new(mode).run(|| add!(&mut own, 2))),
                        ErrorKind::Misuse
                    );
                }
                assert_eq!(kind(db.connection()), ErrorKind::Misuse);
                add!(&mut own, 3)
            });
            result.unwrap();
            let mut late = None;
            let result = required(|| add!(late.insert(db.connection()?), 4));
            assert_eq!(kind(result), ErrorKind::Aborted);
            let mut late = late.unwrap();
            assert_eq!(kind(add!(&mut late, 5)), ErrorKind::Ended);
            drop((add_raw(&mut late, 6), late));
            assert_eq!(ids!(db), [3]);
        }

        #[test]
        #[$needs]
        fn a_guard_that_outlives_its_nested_scope_loses_no_work_in_silence() {
            let (_site, db) = fresh();
            let result = required(|| {
                let mut late = None;
                let inner = Scope::new(Mode::Nested).run(|| add!(late.insert(db.connection()?), 1));
                inner.unwrap_err();
                add_raw(&mut late.unwrap(), 2).map(drop).or(Ok(()))
            });
            assert_eq!(kind(result), ErrorKind::Aborted);
            assert_eq!(ids!(db), [0; 0]);
        }

        #[test]
        #[$needs]
        fn the_raw_connection_never_splits_a_transaction_in_silence() {
            let (_site, db) = fresh();
            let check = |result: QueryResult<()>| {
                assert!(kind(result) == ErrorKind::InDoubt || ids!(db).is_empty());
                diesel::delete(account::table)
                    .execute(&mut db.connection().unwrap())
                    .unwrap();
            };
            for sql in [
                "COMMIT",
                "ROLLBACK",
                "SELECT 1; COMMIT",
                "SELECT 1; ROLLBACK",
            ] {
                check(required(|| {
                    let raw = &mut *db.connection()?;
                    add_raw(raw, 1)?;
                    drop((raw.batch_execute(sql), add_raw(raw, 2)));
                    Ok(())
                }));
            }
            let mut early = db.connection().unwrap();
            check(required(|| add_raw(&mut early, 1).map(drop).or(Ok(()))));
            check(required(|| {
                let raw = &mut *db.connection()?;
                Scope::new(Mode::Suppress).run(|| add_raw(raw, 1)).map(drop)
            }));
            check(required(|| {
                let raw = &mut *db.connection()?;
                raw.set_instrumentation(None::<Box<dyn diesel::connection::Instrumentation>>);
                drop((add_raw(raw, 1), raw.batch_execute("COMMIT")));
                Ok(())
            }));
        }

        #[test]
        #[$needs]
        fn async_code_works_through_spawn_blocking_and_a_dependent() {
            #[transactional]
            async fn add_both(db: &Db, ids: [i64; 2]) -> QueryResult<()> {
                for id in ids {
                    let dependent = Transaction::require()
                        .unwrap()
                        .dependent(Dependency::BlockCommit);
                    let (db, dependent) = (db.clone(), dependent.unwrap());
                    let work = move || dependent.run(|| add!(&mut db.connection()?, id));
                    tokio::task::spawn_blocking(work).await.unwrap()?;
                }
                Ok(())
            }

            let (_site, db) = fresh();
            runtime().block_on(add_both(&db, [1, 2])).unwrap();
            runtime().block_on(add_both(&db, [3, 1])).unwrap_err();
            assert_eq!(ids!(db), [1, 2]);
        }

        #[test]
        #[$needs]
        fn a_sandbox_takes_back_diesels_own_transactions() {
            let (_site, db) = fresh();
            txn_core::testing::sandbox(|| {
                let own = |id| db.connection()?.transaction(|it| add!(it, id));
                own(1).unwrap();
                own(1).unwrap_err();
                required(|| own(1).or_else(|_| own(2))).unwrap();
                assert_eq!(ids!(db), [1, 2]);
            });
            assert_eq!(ids!(db.unsandboxed()), [0; 0]);
        }
    };
}
