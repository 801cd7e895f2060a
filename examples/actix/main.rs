//! A newsletter service on actix-web and PostgreSQL, with an idempotent handler and a queue worker.
//!
//! ```sh
//! scripts/with-servers cargo run --example newsletter   # or set DATABASE_URL yourself
//! curl localhost:8000/subscribers -d ada@example.com
//! curl localhost:8000/issues -H 'Idempotency-Key: first' -d 'Hello'
//! ```

mod handlers;
mod idempotency;
mod mailer;
mod newsletter;
#[cfg(test)]
mod tests;
mod worker;

use std::net::TcpListener;

use txn_core::BoxError;

type Db = txn_sqlx::Db<sqlx::Postgres>;

const SCHEMA: &str = include_str!("schema.sql");

/// Strict, so that a forgotten `#[transactional]` is an error and not an autocommit.
fn open(url: &str) -> sqlx::Result<Db> {
    Ok(Db::connect_lazy(url)?.strict())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL to a PostgreSQL URL")?;
    let db = open(&url)?;
    sqlx::raw_sql(SCHEMA).execute(db.pool()).await?;

    let listener = TcpListener::bind("127.0.0.1:8000")?;
    println!("listening on http://{}", listener.local_addr()?);
    tokio::spawn(worker::run(db.clone(), mailer::Console));
    Ok(handlers::serve(listener, db)?.await?)
}
