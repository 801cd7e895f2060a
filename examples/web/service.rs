//! The shop's rules. Each public method is one transaction.

use std::sync::Arc;

use txn_core::transactional;
use txn_outbox::Outbox;

use crate::error::{Result, ShopError};
use crate::model::{Item, NewOrder, Order, Product};
use crate::payments::{Capture, Gateway};
use crate::repository::Repository;

pub struct Shop {
    pub outbox: Outbox,
    repository: Box<dyn Repository>,
    gateway: Arc<dyn Gateway>,
}

#[transactional]
impl Shop {
    pub fn new(repository: Box<dyn Repository>, gateway: Arc<dyn Gateway>) -> Shop {
        Shop {
            outbox: repository.outbox(),
            repository,
            gateway,
        }
    }

    pub async fn set_up(&self) -> Result<()> {
        Ok(self.repository.create_tables().await?)
    }

    #[transactional(read_only, retry = 3)]
    pub async fn products(&self) -> Result<Vec<Product>> {
        Ok(self.repository.products().await?)
    }

    #[transactional(read_only, retry = 3)]
    pub async fn order(&self, id: &str) -> Result<Order> {
        let order = self.repository.order(id).await?;
        order.ok_or_else(|| ShopError::NoOrder(id.to_owned()))
    }

    /// Two buyers of one product conflict, and the loser starts over. The timeout keeps a slow
    /// gateway from holding the stock's locks for long.
    #[transactional(retry = 10, timeout = "30s")]
    pub async fn place_order(&self, order: &NewOrder) -> Result<Order> {
        if order.id.is_empty() || order.items.is_empty() {
            return Err(ShopError::Invalid("an order needs an id and an item"));
        }
        if self.repository.order(&order.id).await?.is_some() {
            return Err(ShopError::AlreadyPlaced(order.id.clone()));
        }

        let mut cents = 0;
        for item in &order.items {
            cents += self.take_from_stock(item).await?;
        }
        self.repository.add_order(order, cents).await?;
        self.gateway
            .authorize(&order.id, &order.card, cents)
            .await?;

        let capture = Capture {
            order: order.id.clone(),
        };
        self.outbox.send_async(&capture).await?;
        self.order(&order.id).await
    }

    /// Returns the price. Reading and then writing is safe, as transactions are serializable.
    async fn take_from_stock(&self, item: &Item) -> Result<i64> {
        if item.quantity < 1 {
            return Err(ShopError::Invalid("a quantity must be at least 1"));
        }
        let product = self.repository.product(&item.sku).await?;
        let product = product.ok_or_else(|| ShopError::NoProduct(item.sku.clone()))?;
        if product.stock < item.quantity {
            return Err(ShopError::OutOfStock(product.sku));
        }
        let left = product.stock - item.quantity;
        self.repository.set_stock(&item.sku, left).await?;
        Ok(product.cents * item.quantity)
    }
}
