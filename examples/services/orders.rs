//! The order service. It takes each request once, and tells the payment service through its outbox.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use txn_core::transactional;
use txn_once::Keys;
use txn_outbox::{Delivery, Message, Outbox};

use crate::db::Db;
use crate::http::{Answer, KEY, answer, key_of};
use crate::payments::Charge;

pub const TABLE: &str = "CREATE TABLE IF NOT EXISTS orders (id {id}, cents BIGINT NOT NULL)";

#[derive(Serialize, Deserialize)]
pub struct NewOrder {
    pub cents: i64,
}

impl Message for Charge {
    const NAME: &'static str = "charge";
}

struct Orders {
    db: Db,
    keys: Keys,
    outbox: Outbox,
}

impl Orders {
    #[transactional(once = self.keys.of(request).matching(&new), retry = 3)]
    async fn place(&self, request: &str, new: &NewOrder) -> Result<i64> {
        let (insert, cents) = (
            "INSERT INTO orders (cents) VALUES ($1) RETURNING id",
            new.cents,
        );
        let order = self.db.numbers(insert, &[cents]).await?[0];
        self.outbox.send_async(&Charge { order, cents }).await?;
        Ok(order)
    }
}

/// A crash repeats this call, with the same id.
async fn charge(client: reqwest::Client, url: String, charge: Charge) -> Result<()> {
    let id = Delivery::current().context("not in a handler")?.id();
    let request = client.post(url).header(KEY, id.to_string()).json(&charge);
    request.send().await?.error_for_status()?;
    Ok(())
}

async fn place(
    State(orders): State<Arc<Orders>>,
    headers: HeaderMap,
    Json(new): Json<NewOrder>,
) -> Answer<i64> {
    answer(orders.place(key_of(&headers)?, &new).await)
}

pub async fn serve(listener: TcpListener, database: &str, payments: &str) -> Result<()> {
    let db = Db::open(database, TABLE).await?;
    let (keys, outbox) = (db.keys("orders"), db.outbox("orders"));
    keys.create_tables().await?;

    let (client, url) = (
        crate::client::http()?,
        format!("http://{payments}/payments"),
    );
    // Quicker than the defaults, since these processes are killed for show.
    let relay = (outbox
        .relay()
        .on_async(move |it| charge(client.clone(), url.clone(), it)))
    .back_off(Duration::from_millis(20), Duration::from_millis(500))
    .max_attempts(10_000)
    .lease(Duration::from_millis(500))
    .poll_interval(Duration::from_millis(100));
    let _relay = relay.start().await?;

    let app = Router::new().route("/orders", post(place));
    Ok(axum::serve(
        listener,
        app.with_state(Arc::new(Orders { db, keys, outbox })),
    )
    .await?)
}
