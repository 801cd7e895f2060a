//! What is particular to PostgreSQL.

use std::io::Write;
use std::time::Duration;

use diesel::dsl::sql;
use diesel::expression::AsExpression;
use diesel::pg::Pg;
use diesel::prelude::*;
use diesel::query_builder::QueryId;
use diesel::serialize::{self, IsNull, Output, ToSql, WriteTuple};
use diesel::sql_types::{Array, BigInt, SqlType, Text};
use diesel_async::{AsyncConnectionCore, AsyncPgConnection, RunQueryDsl, SimpleAsyncConnection};
use txn_conformance::Sql;
use txn_core::ErrorKind;

use crate::support::{Shop, insert, item, kind_of, required};

#[derive(QueryId, SqlType)]
#[diesel(postgres_type(name = "mood"))]
struct MoodType;

#[derive(AsExpression, Debug)]
#[diesel(sql_type = MoodType)]
struct Mood(&'static str);

impl ToSql<MoodType, Pg> for Mood {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        out.write_all(self.0.as_bytes())?;
        Ok(IsNull::No)
    }
}

#[derive(QueryId, SqlType)]
#[diesel(postgres_type(name = "day", schema = "diary"))]
struct DayType;

#[derive(AsExpression, Debug)]
#[diesel(sql_type = DayType)]
struct Day(i64, Vec<Mood>);

impl ToSql<DayType, Pg> for Day {
    fn to_sql<'b>(&'b self, out: &mut Output<'b, '_, Pg>) -> serialize::Result {
        WriteTuple::<(BigInt, Array<MoodType>)>::write_tuple(&(self.0, &self.1), out)
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn custom_types_are_bound_alone_in_arrays_and_in_records() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let types = "CREATE TYPE mood AS ENUM ('glad', 'sad'); CREATE SCHEMA diary;
                 CREATE TYPE diary.day AS (number BIGINT, moods mood[])";
    shop.outsider.run(types).await.unwrap();
    // The numbers look like stand-ins for OIDs, and must stay as they are.
    let days = vec![Day(1, vec![Mood("sad")]), Day(2, vec![])];
    let text = sql::<Text>("concat_ws(' ', ")
        .bind::<MoodType, _>(Mood("glad"))
        .sql(", ")
        .bind::<Array<MoodType>, _>(vec![Mood("sad"), Mood("glad")])
        .sql(", ")
        .bind::<Array<DayType>, _>(days)
        .sql(")");
    let root = required(async {
        let mut guard = shop.db.connection().await?;
        diesel::select(text).get_result::<String>(&mut guard).await
    });
    assert_eq!(
        root.await.unwrap(),
        r#"glad {sad,glad} {"(1,{sad})","(2,{})"}"#
    );
    shop.close_with(&[]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_first_row_of_a_lone_write_comes_only_after_its_commit() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let rule = "ALTER TABLE item ADD UNIQUE (name) DEFERRABLE INITIALLY DEFERRED;
                INSERT INTO item VALUES (1, 'taken')";
    shop.outsider.run(rule).await.unwrap();
    for db in [shop.db.clone(), shop.db.on_begin(|_| async { Ok(()) })] {
        let row = (item::id.eq(2), item::name.eq("taken"));
        let insert = diesel::insert_into(item::table)
            .values(row)
            .returning(item::id);
        let mut guard = db.connection().await.unwrap();
        let result = insert.get_result::<i64>(&mut guard).await;
        assert!(
            format!("{result:?}").contains("duplicate key"),
            "{result:?}"
        );
    }
    shop.close_with(&[1]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn an_error_far_behind_the_only_row_that_was_read_aborts_the_root() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let root = required(async {
        let mut guard = shop.db.connection().await?;
        insert(&mut guard, 1).await?;
        let fails_late = sql::<BigInt>("1::int8 / (5000 - n) FROM generate_series(1, 5000) n");
        diesel::select(fails_late)
            .get_result::<i64>(&mut guard)
            .await
    });
    let result = root.await;
    assert!(
        format!("{result:?}").contains("division by zero"),
        "{result:?}"
    );
    shop.close_with(&[]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn an_error_ignored_on_the_raw_connection_aborts_the_root() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let root = required(async {
        let mut raw = shop.db.raw_connection().await?;
        insert(&mut raw, 1).await?;
        insert(&mut raw, 1).await.unwrap_err();
        Ok(())
    });
    assert_eq!(kind_of(root.await), ErrorKind::Aborted);
    shop.close_with(&[]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_commit_after_the_idle_timeout_is_not_in_doubt() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let root = required(async {
        let mut guard = shop.db.connection().await?;
        let script =
            "INSERT INTO item (id) VALUES (1);SET idle_in_transaction_session_timeout = 20";
        guard.batch_execute(script).await?;
        // It waits for the row's lock, and so for the end of the session.
        shop.outsider
            .run("INSERT INTO item (id) VALUES (1);DELETE FROM item")
            .await
    });
    assert_eq!(kind_of(root.await), ErrorKind::Aborted);
    shop.close_with(&[]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_stream_that_outlives_the_raw_connection_is_an_error_and_not_a_hang() {
    let shop = Shop::<AsyncPgConnection>::open().await;
    let write_behind_a_stream = async || {
        let query = diesel::sql_query("SELECT repeat('x', 999) FROM generate_series(1, 20000)");
        let mut raw = shop.db.raw_connection().await?;
        let _unread = AsyncConnectionCore::load(&mut *raw, query).await?;
        drop(raw);
        insert(&mut shop.db.connection().await?, 1).await
    };
    let root = tokio::time::timeout(Duration::from_secs(30), required(write_behind_a_stream()));
    let result = root.await.expect("it hangs");
    assert!(
        format!("{result:?}").contains("finish it first"),
        "{result:?}"
    );
    let mut guard = shop.db.connection().await.unwrap();
    insert(&mut guard, 2).await.unwrap();
    drop(guard);
    shop.close_with(&[2]).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_first_of_many_written_rows_comes_only_once_they_are_committed() {
    #[derive(QueryableByName, Debug)]
    struct Id {
        #[diesel(sql_type = BigInt)]
        #[expect(dead_code, reason = "only its arrival matters")]
        id: i64,
    }
    let shop = Shop::<AsyncPgConnection>::open().await;
    let child = "CREATE TABLE child (id BIGINT REFERENCES item DEFERRABLE INITIALLY DEFERRED)";
    shop.outsider.run(child).await.unwrap();
    let write = "INSERT INTO child SELECT generate_series(1, 5000) RETURNING id";
    for db in [shop.db.clone(), shop.db.on_begin(|_| async { Ok(()) })] {
        for sql in [
            write.to_owned(),
            format!("WITH new AS ({write}) SELECT id FROM new"),
        ] {
            let mut guard = db.connection().await.unwrap();
            let refused = diesel::sql_query(sql)
                .get_result::<Id>(&mut guard)
                .await
                .unwrap_err();
            assert!(
                format!("{refused:?}").contains("foreign key"),
                "{refused:?}"
            );
        }
    }
    shop.close_with(&[]).await;
}
