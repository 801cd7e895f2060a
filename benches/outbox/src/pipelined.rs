//! Sending on tokio-postgres, where the insert travels with the commit.

use async_trait::async_trait;
use tokio::sync::oneshot;
use tokio_postgres::NoTls;
use txn_core::{Isolation, Scope};
use txn_outbox::Outbox;
use txn_test_servers::Server;
use txn_tokio_postgres::Db;

use crate::by_hand::{INSERT, TABLE};
use crate::ours::Keyed;
use crate::{Placed, Progress, Queue, Sides, new_database};

enum Sender {
    ByHand(Db),
    Ours(Outbox),
}

pub async fn sides(server: &Server) -> Sides {
    let connect = async || {
        Db::connect(&new_database(server).await, NoTls)
            .await
            .unwrap()
    };
    let (by_hand, outbox) = (connect().await, Outbox::new("shop", &connect().await));
    by_hand.batch_execute(TABLE).await.unwrap();
    outbox.create_tables().await.unwrap();
    vec![
        ("by hand", Box::new(Sender::ByHand(by_hand))),
        ("txn", Box::new(Sender::Ours(outbox))),
    ]
}

#[async_trait]
impl Queue for Sender {
    async fn send(&self, message: Placed) {
        match self {
            Sender::ByHand(db) => {
                let mut client = db.pool().get().await.unwrap();
                let transaction = client.transaction().await.unwrap();
                let insert = transaction.prepare_cached(INSERT).await.unwrap();
                let body = serde_json::to_string(&message).unwrap();
                transaction.execute(&insert, &[&body]).await.unwrap();
                transaction.commit().await.unwrap();
            }
            Sender::Ours(outbox) => {
                let (order, has_key) = (message.order, false);
                let scope = Scope::default().isolation(Isolation::Unspecified);
                scope
                    .run_async(outbox.send_async(&Keyed { order, has_key }))
                    .await
                    .unwrap();
            }
        }
    }

    async fn fill(&self, _: i64) {
        unreachable!("it only sends")
    }

    async fn handle(&self, _: usize, _: Progress, _: oneshot::Receiver<()>) {
        unreachable!("it only sends")
    }
}
