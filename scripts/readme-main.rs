
// `check-install` appends this to the README's example.
#[tokio::main]
async fn main() -> std::result::Result<(), txn_core::BoxError> {
    // One connection, so that the table can be temporary.
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(1);
    let db = Db::new(pool.connect(&std::env::var("TXN_POSTGRES_URL")?).await?);
    let sql = "CREATE TEMPORARY TABLE account (id BIGINT, cents BIGINT CHECK (cents <= 100));
               INSERT INTO account VALUES (1, 100), (2, 0), (3, 100)";
    sqlx::raw_sql(sql).execute(&db).await?;
    transfer(&db, 1, 2, 30).await?;
    assert!(transfer(&db, 1, 3, 5).await.is_err());
    let sql = "SELECT cents FROM account ORDER BY id";
    let balances: Vec<i64> = sqlx::query_scalar(sql).fetch_all(&db).await?;
    println!("balances {balances:?}");
    Ok(())
}
