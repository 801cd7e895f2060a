//! Behind a PgBouncer that has no prepared statements.

use futures_util::future::try_join_all;
use txn_test_servers::{Pooler, Proxy};

use crate::cancel::{cancels, create_sleeper, drop_a_sleeping_root};
use crate::copy::{copy, copy_out};
use crate::handles::assert_hook_applies_once_to_each_transaction;
use crate::lab::*;

/// It gives each transaction another server connection than the last.
async fn restless_pooler(lab: &Lab) -> Pooler {
    let pooler = Pooler::start_with(&lab.url, 2, &[("server_round_robin", "1")]);
    let clients = [connect(&pooler.url()).await, connect(&pooler.url()).await];
    for sql in ["BEGIN", "COMMIT"] {
        try_join_all(clients.iter().map(|it| it.batch_execute(sql)))
            .await
            .unwrap();
    }
    pooler
}

fn behind(url: &str) -> Db {
    Db::new(pool(url, 1)).without_prepared_statements()
}

cases! {
    async fn statements_with_parameters_work_and_leave_nothing_on_the_server(lab) {
        let pooler = restless_pooler(lab).await;
        let (db, mut rows) = (behind(&pooler.url()), Vec::new());
        for id in (0..12).step_by(3) {
            insert(&db, id).await.unwrap();
            let sql = format!("SELECT $1::int8 + {id}");
            let result = required(async {
                tokio::try_join!(insert(&db, id + 1), insert(&db, id + 2))?;
                db.query_one(&sql, &[&1_i64]).await
            });
            // A row keeps its statement alive.
            rows.push(result.await.unwrap());
        }
        assert_eq!(copy(&db, [12]).await.unwrap(), 1);
        assert_eq!(copy_out(&db, "COPY (SELECT 1) TO STDOUT").await.unwrap(), b"1\n");
        db.execute("VACUUM item", &[]).await.unwrap();
        assert_eq!(lab.committed().await, Vec::from_iter(0..13));
        assert_eq!(Vec::from_iter(rows.iter().map(|it| it.get::<_, i64>(0))), [1, 4, 7, 10]);
        for _ in 0..4 {
            assert_eq!(db.execute("SELECT name FROM pg_prepared_statements", &[]).await.unwrap(), 0);
        }
    }

    async fn hooks_apply(lab) {
        let pooler = restless_pooler(lab).await;
        assert_hook_applies_once_to_each_transaction(lab, &behind(&pooler.url())).await;
    }

    async fn a_type_that_is_not_built_in_is_refused_with_the_cast_that_works(lab) {
        lab.run("CREATE TYPE mood AS ENUM ('calm')").await;
        let pooler = restless_pooler(lab).await;
        let db = behind(&pooler.url());
        for _ in 0..2 {
            assert_fails(db.query("SELECT 'calm'::mood", &[]).await, ErrorKind::Unsupported, "::text::mood");
        }
        let row = db.query_one("SELECT $1::text::mood::text", &[&"calm"]).await.unwrap();
        assert_eq!(row.get::<_, &str>(0), "calm");
    }

    async fn a_refused_statement_works_once_its_column_has_a_built_in_type(lab) {
        lab.run("CREATE TYPE mood AS ENUM ('calm'); CREATE TABLE diary (day mood)").await;
        let db = behind(&lab.url);
        assert_fails(db.query("SELECT day FROM diary", &[]).await, ErrorKind::Unsupported, "mood");
        lab.run("ALTER TABLE diary ALTER day TYPE text").await;
        assert!(db.query("SELECT day FROM diary", &[]).await.unwrap().is_empty());
    }

    async fn a_write_that_ran_before_its_new_column_was_refused_is_in_doubt(lab) {
        lab.run("CREATE TYPE mood AS ENUM ('calm'); CREATE TYPE sky AS ENUM ('clear')").await;
        let own = pool(&lab.url, 1);
        let db = Db::new(own.clone()).without_prepared_statements();
        let sql = "INSERT INTO item (id) VALUES ($1) RETURNING *";
        db.query(sql, &[&1_i64]).await.unwrap();
        // As a pooler would, this takes away the driver's statement for looking up types.
        let client = own.get().await.unwrap();
        client.query("SELECT 'clear'::sky", &[]).await.unwrap();
        client.batch_execute("DEALLOCATE ALL").await.unwrap();
        drop(client);

        lab.run("ALTER TABLE item ADD day mood").await;
        assert_fails(db.query(sql, &[&2_i64]).await, ErrorKind::InDoubt, "has run");
        assert_fails(db.query(sql, &[&3_i64]).await, ErrorKind::Unsupported, "mood");
        assert_eq!(lab.committed().await, [1, 2]);
    }

    async fn a_large_result_with_a_new_column_of_such_a_type_fails_promptly(lab) {
        let db = Db::new(pool(&lab.url, 2)).without_prepared_statements();
        let sql = "SELECT item.* FROM item, generate_series(1, 100000)";
        db.query(sql, &[]).await.unwrap();
        lab.run("CREATE TYPE mood AS ENUM ('calm'); ALTER TABLE item ADD day mood; INSERT INTO item (id) VALUES (1)").await;
        let error = db.query(sql, &[]).await.unwrap_err();
        assert!(error.to_string().contains("::text"), "{error}");
        assert_fails(db.query(sql, &[]).await, ErrorKind::Unsupported, "mood");
        lab.run("ALTER TABLE item DROP day").await;
        assert_eq!(db.execute(sql, &[]).await.unwrap(), 100_000);
        db.execute("SELECT pg_sleep(1.5)", &[]).await.unwrap();
    }

    async fn a_handle_that_prepares_statements_is_told_the_remedy(lab) {
        let pooler = restless_pooler(lab).await;
        let db = Db::new(pool(&pooler.url(), 1));
        required(insert(&db, 1)).await.unwrap();
        let error = required(insert(&db, 2)).await.unwrap_err();
        assert!(error.to_string().contains("without_prepared_statements"), "{error}");
    }

    async fn a_pooler_is_sent_no_cancel_request_and_the_statement_still_stops(lab) {
        create_sleeper(lab).await;
        let pooler = restless_pooler(lab).await;
        let proxy = Proxy::start(&pooler.url());
        drop_a_sleeping_root(lab, &behind(&proxy.url())).await;
        assert_eq!((proxy.connections(), cancels(lab).await), (1, 0));
    }
}

cases! {
    async fn a_slow_write_whose_notice_comes_ahead_of_it_is_not_taken_for_stalled(lab) {
        let db = behind(&lab.url);
        let sql = "INSERT INTO item SELECT numnode(plainto_tsquery('english', $1)) FROM pg_sleep(1.5)";
        assert_eq!(db.execute(sql, &[&"the"]).await.unwrap(), 1);
    }
}
