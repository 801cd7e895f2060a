//! The payment provider, which cannot take part in a transaction.

use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use txn_outbox::{Delivery, Message, MessageId, Outbox, Relay};

use crate::error::{Result, ShopError};

#[async_trait]
pub trait Gateway: Send + Sync {
    /// Reserves the money. Doing so again for the same order reserves no more, which makes it safe
    /// to retry, and a reservation that is never captured lapses, which makes it safe to roll back.
    async fn authorize(&self, order: &str, card: &str, cents: i64) -> Result<()>;

    /// Takes the reserved money, which cannot be undone. A crash can repeat the call, so the provider
    /// is given a `request` id, and takes no more for one that it has seen.
    async fn capture(&self, order: &str, request: MessageId) -> Result<()>;
}

/// Stored with an order, so that its payment is captured even if the process dies.
#[derive(Serialize, Deserialize)]
pub struct Capture {
    pub order: String,
}

impl Message for Capture {
    const NAME: &'static str = "capture";
}

pub async fn start_capturing(outbox: &Outbox, gateway: Arc<dyn Gateway>) -> Result<Relay> {
    let relay = outbox.relay().on_async(move |capture: Capture| {
        let gateway = gateway.clone();
        async move {
            let delivery = Delivery::current().expect("this is a handler");
            gateway.capture(&capture.order, delivery.id()).await
        }
    });
    Ok(relay.start().await?)
}

/// Accepts every card but 0000.
pub struct PlayMoney;

#[async_trait]
impl Gateway for PlayMoney {
    async fn authorize(&self, order: &str, card: &str, cents: i64) -> Result<()> {
        if card == "0000" {
            return Err(ShopError::Declined);
        }
        println!("reserved {cents} cents for order {order}");
        Ok(())
    }

    async fn capture(&self, order: &str, request: MessageId) -> Result<()> {
        println!("captured the payment for order {order}, as request {request}");
        Ok(())
    }
}
