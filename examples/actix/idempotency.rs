//! Remembers the answer to each `Idempotency-Key`.

use txn_core::transactional;

use crate::Db;

pub enum Claim {
    /// The caller must do the work and [`save`] its answer, or roll back.
    First,
    Answered(String),
    OtherRequest,
}

/// A duplicate waits at the insert until the first request ends. Call it at read committed, where
/// the duplicate then sees the answer. At serializable it would get a conflict.
#[transactional(mandatory)]
pub async fn claim(db: &Db, key: &str, request: &str) -> sqlx::Result<Claim> {
    let sql = "INSERT INTO idempotency (key, request) VALUES ($1, $2) ON CONFLICT DO NOTHING";
    let inserted = sqlx::query(sql).bind(key).bind(request).execute(db).await?;
    if inserted.rows_affected() == 1 {
        return Ok(Claim::First);
    }
    let sql = "SELECT answer FROM idempotency WHERE key = $1 AND request = $2";
    let saved = sqlx::query_scalar(sql).bind(key).bind(request);
    let answer = saved.fetch_optional(db).await?;
    Ok(answer.map_or(Claim::OtherRequest, Claim::Answered))
}

pub async fn save(db: &Db, key: &str, answer: &str) -> sqlx::Result<()> {
    let sql = "UPDATE idempotency SET answer = $2 WHERE key = $1";
    sqlx::query(sql).bind(key).bind(answer).execute(db).await?;
    Ok(())
}
