//! The shop, served on loopback.

use std::net::SocketAddr;
use std::sync::Arc;

use serde_json::{Value, json};
use sqlx::{AnyConnection, Connection};
use tokio::net::TcpListener;
use txn_outbox::{Outbox, Relay};

use super::gateway::TestGateway;
use super::http::Request;
use super::soon;
use crate::service::Shop;
use crate::{handlers, payments, repository};

pub struct App {
    pub gateway: Arc<TestGateway>,
    outbox: Outbox,
    relay: Option<Relay>,
    address: SocketAddr,
    url: String,
}

impl App {
    pub async fn start(url: &str) -> App {
        let mut app = App::without_relay(url).await;
        let relay = payments::start_capturing(&app.outbox, app.gateway.clone());
        app.relay = Some(relay.await.unwrap());
        app
    }

    pub async fn without_relay(url: &str) -> App {
        let gateway = Arc::new(TestGateway::default());
        let shop = Shop::new(repository::connect(url).await.unwrap(), gateway.clone());
        shop.set_up().await.unwrap();
        let outbox = shop.outbox.clone();
        outbox.create_tables().await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, handlers::router(shop)).into_future());
        App {
            gateway,
            outbox,
            relay: None,
            address,
            url: url.to_owned(),
        }
    }

    pub async fn get(&self, path: &str) -> (u16, Value) {
        Request::send(self.address, &format!("GET {path}"), "")
            .await
            .response()
            .await
    }

    pub async fn send_order(&self, id: &str, card: &str, items: &[(&str, i64)]) -> Request {
        let items: Vec<_> = items
            .iter()
            .map(|(sku, quantity)| json!({ "sku": sku, "quantity": quantity }))
            .collect();
        let order = json!({ "id": id, "card": card, "items": items });
        Request::send(self.address, "POST /orders", &order.to_string()).await
    }

    pub async fn order(&self, id: &str, card: &str, items: &[(&str, i64)]) -> (u16, Value) {
        self.send_order(id, card, items).await.response().await
    }

    /// Runs a statement on a connection that the shop knows nothing of.
    pub async fn outside(&self, sql: &'static str) -> sqlx::Result<i64> {
        sqlx::any::install_default_drivers();
        let mut connection = AnyConnection::connect(&self.url).await?;
        // To the last row, since SQLite commits only then.
        let rows = soon(sqlx::query_scalar(sql).fetch_all(&mut connection)).await?;
        connection.close().await?;
        Ok(rows[0])
    }

    /// Committed mugs in stock, orders and order items.
    pub async fn mugs_orders_items(&self) -> [i64; 3] {
        let read = async |sql| self.outside(sql).await.unwrap();
        [
            read("SELECT stock FROM products WHERE sku = 'mug'").await,
            read("SELECT count(*) FROM orders").await,
            read("SELECT count(*) FROM order_items").await,
        ]
    }

    /// Waits until no capture is left to do.
    pub async fn captured(&self) -> Vec<String> {
        soon(async {
            while self
                .outside("SELECT count(*) FROM txn_outbox")
                .await
                .unwrap()
                > 0
            {
                tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            }
        })
        .await;
        self.gateway.captured.lock().unwrap().clone()
    }
}
