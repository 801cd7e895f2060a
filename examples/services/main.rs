//! Orders and payments, as two processes with a database each. Every order is paid exactly once,
//! whichever of them is killed, and however often a client repeats its request.
//!
//! ```sh
//! cargo run --example services                           # both, on SQLite, with a client
//! cargo run --example services -- ORDERS_URL PAYMENTS_URL  # the same on PostgreSQL
//! ```

mod client;
mod db;
mod http;
mod orders;
mod payments;
mod process;
#[cfg(test)]
mod tests;

use anyhow::{Result, bail};

use crate::client::Client;
use crate::orders::NewOrder;
use crate::process::System;

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    process::serve_if_asked().await?;
    let system = match &Vec::from_iter(std::env::args().skip(1))[..] {
        [] => System::on_sqlite()?,
        [orders, payments] => System::on(orders, payments)?,
        _ => bail!("give the URLs of two PostgreSQL databases, or none"),
    };
    let (_orders, payments) = (system.orders.start()?, system.payments.start()?);
    let client = Client::new(&system)?;

    for key in ["first", "first", "second"] {
        let order = client.order(key, &NewOrder { cents: 500 }).await?;
        println!("the request `{key}` is order {order}");
    }
    println!("killing the payment service");
    drop(payments);
    let order = client.order("third", &NewOrder { cents: 900 }).await?;
    println!("the request `third` is order {order}");
    let _payments = system.payments.start()?;
    println!("paid: {:?}", client.await_payments(3).await?);
    Ok(())
}
