//! SeaORM.

use std::sync::Arc;

use sea_orm::sea_query::{Expr, ExprTrait, Query};
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DbErr, SqliteTransactionMode, TransactionOptions,
    TransactionTrait,
};
use sqlx::{MySql, Postgres, Sqlite};
use txn_core::transactional;
use txn_sea_orm::Db;

use super::sqlx::pool;
use super::work::Rows;
use crate::sql::contest::Entrant;
use crate::sql::load::{Client, tasks};
use crate::sql::store::{Engine, Store};

pub fn rows(_: Engine) -> Rows {
    let mut rows = Rows::default();
    rows.main.push([TXN, BY_HAND]);
    rows
}

const TXN: Entrant = Entrant {
    name: "txn",
    connect: |stores| tasks(Db::new(connect(&stores[0])).unwrap(), annotated),
};

const BY_HAND: Entrant = Entrant {
    name: "by hand, pool",
    connect: |stores| tasks(connect(&stores[0]), by_hand),
};

fn connect(store: &Store) -> DatabaseConnection {
    match store.engine {
        Engine::Postgres => pool::<Postgres>(store).into(),
        Engine::MariaDb => pool::<MySql>(store).into(),
        Engine::Sqlite => pool::<Sqlite>(store).into(),
    }
}

async fn update_rows(db: &impl ConnectionTrait, client: Client) -> Result<(), DbErr> {
    for row in client.rows() {
        let mut update = Query::update();
        update
            .table("counter")
            .value("n", Expr::col("n").add(1))
            .and_where(Expr::col("id").eq(row));
        db.execute(&update).await?;
    }
    Ok(())
}

#[transactional(isolation = unspecified)]
async fn annotated(db: Arc<Db>, client: Client) -> Result<(), DbErr> {
    update_rows(&*db, client).await
}

async fn by_hand(db: Arc<DatabaseConnection>, client: Client) -> Result<(), DbErr> {
    let options = TransactionOptions {
        sqlite_transaction_mode: Some(SqliteTransactionMode::Immediate),
        ..TransactionOptions::default()
    };
    let transaction = db.begin_with_options(options).await?;
    update_rows(&transaction, client).await?;
    transaction.commit().await
}
