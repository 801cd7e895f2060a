//! A gateway that can hold a request between its writes and its commit.

use std::sync::Mutex;

use async_trait::async_trait;
use tokio::sync::Notify;

use crate::error::Result;
use crate::payments::{Gateway, PlayMoney};

pub const SLOW_CARD: &str = "slow";
/// Holds the database's URL in a process that is going to be killed. There no capture ends.
pub const DOOMED_SHOP: &str = "DOOMED_SHOP";
pub const ABOUT_TO_CAPTURE: &str = "about to capture";

#[derive(Default)]
pub struct TestGateway {
    /// Told when an order on the slow card arrives.
    pub reached: Notify,
    /// Lets that order go on.
    pub release: Notify,
    pub captured: Mutex<Vec<String>>,
}

#[async_trait]
impl Gateway for TestGateway {
    async fn authorize(&self, order: &str, card: &str, cents: i64) -> Result<()> {
        if card == SLOW_CARD {
            self.reached.notify_one();
            self.release.notified().await;
        }
        PlayMoney.authorize(order, card, cents).await
    }

    async fn capture(&self, order: &str, _: txn_outbox::MessageId) -> Result<()> {
        if std::env::var_os(DOOMED_SHOP).is_some() {
            println!("{ABOUT_TO_CAPTURE}");
            std::future::pending::<()>().await;
        }
        self.captured.lock().unwrap().push(order.to_owned());
        Ok(())
    }
}
