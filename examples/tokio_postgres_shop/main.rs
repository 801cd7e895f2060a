//! A shop on tokio-postgres. It makes the tables `product` and `sale` in an empty database:
//!
//! ```sh
//! cargo run --example tokio_postgres_shop --features tokio-postgres -- postgres://me@localhost/shop
//! ```

mod shop;

use shop::{Shop, ShopError};
use tokio_postgres::NoTls;
use txn_core::BoxError;
use txn_tokio_postgres::Db;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = std::env::args().nth(1);
    let url = url.ok_or("give the URL of an empty PostgreSQL database as the argument")?;
    for line in trade(Db::connect(&url, NoTls).await?).await? {
        println!("{line}");
    }
    Ok(())
}

async fn trade(db: Db) -> Result<Vec<String>, ShopError> {
    let shop = Shop { db };
    shop.open(&[("cup", 2), ("teapot", 1), ("spoon", 1)])
        .await?;

    let orders: [(&str, &[&str]); 3] = [
        ("Ada", &["cup", "teapot"]),
        ("Bea", &["cup", "teapot"]),
        ("Cy", &["cup"]),
    ];
    for (customer, products) in orders {
        println!("{customer} orders {}", products.join(" and "));
        match shop.place_order(customer, products).await {
            Err(error @ ShopError::SoldOut(_)) => println!("  rolled back: {error}"),
            other => other?,
        }
    }
    shop.report(&orders.map(|(customer, _)| customer)).await
}

#[txn_core::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_failed_order_leaves_nothing_and_a_missing_gift_fails_alone() {
    let url = std::env::var("TXN_POSTGRES_URL").unwrap();
    let lines = trade(Db::connect(&url, NoTls).await.unwrap()).await;
    let expected = [
        "Ada has cup, spoon, teapot",
        "Bea has nothing",
        "Cy has cup",
    ];
    assert_eq!(lines.unwrap(), expected);
}
