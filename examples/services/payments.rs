//! The payment service. It drops the repeats of a message by that message's id.

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::routing::post;
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use txn_core::transactional;
use txn_once::Keys;

use crate::db::Db;
use crate::http::{Answer, answer, key_of};

/// Nothing in it would stop an order from being paid twice.
pub const TABLE: &str = "CREATE TABLE IF NOT EXISTS payments (id {id}, order_id BIGINT NOT NULL, cents BIGINT NOT NULL)";

#[derive(Serialize, Deserialize)]
pub struct Charge {
    pub order: i64,
    pub cents: i64,
}

struct Payments {
    db: Db,
    keys: Keys,
}

impl Payments {
    #[transactional(once = self.keys.of(message).matching(&charge), retry = 3)]
    async fn pay(&self, message: &str, charge: &Charge) -> Result<i64> {
        let insert = "INSERT INTO payments (order_id, cents) VALUES ($1, $2) RETURNING id";
        Ok(self
            .db
            .numbers(insert, &[charge.order, charge.cents])
            .await?[0])
    }
}

async fn pay(
    State(payments): State<Arc<Payments>>,
    headers: HeaderMap,
    Json(charge): Json<Charge>,
) -> Answer<i64> {
    answer(payments.pay(key_of(&headers)?, &charge).await)
}

async fn paid_orders(State(payments): State<Arc<Payments>>) -> Answer<Vec<i64>> {
    answer(
        payments
            .db
            .numbers("SELECT order_id FROM payments ORDER BY order_id", &[])
            .await,
    )
}

pub async fn serve(listener: TcpListener, database: &str) -> Result<()> {
    let db = Db::open(database, TABLE).await?;
    let keys = db.keys("payments");
    keys.create_tables().await?;
    let app = Router::new().route("/payments", post(pay).get(paid_orders));
    Ok(axum::serve(listener, app.with_state(Arc::new(Payments { db, keys }))).await?)
}
