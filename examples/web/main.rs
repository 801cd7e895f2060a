//! A small shop over HTTP: `handlers` call the `service`, which calls the `repository`.
//! Only the service declares transactions. It captures `payments` through an outbox.
//!
//! ```sh
//! cargo run --example web_shop                                    # on a temporary SQLite file
//! cargo run --example web_shop -- postgres://me@localhost/shop    # on PostgreSQL
//! ```
//!
//! It listens on 127.0.0.1, on port 3000 unless `PORT` names another.

mod error;
mod handlers;
mod model;
mod payments;
mod repository;
mod service;
#[cfg(test)]
mod tests;

use std::env;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::net::TcpListener;
use txn_core::BoxError;

use crate::payments::PlayMoney;
use crate::service::Shop;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let directory = tempfile::tempdir()?;
    let url = env::args()
        .nth(1)
        .unwrap_or_else(|| repository::sqlite_url(directory.path()));
    let gateway = Arc::new(PlayMoney);
    let shop = Shop::new(repository::connect(&url).await?, gateway.clone());
    shop.set_up().await?;
    let relay = payments::start_capturing(&shop.outbox, gateway).await?;

    let port = env::var("PORT").map_or(Ok(3000), |port| port.parse())?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    print_usage(listener.local_addr()?);

    axum::serve(listener, handlers::router(shop))
        .with_graceful_shutdown(async {
            tokio::signal::ctrl_c().await.expect("a Ctrl-C handler");
        })
        .await?;
    Ok(relay.shutdown().await?)
}

fn print_usage(address: SocketAddr) {
    println!(
        r#"The shop is open; Ctrl-C closes it. Try:

  curl {address}/products
  curl {address}/orders --json '{{"id": "a1", "card": "4242", "items": [{{"sku": "mug", "quantity": 2}}]}}'
  curl {address}/orders/a1

The card "0000" is declined after the stock was taken, and the rollback puts it back."#
    );
}
