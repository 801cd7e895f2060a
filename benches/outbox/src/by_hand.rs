//! A table and a `FOR UPDATE SKIP LOCKED` loop, with no keys, attempts or back-off.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use sqlx::{PgPool, query, query_as};
use tokio::sync::oneshot;

use crate::{Placed, Progress, Queue, WORK};

pub const TABLE: &str = "CREATE TABLE queue (id BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY, \
    name TEXT NOT NULL, body TEXT NOT NULL, sent TIMESTAMPTZ NOT NULL DEFAULT now())";
pub const INSERT: &str = "INSERT INTO queue (name, body) VALUES ('placed', $1)";

pub struct ByHand(PgPool);

impl ByHand {
    pub async fn new(pool: PgPool) -> ByHand {
        query(TABLE).execute(&pool).await.unwrap();
        ByHand(pool)
    }
}

#[async_trait]
impl Queue for ByHand {
    async fn send(&self, message: Placed) {
        let mut transaction = self.0.begin().await.unwrap();
        let insert = query(INSERT);
        let insert = insert.bind(serde_json::to_string(&message).unwrap());
        insert.execute(&mut *transaction).await.unwrap();
        transaction.commit().await.unwrap();
    }

    async fn fill(&self, count: i64) {
        let sql = r#"INSERT INTO queue (name, body) SELECT 'placed', '{"order":1}' FROM generate_series(1, $1)"#;
        query(sql).bind(count).execute(&self.0).await.unwrap();
    }

    async fn handle(&self, handlers: usize, progress: Progress, stop: oneshot::Receiver<()>) {
        let is_over = Arc::new(AtomicBool::new(false));
        let spawn = |_| {
            let (pool, progress, is_over) = (self.0.clone(), progress.clone(), is_over.clone());
            tokio::spawn(async move {
                while !is_over.load(Ordering::Relaxed) {
                    if !handle_one(&pool, &progress).await.unwrap() {
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            })
        };
        let loops = Vec::from_iter((0..handlers).map(spawn));
        stop.await.unwrap();
        is_over.store(true, Ordering::Relaxed);
        for task in loops {
            task.await.unwrap();
        }
    }
}

async fn handle_one(pool: &PgPool, progress: &Progress) -> sqlx::Result<bool> {
    let mut transaction = pool.begin().await?;
    let next = query_as("SELECT id, body FROM queue ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED");
    let Some((id, body)): Option<(i64, String)> = next.fetch_optional(&mut *transaction).await?
    else {
        return Ok(false);
    };
    let (began, placed) = (
        Instant::now(),
        serde_json::from_str::<Placed>(&body).unwrap(),
    );
    query(WORK)
        .bind(placed.order)
        .execute(&mut *transaction)
        .await?;
    progress.send(began).unwrap();
    let delete = query("DELETE FROM queue WHERE id = $1").bind(id);
    delete.execute(&mut *transaction).await?;
    transaction.commit().await.map(|()| true)
}
