//! The borrowed client.

use std::pin::pin;

use bytes::Bytes;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;

use crate::lab::*;

cases! {
    async fn a_binary_copy_on_the_guard_is_in_the_transaction(lab) {
        for commits in [false, true] {
            let result = required(async {
                let client = lab.db.connection().await?;
                let sink = client.copy_in("COPY item FROM STDIN BINARY").await?;
                let mut writer = pin!(BinaryCopyInWriter::new(sink, &[Type::INT8]));
                writer.as_mut().write(&[&1_i64]).await?;
                writer.finish().await?;
                assert_fails(insert(&lab.db, 9).await, ErrorKind::Misuse, "drop the guard");
                drop(client);
                insert(&lab.db, 2).await?;
                if commits { Ok(()) } else { decline() }
            });
            assert_eq!(result.await.is_ok(), commits);
            assert_eq!(lab.committed().await.len(), if commits { 2 } else { 0 });
        }
    }

    async fn an_error_that_is_ignored_on_the_guard_aborts_the_root(lab) {
        for copies in [false, true] {
            let result = required(async {
                insert(&lab.db, 1).await?;
                let client = lab.db.connection().await?;
                assert!(match copies {
                    true => client.copy_in::<_, Bytes>("COPY missing FROM STDIN").await.is_err(),
                    false => client.batch_execute("SELECT 1 / 0").await.is_err(),
                });
                Ok(())
            });
            // That `COPY` loses the connection, and with it the proof that the guard had not committed.
            let kind = if copies { ErrorKind::InDoubt } else { ErrorKind::Aborted };
            assert_fails(result.await, kind, "");
        }
        insert(&lab.db, 2).await.unwrap();
        assert_eq!(lab.committed().await, [2]);
    }

    async fn a_commit_on_the_guard_is_never_reported_as_a_rollback(lab) {
        let result = required(async {
            insert(&lab.db, 1).await?;
            Ok(lab.db.connection().await?.batch_execute("COMMIT").await?)
        });
        assert_fails(result.await, ErrorKind::InDoubt, "borrowed the connection");
    }

    async fn a_transaction_left_open_on_the_guard_does_not_reach_the_next_borrower(lab) {
        let client = lab.db.connection().await.unwrap();
        client.batch_execute("BEGIN; INSERT INTO item VALUES (1)").await.unwrap();
        drop(client);
        insert(&lab.db, 2).await.unwrap();
        assert_eq!(lab.committed().await, [2]);
    }

    async fn a_stream_that_outlives_the_guard_is_an_error_and_not_a_hang(lab) {
        let result = required(async {
            let sql = "SELECT repeat('x', 999) FROM generate_series(1, $1)";
            let _unread = lab.db.connection().await?.query_raw(sql, [20_000]).await?;
            insert(&lab.db, 1).await
        });
        assert_fails(result.await, ErrorKind::Resource, "finish it first");
        insert(&lab.db, 2).await.unwrap();
        assert_eq!(lab.committed().await, [2]);
    }
}
