//! The calls that the handle shares with `Client`, and their errors.

use std::error::Error as _;

use futures_util::TryStreamExt;
use tokio_postgres::types::ToSql;
use tokio_postgres::{NoTls, SimpleQueryMessage};
use txn_core::transactional;
use txn_test_servers::Proxy;

use crate::lab::*;

#[transactional]
async fn use_every_call(db: Db) -> Result<()> {
    let (sql, name) = (String::from("INSERT INTO item VALUES ($1), ($2)"), "Ada");
    assert_eq!(db.execute(&sql, &[&1_i64, &2_i64]).await?, 2);
    assert_eq!(db.execute_raw(&sql, [3_i64, 4]).await?, 2);
    assert_eq!(
        db.query("SELECT id FROM item WHERE id > $1", &[&1_i64])
            .await?
            .len(),
        3
    );
    let row = db
        .query_one("SELECT $1::text, $2::int", &[&name, &None::<i32>])
        .await?;
    assert_eq!((row.get(0), row.get(1)), (name, None::<i32>));
    assert!(db.query_opt("SELECT 1 WHERE false", &[]).await?.is_none());

    let mixed: Vec<Box<dyn ToSql + Send + Sync>> = vec![Box::new(3_i64), Box::new("")];
    let mut rows = db
        .query_raw("SELECT id FROM item WHERE id > $1 AND $2 = ''", mixed)
        .await?;
    assert_eq!(rows.try_next().await?.unwrap().try_get::<_, i64>(0)?, 4);
    assert!(rows.try_next().await?.is_none());
    assert_eq!(rows.rows_affected(), Some(1));

    db.batch_execute("DELETE FROM item WHERE id = 1; DELETE FROM item WHERE id = 2")
        .await?;
    let messages = db.simple_query("SELECT count(*) FROM item").await?;
    assert!(matches!(&messages[1], SimpleQueryMessage::Row(row) if row.get(0) == Some("2")));
    Ok(())
}

cases! {
    async fn every_call_takes_the_drivers_arguments_in_a_spawned_task(lab) {
        let db = Db::connect(&lab.url, NoTls).await.unwrap();
        tokio::spawn(use_every_call(db)).await.unwrap().unwrap();
        assert_eq!(lab.committed().await, [3, 4]);
    }

    async fn a_servers_error_keeps_its_code_and_details_and_prints_them_once(lab) {
        insert(&lab.db, 1).await.unwrap();
        let error = insert(&lab.db, 1).await.unwrap_err();
        assert_eq!(error.code().unwrap().code(), "23505");
        assert_eq!(error.as_db_error().unwrap().constraint(), Some("item_pkey"));
        assert!(error.as_driver_error().is_some() && error.as_transaction_error().is_none());
        assert!(error.to_string().contains("duplicate key") && error.source().is_none());
    }

    async fn a_conflict_keeps_its_code_and_is_found_as_a_transaction_error(lab) {
        insert(&lab.db, 1).await.unwrap();
        let result = required(async {
            lab.db.query("SELECT * FROM item", &[]).await?;
            lab.run("UPDATE item SET id = 2").await;
            lab.db.execute("UPDATE item SET id = 3", &[]).await
        });
        let error = result.await.unwrap_err();
        assert_eq!(error.code().unwrap().code(), "40001");
        assert_fails::<()>(Err(error), ErrorKind::Conflict, "retry");
    }

    async fn a_mistake_that_the_server_never_sees_leaves_the_transaction_alive(lab) {
        let db = &lab.db;
        let result = required(async {
            let wrong = db.execute("INSERT INTO item VALUES ($1)", &[&"one"]).await.unwrap_err();
            assert!(wrong.to_string().contains("parameter $1"), "{wrong}");
            let few = db.execute("INSERT INTO item VALUES ($1)", &[]).await.unwrap_err();
            assert!(few.to_string().contains("takes 1 parameters, but was given 0"), "{few}");
            let many = db.query_opt("SELECT generate_series(1, 3)", &[]).await.unwrap_err();
            let none = db.query_one("SELECT 1 WHERE false", &[]).await.unwrap_err();
            assert_eq!([many.row_count(), none.row_count()], [Some(3), Some(0)]);
            insert(db, 1).await
        });
        result.await.unwrap();
        assert_eq!(lab.committed().await, [1]);
    }

    async fn an_error_after_the_rows_that_were_wanted_is_not_missed(lab) {
        let result = required(async {
            insert(&lab.db, 1).await?;
            let sql = "SELECT 1 / (3 - n) FROM generate_series(1, 3) AS n";
            assert_code(lab.db.query_opt(sql, &[]).await, "22012");
            Ok(())
        });
        assert_fails(result.await, ErrorKind::Aborted, "division by zero");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_future_that_escapes_its_transaction_does_not_autocommit(lab) {
        let made = required(async { Ok(lab.db.execute("INSERT INTO item VALUES (1)", &[])) });
        assert_fails(made.await.unwrap().await, ErrorKind::Ended, "ended");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_session_that_ended_while_idle_is_an_abort_and_not_in_doubt(lab) {
        let result = required(async {
            insert(&lab.db, 1).await?;
            lab.db.batch_execute("SET LOCAL idle_in_transaction_session_timeout = 200").await?;
            lab.until_sessions(0, "state = 'idle in transaction'").await;
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            Ok(())
        });
        assert_fails(result.await, ErrorKind::Aborted, "");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_transaction_takes_no_more_round_trips_than_the_drivers_own(lab) {
        const INSERT: &str = "INSERT INTO item VALUES ($1)";
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 1));
        required(async { Ok(()) }).await.unwrap();
        assert_eq!(proxy.connections(), 0);
        let mut costs = Vec::new();
        for id in [10, 20] {
            let before = proxy.round_trips();
            required(async { insert(&db, id).await.and(insert(&db, id + 1).await) }).await.unwrap();
            let between = proxy.round_trips();
            let mut client = db.pool().get().await.unwrap();
            let transaction = client.transaction().await.unwrap();
            for id in [id + 2, id + 3] {
                let statement = transaction.prepare_cached(INSERT).await.unwrap();
                transaction.execute(&statement, &[&id]).await.unwrap();
            }
            transaction.commit().await.unwrap();
            costs = vec![between - before, proxy.round_trips() - between];
        }
        assert_eq!(costs, [4, 4]);
        assert_eq!(lab.committed().await.len(), 8);
    }
}
