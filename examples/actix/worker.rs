//! Sends the queued emails. Any number of workers can run side by side.

use std::time::Duration;

use txn_core::transactional;

use crate::Db;
use crate::mailer::Mailer;

const IDLE_PAUSE: Duration = Duration::from_secs(1);

/// Not transactional itself: each delivery commits alone.
pub async fn run(db: Db, mailer: impl Mailer) {
    loop {
        match deliver_next(&db, &mailer).await {
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => eprintln!("delivery failed: {error}"),
        }
        tokio::time::sleep(IDLE_PAUSE).await;
    }
}

/// Says whether a delivery was due. Its row stays locked while the email is sent.
///
/// At serializable the commit could fail after the email had gone, and it would go again. So the
/// level is read committed, with no `retry`. A crash or a timeout just there still repeats it.
#[transactional(isolation = read_committed, timeout = "30s")]
pub async fn deliver_next(db: &Db, mailer: &impl Mailer) -> sqlx::Result<bool> {
    let sql = "SELECT delivery.id, email, text FROM delivery JOIN issue ON issue.id = issue
               WHERE due <= now() ORDER BY due LIMIT 1 FOR UPDATE OF delivery SKIP LOCKED";
    let next: Option<(i64, String, String)> = sqlx::query_as(sql).fetch_optional(db).await?;
    let Some((id, email, text)) = next else {
        return Ok(false);
    };
    let sql = match mailer.send(&email, &text).await {
        Ok(()) => "DELETE FROM delivery WHERE id = $1",
        // A rollback would leave it at the head of the queue, in the way of all the others.
        Err(error) => {
            eprintln!("delivery {id} is put off: {error}");
            "UPDATE delivery SET due = now() + interval '10 minutes' WHERE id = $1"
        }
    };
    sqlx::query(sql).bind(id).execute(db).await?;
    Ok(true)
}
