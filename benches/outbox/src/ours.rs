//! The outbox, at the other sides' isolation level.

use std::time::Instant;

use async_trait::async_trait;
use sqlx::{Postgres, query};
use tokio::sync::oneshot;
use txn_core::{Isolation, Scope};
use txn_outbox::{Message, Outbox};
use txn_sqlx::Db;
use txn_test_servers::Server;

use crate::{Placed, Progress, Queue, WORK, new_pool};

pub struct Ours {
    db: Db<Postgres>,
    outbox: Outbox,
    has_keys: bool,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Keyed {
    order: i64,
    #[serde(skip)]
    has_key: bool,
}

impl Message for Keyed {
    const NAME: &'static str = "placed";

    fn key(&self) -> Option<String> {
        self.has_key.then(|| self.order.to_string())
    }
}

impl Ours {
    pub async fn on(server: &Server, has_keys: bool) -> Ours {
        Ours::new(Db::new(new_pool(server).await), has_keys).await
    }

    pub async fn new(db: Db<Postgres>, has_keys: bool) -> Ours {
        let outbox = Outbox::new("shop", &db);
        outbox.create_tables().await.unwrap();
        Ours {
            db,
            outbox,
            has_keys,
        }
    }
}

#[async_trait]
impl Queue for Ours {
    async fn send(&self, Placed { order }: Placed) {
        let has_key = self.has_keys;
        let scope = Scope::default().isolation(Isolation::Unspecified);
        let sending = self.outbox.send_async(&Keyed { order, has_key });
        scope.run_async(sending).await.unwrap();
    }

    async fn fill(&self, count: i64) {
        let sql = r#"INSERT INTO txn_outbox (version, outbox, name, lane, body, sent)
            SELECT 1, 'shop', 'placed', CASE WHEN $2 THEN 'key:' || txid_current() || '-' || lpad(n::text, 7, '0')
            ELSE 'name:placed' END, '{"order":1}', 0 FROM generate_series(1, $1) n"#;
        let fill = query(sql).bind(count).bind(self.has_keys);
        fill.execute(&self.db).await.unwrap();
    }

    async fn handle(&self, handlers: usize, progress: Progress, stop: oneshot::Receiver<()>) {
        let db = self.db.clone();
        let relay = self.outbox.relay().on_async(move |message: Keyed| {
            let (began, db, progress) = (Instant::now(), db.clone(), progress.clone());
            async move {
                query(WORK).bind(message.order).execute(&db).await?;
                progress.send(began).unwrap();
                Ok::<_, sqlx::Error>(())
            }
        });
        let relay = relay
            .concurrency(handlers)
            .isolation(Isolation::Unspecified);
        let relay = relay.start().await.unwrap();
        stop.await.unwrap();
        relay.shutdown().await.unwrap();
    }
}
