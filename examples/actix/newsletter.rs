//! Subscribers and issues. These functions run in their caller's transaction.

use crate::Db;

pub async fn subscribe(db: &Db, email: &str) -> sqlx::Result<()> {
    let sql = "INSERT INTO subscriber VALUES ($1) ON CONFLICT DO NOTHING";
    sqlx::query(sql).bind(email).execute(db).await?;
    Ok(())
}

pub async fn add_issue(db: &Db, text: &str) -> sqlx::Result<i64> {
    let sql = "INSERT INTO issue (text) VALUES ($1) RETURNING id";
    sqlx::query_scalar(sql).bind(text).fetch_one(db).await
}

/// Queues the issue for every subscriber, and says how many there are.
pub async fn enqueue(db: &Db, issue: i64) -> sqlx::Result<u64> {
    let sql = "INSERT INTO delivery (issue, email) SELECT $1, email FROM subscriber";
    let queued = sqlx::query(sql).bind(issue).execute(db).await?;
    Ok(queued.rows_affected())
}
