//! `COPY`, in and out.

use bytes::Bytes;
use futures_util::{SinkExt, TryStreamExt};
use txn_tokio_postgres::CopyInSink;

use crate::lab::*;

async fn start_copy(db: &Db, ids: impl IntoIterator<Item = i64>) -> Result<CopyInSink<Bytes>> {
    let mut sink = db.copy_in("COPY item FROM STDIN").await?;
    for id in ids {
        sink.feed(Bytes::from(format!("{id}\n"))).await?;
    }
    sink.flush().await?;
    Ok(sink)
}

pub async fn copy(db: &Db, ids: impl IntoIterator<Item = i64>) -> Result<u64> {
    start_copy(db, ids).await?.finish().await
}

pub async fn copy_out(db: &Db, sql: &str) -> Result<Vec<u8>> {
    let chunks: Vec<_> = db.copy_out(sql).await?.try_collect().await?;
    Ok(chunks.concat())
}

cases! {
    async fn a_copy_shares_the_fate_of_its_transaction(lab) {
        let db = &lab.db;
        for commits in [false, true] {
            let result = required(async {
                assert_eq!(copy(db, 1..=5000).await?, 5000);
                let first = copy_out(db, "COPY (SELECT id FROM item ORDER BY id LIMIT 2) TO STDOUT");
                assert_eq!(first.await?, b"1\n2\n");
                if commits { Ok(()) } else { decline() }
            });
            assert_eq!(result.await.is_ok(), commits);
            assert_eq!(lab.committed().await.len(), if commits { 5000 } else { 0 });
        }
    }

    async fn a_copy_dropped_halfway_fails_its_scope(lab) {
        let db = &lab.db;
        let drop_halfway = async || start_copy(db, 100..3000).await.map(drop);
        drop_halfway().await.unwrap();
        let result = required(async { insert(db, 1).await.and(drop_halfway().await) });
        assert_fails(result.await, ErrorKind::Aborted, "dropped halfway");

        let result = required(async {
            insert(db, 2).await?;
            assert_fails(nested(drop_halfway()).await, ErrorKind::Aborted, "dropped halfway");
            assert_code(nested(copy(db, [4, 4])).await, "23505");
            insert(db, 3).await
        });
        result.await.unwrap();
        assert_eq!(lab.committed().await, [2, 3]);
    }

    async fn an_ignored_copy_that_the_server_refuses_at_its_start_never_lets_a_commit_through(lab) {
        lab.run("CREATE VIEW shown AS SELECT * FROM item").await;
        let db = &lab.db;
        for (id, table, code) in [(1, "missing", "42P01"), (2, "shown", "42809")] {
            let sql = format!("COPY {table} FROM STDIN");
            let result = required(async {
                insert(db, 0).await?;
                let copied = async { db.copy_in::<_, Bytes>(&sql).await?.finish().await };
                assert_code(copied.await, code);
                Ok(())
            });
            assert_fails(result.await, ErrorKind::Aborted, table);
            required(insert(db, id)).await.unwrap();
        }
        assert_eq!(lab.committed().await, [1, 2]);
    }

    async fn after_such_a_refusal_no_statement_is_given_the_answer_of_another(lab) {
        let db = &lab.db;
        // Whether the driver falls out of step or hangs up depends on a race.
        for _ in 0..20 {
            let result = required(async {
                insert(db, 1).await?;
                assert_code(nested(db.copy_in::<_, Bytes>("COPY missing FROM STDIN")).await, "42P01");
                db.batch_execute("SELECT pg_sleep(0.01); INSERT INTO item VALUES (1)").await.unwrap_err();
                Ok(())
            });
            assert_fails(result.await, ErrorKind::Aborted, "");
        }
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn outside_a_transaction_a_copy_is_reported_done_only_once_it_has_committed(lab) {
        lab.run("CREATE TABLE known (id BIGINT PRIMARY KEY); INSERT INTO known VALUES (1);
            ALTER TABLE item ADD FOREIGN KEY (id) REFERENCES known INITIALLY DEFERRED").await;
        assert_fails(copy(&lab.db, [1, 2]).await, ErrorKind::Aborted, "foreign key");
        assert_eq!(copy(&lab.db, [1]).await.unwrap(), 1);
        assert_eq!(lab.committed().await, [1]);
        assert_fails(copy(&lab.db.strict(), [1]).await, ErrorKind::NoTransaction, "strict");
    }

    async fn an_error_after_the_last_data_of_a_copy_out_is_not_missed(lab) {
        lab.run("CREATE TABLE line (item BIGINT REFERENCES item)").await;
        let result = required(async {
            insert(&lab.db, 1).await?;
            let sql = "COPY (INSERT INTO line VALUES (2) RETURNING item) TO STDOUT";
            assert_code(copy_out(&lab.db, sql).await, "23503");
            Ok(())
        });
        assert_fails(result.await, ErrorKind::Aborted, "foreign key");
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn a_joined_statement_waits_for_a_copy_that_is_being_fed(lab) {
        let both = async { tokio::try_join!(copy(&lab.db, 1..1000), insert(&lab.db, 0)) };
        required(both).await.unwrap();
        assert_eq!(lab.committed().await.len(), 1000);
    }

    async fn a_statement_sent_while_the_sink_is_idle_is_an_error_and_not_a_hang(lab) {
        let result = required(async {
            let mut sink = start_copy(&lab.db, [1]).await?;
            assert_fails(insert(&lab.db, 2).await, ErrorKind::Aborted, "call `finish`");
            sink.finish().await
        });
        assert_fails(result.await, ErrorKind::Misuse, "call `finish`");
        assert_eq!(lab.committed().await, NOTHING);
    }
}
