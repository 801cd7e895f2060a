//! Row streams that are left unread.

use futures_util::TryStreamExt;
use txn_tokio_postgres::RowStream;

use crate::lab::*;

async fn numbers(db: &Db, count: i64) -> Result<RowStream> {
    db.query_raw(
        "SELECT n, repeat('x', 99) FROM generate_series(1, $1::int8) AS n",
        [count],
    )
    .await
}

cases! {
    async fn a_statement_can_be_sent_while_a_stream_is_open(lab) {
        let result = required(async {
            let (mut rows, mut count) = (numbers(&lab.db, 20_000).await?, 0);
            while let Some(row) = rows.try_next().await? {
                count += 1;
                if count % 10_000 == 1 {
                    insert(&lab.db, row.get(0)).await?;
                }
            }
            Ok(count)
        });
        assert_eq!(result.await.unwrap(), 20_000);
        assert_eq!(lab.committed().await, [1, 10_001]);
    }

    async fn past_the_stream_limit_the_transaction_fails(lab) {
        let db = lab.db.with_stream_limit(100_000);
        let result = required(async {
            let read_at_once: Vec<_> = numbers(&db, 20_000).await?.try_collect().await?;
            assert_eq!(read_at_once.len(), 20_000);
            let _open = numbers(&db, 20_000).await?;
            insert(&db, 1).await
        });
        assert_fails(result.await, ErrorKind::Misuse, "with_stream_limit");
        insert(&db, 2).await.unwrap();
        assert_eq!(lab.committed().await, [2]);
    }

    async fn an_error_in_a_stream_that_was_dropped_aborts_the_root(lab) {
        let result = required(async {
            insert(&lab.db, 1).await?;
            let sql = "SELECT 1 / ($1 - n) FROM generate_series(1, 20000) AS n";
            lab.db.query_raw(sql, [20_000]).await?.try_next().await.map(drop)
        });
        assert_fails(result.await, ErrorKind::Aborted, "division by zero");
        assert_eq!(lab.committed().await, NOTHING);
    }
}
