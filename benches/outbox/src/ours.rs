//! The outbox, at the other sides' isolation level.

use std::time::Instant;

use async_trait::async_trait;
use sqlx::{Postgres, query};
use tokio::sync::oneshot;
use txn_core::{Isolation, Scope};
use txn_outbox::{Message, Outbox};
use txn_sqlx::Db;
use txn_test_servers::Server;

use crate::{BATCH_SIZE, Placed, Progress, Queue, WORK, new_pool};

pub struct Ours {
    pub db: Db<Postgres>,
    outbox: Outbox,
    pub manner: Manner,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Manner {
    Plain,
    KeyEach,
    OneKey,
    /// The handler runs the other sides' insert for each message.
    Batches,
    /// It inserts all their rows with one statement.
    BulkBatches,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Keyed {
    pub order: i64,
    #[serde(skip)]
    pub has_key: bool,
}

impl Message for Keyed {
    const NAME: &'static str = "placed";

    fn key(&self) -> Option<String> {
        self.has_key.then(|| self.order.to_string())
    }
}

impl Ours {
    pub async fn on(server: &Server, manner: Manner) -> Ours {
        Ours::new(Db::new(new_pool(server).await), manner).await
    }

    pub async fn new(db: Db<Postgres>, manner: Manner) -> Ours {
        let outbox = Outbox::new("shop", &db);
        outbox.create_tables().await.unwrap();
        Ours { db, outbox, manner }
    }

    /// Has `count` messages come and go, as quickly as a relay can.
    pub async fn pass(&self, count: i64) {
        self.fill(count).await;
        let (progress, mut heard) = tokio::sync::mpsc::unbounded_channel();
        let relay = self
            .outbox
            .relay()
            .on_batch_async(1000, move |all: Vec<Keyed>| {
                std::future::ready(progress.send(all.len()))
            });
        let (relay, mut left) = (relay.start().await.unwrap(), count as usize);
        while left > 0 {
            left -= heard.recv().await.unwrap();
        }
        relay.shutdown().await.unwrap();
    }
}

#[async_trait]
impl Queue for Ours {
    async fn send(&self, Placed { order }: Placed) {
        let has_key = self.manner == Manner::KeyEach;
        let scope = Scope::default().isolation(Isolation::Unspecified);
        let sending = self.outbox.send_async(&Keyed { order, has_key });
        scope.run_async(sending).await.unwrap();
    }

    fn haste(&self) -> i64 {
        match self.manner {
            Manner::Batches => 3,
            Manner::BulkBatches => 10,
            _ => 1,
        }
    }

    async fn fill(&self, count: i64) {
        let sql = r#"INSERT INTO txn_outbox (version, outbox, name, lane, body, sent)
            SELECT 2, 'shop', 'placed', replace($2, '#', txid_current() || '-' || lpad(n::text, 7, '0')),
            '{"uuid":"0123abcd-0000-8000-80","headers":{},"body":{"order":1}}', 0 FROM generate_series(1, $1) n"#;
        let fill = query(sql).bind(count).bind(match self.manner {
            Manner::KeyEach => "key:#",
            Manner::OneKey => "key:one",
            _ => "name:placed",
        });
        fill.execute(&self.db).await.unwrap();
    }

    async fn handle(&self, handlers: usize, progress: Progress, stop: oneshot::Receiver<()>) {
        let (db, is_bulk) = (self.db.clone(), self.manner == Manner::BulkBatches);
        let work = move |all: Vec<Keyed>| {
            let (began, db, progress) = (Instant::now(), db.clone(), progress.clone());
            async move {
                let orders = Vec::from_iter(all.iter().map(|it| it.order));
                if is_bulk {
                    query("INSERT INTO done SELECT unnest($1)")
                        .bind(&orders)
                        .execute(&db)
                        .await?;
                }
                for order in orders {
                    if !is_bulk {
                        query(WORK).bind(order).execute(&db).await?;
                    }
                    progress.send(began).unwrap();
                }
                Ok::<_, sqlx::Error>(())
            }
        };
        let relay = match self.manner {
            Manner::Batches | Manner::BulkBatches => {
                self.outbox.relay().on_batch_async(BATCH_SIZE, work)
            }
            _ => self.outbox.relay().on_async(move |it| work(vec![it])),
        };
        let relay = relay
            .concurrency(handlers)
            .isolation(Isolation::Unspecified);
        let relay = relay.start().await.unwrap();
        stop.await.unwrap();
        relay.shutdown().await.unwrap();
    }
}
