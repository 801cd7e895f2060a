//! tokio-postgres. txn is given SQL as text. By hand it is prepared once, or given as text too.

use std::sync::Arc;

use txn_core::transactional;
use txn_tokio_postgres::deadpool_postgres::{Manager, Pool};
use txn_tokio_postgres::tokio_postgres::NoTls;
use txn_tokio_postgres::{Db, Result};

use super::work::{POSTGRES_UPDATE, Rows};
use crate::sql::contest::Entrant;
use crate::sql::load::{Client, tasks};
use crate::sql::store::{CLIENTS, Engine, Store};

pub fn rows(engine: Engine) -> Rows {
    match engine {
        Engine::Postgres => Rows {
            main: vec![[TXN, PREPARED], [DEFERRED, PREPARED]],
            details: vec![[TXN, AS_TEXT]],
            on_a_hot_row: vec![[TXN, PREPARED], [DEFERRED, PREPARED]],
        },
        _ => Rows::default(),
    }
}

const TXN: Entrant = Entrant {
    name: "txn",
    connect: |stores| tasks(Db::new(pool(&stores[0])), annotated),
};

const DEFERRED: Entrant = Entrant {
    name: "txn, deferred",
    connect: |stores| tasks(Db::new(pool(&stores[0])), deferred),
};

const PREPARED: Entrant = Entrant {
    name: "by hand, prepared",
    connect: |stores| tasks(pool(&stores[0]), prepared),
};

const AS_TEXT: Entrant = Entrant {
    name: "by hand, SQL as text",
    connect: |stores| tasks(pool(&stores[0]), as_text),
};

fn pool(store: &Store) -> Pool {
    let manager = Manager::new(store.url.parse().unwrap(), NoTls);
    let builder = Pool::builder(manager).max_size(CLIENTS as usize);
    builder.build().unwrap()
}

#[transactional(isolation = unspecified)]
async fn annotated(db: Arc<Db>, client: Client) -> Result<()> {
    for row in client.rows() {
        db.execute(POSTGRES_UPDATE, &[&row]).await?;
    }
    Ok(())
}

#[transactional(isolation = unspecified)]
async fn deferred(db: Arc<Db>, client: Client) -> Result<()> {
    for row in client.rows() {
        db.defer(POSTGRES_UPDATE, &[&row]).expect_rows(1).await?;
    }
    Ok(())
}

async fn prepared(pool: Arc<Pool>, client: Client) -> Result<()> {
    let mut connection = pool.get().await?;
    let transaction = connection.transaction().await?;
    for row in client.rows() {
        let update = transaction.prepare_cached(POSTGRES_UPDATE).await?;
        transaction.execute(&update, &[&row]).await?;
    }
    Ok(transaction.commit().await?)
}

async fn as_text(pool: Arc<Pool>, client: Client) -> Result<()> {
    let mut connection = pool.get().await?;
    let transaction = connection.transaction().await?;
    for row in client.rows() {
        transaction.execute(POSTGRES_UPDATE, &[&row]).await?;
    }
    Ok(transaction.commit().await?)
}
