//! The SQL. It passes `&self.db` where it would pass a pool, and knows nothing of transactions.

use std::path::Path;

use async_trait::async_trait;
use sqlx::{
    Decode, Encode, Executor, FromRow, IntoArguments, PgPool, Result, SqlitePool, Type, query,
    query_as, query_scalar, raw_sql,
};
use txn_outbox::Outbox;
use txn_sqlx::{Backend, Db};

use crate::model::{Item, NewOrder, Order, Product};

#[async_trait]
pub trait Repository: Send + Sync {
    fn outbox(&self) -> Outbox;
    async fn create_tables(&self) -> Result<()>;
    async fn products(&self) -> Result<Vec<Product>>;
    async fn product(&self, sku: &str) -> Result<Option<Product>>;
    async fn set_stock(&self, sku: &str, stock: i64) -> Result<()>;
    async fn order(&self, id: &str) -> Result<Option<Order>>;
    async fn add_order(&self, order: &NewOrder, cents: i64) -> Result<()>;
}

pub async fn connect(url: &str) -> Result<Box<dyn Repository>> {
    Ok(if url.starts_with("sqlite:") {
        let db = Db::new(SqlitePool::connect(url).await?);
        Box::new(Sql { db })
    } else {
        let db = Db::new(PgPool::connect(url).await?);
        Box::new(Sql { db })
    })
}

pub fn sqlite_url(directory: &Path) -> String {
    format!("sqlite:{}?mode=rwc", directory.join("shop.db").display())
}

struct Sql<DB: Backend> {
    db: Db<DB>,
}

// The bounds are sqlx's price for serving two databases. With one, write `Db<Postgres>` and none.
#[async_trait]
impl<DB: Backend> Repository for Sql<DB>
where
    for<'a> &'a Db<DB>: Executor<'a, Database = DB>,
    DB::Arguments: IntoArguments<DB>,
    for<'a> i64: Type<DB> + Encode<'a, DB> + Decode<'a, DB>,
    for<'a> &'a str: Type<DB> + Encode<'a, DB>,
    for<'a> (i64,): FromRow<'a, DB::Row>,
    for<'a> Item: FromRow<'a, DB::Row>,
    for<'a> Product: FromRow<'a, DB::Row>,
{
    fn outbox(&self) -> Outbox {
        Outbox::new("shop", &self.db)
    }

    async fn create_tables(&self) -> Result<()> {
        raw_sql(include_str!("schema.sql"))
            .execute(&self.db)
            .await?;
        Ok(())
    }

    async fn products(&self) -> Result<Vec<Product>> {
        query_as("SELECT * FROM products ORDER BY sku")
            .fetch_all(&self.db)
            .await
    }

    async fn product(&self, sku: &str) -> Result<Option<Product>> {
        query_as("SELECT * FROM products WHERE sku = $1")
            .bind(sku)
            .fetch_optional(&self.db)
            .await
    }

    async fn set_stock(&self, sku: &str, stock: i64) -> Result<()> {
        query("UPDATE products SET stock = $2 WHERE sku = $1")
            .bind(sku)
            .bind(stock)
            .execute(&self.db)
            .await?;
        Ok(())
    }

    async fn order(&self, id: &str) -> Result<Option<Order>> {
        let cents = query_scalar("SELECT cents FROM orders WHERE id = $1")
            .bind(id)
            .fetch_optional(&self.db)
            .await?;
        let Some(cents) = cents else { return Ok(None) };
        let items = query_as("SELECT * FROM order_items WHERE order_id = $1 ORDER BY line")
            .bind(id)
            .fetch_all(&self.db)
            .await?;
        Ok(Some(Order {
            id: id.to_owned(),
            cents,
            items,
        }))
    }

    async fn add_order(&self, order: &NewOrder, cents: i64) -> Result<()> {
        query("INSERT INTO orders VALUES ($1, $2)")
            .bind(order.id.as_str())
            .bind(cents)
            .execute(&self.db)
            .await?;
        for (line, item) in (1_i64..).zip(&order.items) {
            query("INSERT INTO order_items VALUES ($1, $2, $3, $4)")
                .bind(order.id.as_str())
                .bind(line)
                .bind(item.sku.as_str())
                .bind(item.quantity)
                .execute(&self.db)
                .await?;
        }
        Ok(())
    }
}
