//! Hands each committed order to NATS JetStream, through an outbox.
//!
//! ```sh
//! nats-server --jetstream &
//! cargo run --example nats -- nats://127.0.0.1:4222
//! ```

#[cfg(all(test, unix))]
mod tests;

use std::time::Duration;

use anyhow::{Context, Result};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::{self, stream};
use serde::{Deserialize, Serialize};
use sqlx::Sqlite;
use txn_core::transactional;
use txn_outbox::{Delivery, Message, Outbox};
use txn_sqlx::Db;

const SUBJECT: &str = "orders.placed";

#[derive(Serialize, Deserialize)]
struct Placed {
    customer: String,
    order: i64,
}

impl Message for Placed {
    const NAME: &'static str = "placed";

    /// Each customer's orders reach the broker in order.
    fn key(&self) -> Option<String> {
        Some(self.customer.clone())
    }
}

struct Shop {
    db: Db<Sqlite>,
    outbox: Outbox,
}

impl Shop {
    async fn open() -> Result<Shop> {
        let db = Db::connect("sqlite::memory:").await?;
        let table = "CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT NOT NULL)";
        sqlx::query(table).execute(&db).await?;
        let outbox = Outbox::new("shop", &db);
        outbox.create_tables().await?;
        Ok(Shop { db, outbox })
    }

    #[transactional]
    async fn place_order(&self, customer: &str) -> Result<()> {
        let insert = sqlx::query("INSERT INTO orders (customer) VALUES (?)").bind(customer);
        let order = insert.execute(&self.db).await?.last_insert_rowid();
        let customer = customer.to_owned();
        Ok(self.outbox.send_async(&Placed { customer, order }).await?)
    }
}

async fn connect(url: &str) -> Result<(jetstream::Context, stream::Stream)> {
    let broker = jetstream::new(async_nats::connect(url).await?);
    let stream = broker.get_or_create_stream(stream::Config {
        name: "orders".into(),
        subjects: vec![SUBJECT.into()],
        // Longer than the relay's default attempts last, so that even the last repeat is dropped.
        duplicate_window: Duration::from_secs(3 * 3600),
        ..Default::default()
    });
    let stream = stream.await?;
    Ok((broker, stream))
}

/// A crash after the broker has stored the message repeats this call. The id makes that harmless.
async fn publish(broker: jetstream::Context, placed: Placed) -> Result<()> {
    let id = Delivery::current().context("not in a handler")?.id();
    let message = PublishMessage::build()
        .message_id(id.to_string())
        .payload(serde_json::to_vec(&placed)?.into());
    // The second wait is for the broker to say that it has stored the message.
    broker.send_publish(SUBJECT, message).await?.await?;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).context("give the broker's URL")?;
    let (broker, mut stream) = connect(&url).await?;
    let shop = Shop::open().await?;
    let relay = shop.outbox.relay();
    let relay = relay.on_async(move |placed| publish(broker.clone(), placed));
    let relay = relay.start().await?;

    for customer in ["ada", "grace", "ada"] {
        shop.place_order(customer).await?;
    }
    while shop.outbox.backlog().await?.waiting > 0 {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }

    println!(
        "the stream holds {} orders",
        stream.info().await?.state.messages
    );
    Ok(relay.shutdown().await?)
}
