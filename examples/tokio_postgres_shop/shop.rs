//! The shop's rules. None of them passes a client or a transaction around.

use bytes::Bytes;
use futures_util::SinkExt;
use futures_util::future::try_join_all;
use tokio_postgres::error::SqlState;
use txn_core::transactional;
use txn_tokio_postgres::Db;

#[derive(Debug, thiserror::Error)]
pub enum ShopError {
    #[error("there is no {0} left")]
    SoldOut(String),
    #[error(transparent)]
    Database(#[from] txn_tokio_postgres::Error),
    #[error(transparent)]
    Transaction(#[from] txn_core::Error),
}

type Result<T> = std::result::Result<T, ShopError>;

const TABLES: &str = "
    CREATE TABLE product (name TEXT PRIMARY KEY, stock INTEGER NOT NULL CHECK (stock >= 0));
    CREATE TABLE sale (customer TEXT NOT NULL, product TEXT NOT NULL REFERENCES product)";

pub struct Shop {
    pub db: Db,
}

#[transactional]
impl Shop {
    /// The tables are made only if all of the stock can be loaded.
    pub async fn open(&self, stock: &[(&str, i32)]) -> Result<()> {
        self.db.batch_execute(TABLES).await?;
        let mut sink = self.db.copy_in("COPY product FROM STDIN").await?;
        for (name, count) in stock {
            sink.feed(Bytes::from(format!("{name}\t{count}\n"))).await?;
        }
        sink.finish().await?;
        Ok(())
    }

    #[transactional(retry = 3)]
    pub async fn place_order(&self, customer: &str, products: &[&str]) -> Result<()> {
        for product in products {
            self.sell(customer, product).await?;
        }
        match self.add_gift(customer).await {
            Err(ShopError::SoldOut(_)) => Ok(()),
            other => other,
        }
    }

    /// A failed statement would otherwise cost the whole order.
    #[transactional(nested)]
    async fn add_gift(&self, customer: &str) -> Result<()> {
        self.sell(customer, "spoon").await
    }

    #[transactional(mandatory)]
    async fn sell(&self, customer: &str, product: &str) -> Result<()> {
        let take = "UPDATE product SET stock = stock - 1 WHERE name = $1";
        if let Err(error) = self.db.execute(take, &[&product]).await {
            return Err(match error.code() {
                Some(&SqlState::CHECK_VIOLATION) => ShopError::SoldOut(product.to_owned()),
                _ => error.into(),
            });
        }
        let record = "INSERT INTO sale VALUES ($1, $2)";
        self.db.execute(record, &[&customer, &product]).await?;
        Ok(())
    }

    /// The queries are sent together, and see one snapshot.
    #[transactional(read_only)]
    pub async fn report(&self, customers: &[&str]) -> Result<Vec<String>> {
        try_join_all(customers.iter().map(|it| self.purchases(it))).await
    }

    async fn purchases(&self, customer: &str) -> Result<String> {
        let sql = "SELECT string_agg(product, ', ' ORDER BY product) FROM sale WHERE customer = $1";
        let row = self.db.query_one(sql, &[&customer]).await?;
        let products = row.get::<_, Option<&str>>(0).unwrap_or("nothing");
        Ok(format!("{customer} has {products}"))
    }
}
