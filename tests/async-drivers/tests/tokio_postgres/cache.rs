//! Prepared statements: how many there are, and what a change of the schema does to them.

use std::num::NonZeroUsize;

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, Kind, ToSql, Type, to_sql_checked};
use txn_core::BoxError;
use txn_test_servers::Proxy;

use crate::lab::*;

async fn prepared(db: &Db) -> Vec<String> {
    let sql = "SELECT statement FROM pg_prepared_statements ORDER BY prepare_time";
    let messages = db.simple_query(sql).await.unwrap();
    let text = |message| match message {
        tokio_postgres::SimpleQueryMessage::Row(row) => row.get(0).map(str::to_owned),
        _ => None,
    };
    messages.into_iter().filter_map(text).collect()
}

/// Like a derived one, it accepts only an enum with exactly its variants.
#[derive(Debug)]
struct Mood<const VARIANTS: usize>;

impl<const VARIANTS: usize> ToSql for Mood<VARIANTS> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        out.extend(b"calm");
        Ok(IsNull::No)
    }

    fn accepts(kind: &Type) -> bool {
        matches!(kind.kind(), Kind::Enum(variants) if variants.len() == VARIANTS)
    }

    to_sql_checked!();
}

cases! {
    async fn a_statement_is_prepared_once_for_each_connection(lab) {
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 2));
        drop(tokio::try_join!(db.pool().get(), db.pool().get()).unwrap());
        for id in 0..10 {
            required(insert(&Db::new(db.pool().clone()), id)).await.unwrap();
        }
        assert_eq!(proxy.sent().matches("INSERT INTO item").count(), 2);
        assert_eq!(lab.committed().await.len(), 10);
    }

    async fn the_server_holds_no_more_than_the_limit_and_keeps_what_is_in_use(lab) {
        for n in 0..300 {
            lab.db.execute(&format!("SELECT {n}"), &[]).await.unwrap();
        }
        assert_eq!(prepared(&lab.db).await.len(), 256);

        let db = lab.db.clone().with_statement_cache(NonZeroUsize::new(3).unwrap());
        for n in 0..10 {
            insert(&db, n).await.unwrap();
            db.execute(&format!("SELECT -{n}"), &[]).await.unwrap();
        }
        assert_eq!(prepared(&db).await, ["INSERT INTO item VALUES ($1)", "SELECT -8", "SELECT -9"]);
    }

    async fn a_new_column_fails_one_transaction_of_a_pool_and_no_autocommitted_statement(lab) {
        let db = Db::new(pool(&lab.url, 3));
        drop(tokio::try_join!(db.pool().get(), db.pool().get(), db.pool().get()).unwrap());
        insert(&db, 1).await.unwrap();
        let width = async |sql| db.query_one(sql, &[]).await.map(|row| row.len());
        let assert_widths = async |expected| {
            for sql in ["SELECT * FROM item", "TABLE item"].repeat(6) {
                assert_eq!(required(width(sql)).await.unwrap(), expected);
            }
        };
        assert_widths(1).await;

        lab.run("ALTER TABLE item ADD a INT").await;
        assert_code(required(width("TABLE item")).await, "0A000");
        assert_widths(2).await;

        lab.run("ALTER TABLE item ADD b INT").await;
        assert_eq!(width("TABLE item").await.unwrap(), 3);
        assert_widths(3).await;
    }

    async fn a_parameter_follows_its_column_to_another_type(lab) {
        let db = &lab.db;
        insert(db, 1).await.unwrap();
        lab.run("ALTER TABLE item ALTER id TYPE TEXT").await;
        required(db.execute("INSERT INTO item VALUES ($1)", &[&"2"])).await.unwrap();

        // Here only the server can tell that the type has changed.
        let sql = "SELECT 1 FROM item WHERE id = $1";
        db.query_one(sql, &[&Unchecked(b"2")]).await.unwrap();
        lab.run("ALTER TABLE item ALTER id TYPE BYTEA USING id::bytea").await;
        assert_code(db.query_one(sql, &[&Unchecked(b"2")]).await, "42883");
        db.query_one(sql, &[&Unchecked(b"2")]).await.unwrap();
    }

    async fn an_enum_with_a_new_variant_is_looked_up_again(lab) {
        lab.run("CREATE TYPE mood AS ENUM ('calm')").await;
        let sql = "INSERT INTO item SELECT count(*) FROM item HAVING $1::mood = 'calm'";
        lab.db.execute(sql, &[&Mood::<1>]).await.unwrap();
        lab.run("ALTER TYPE mood ADD VALUE 'cross'").await;
        required(lab.db.execute(sql, &[&Mood::<2>])).await.unwrap();
        assert_eq!(lab.committed().await, [0, 1]);
    }

    async fn statements_that_were_deallocated_are_prepared_again(lab) {
        insert(&lab.db, 1).await.unwrap();
        lab.db.batch_execute("DISCARD ALL").await.unwrap();
        insert(&lab.db, 2).await.unwrap();
        assert_eq!(lab.committed().await, [1, 2]);
    }
}

/// Bytes that claim to suit any type.
#[derive(Debug)]
struct Unchecked(&'static [u8]);

impl ToSql for Unchecked {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        out.extend(self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
