//! rusqlite.

use std::sync::Mutex;

use rusqlite::{Connection, Result, TransactionBehavior};
use txn_core::transactional;
use txn_rusqlite::Db;

use super::work::{Rows, UPDATE};
use crate::sql::contest::Entrant;
use crate::sql::load::{Client, threads};
use crate::sql::store::{CLIENTS, Engine, SQLITE_WITHOUT_SYNCS, Store};

pub fn rows(engine: Engine) -> Rows {
    let mut rows = Rows::default();
    rows.main
        .extend((engine == Engine::Sqlite).then_some([TXN, BY_HAND]));
    rows
}

const TXN: Entrant = Entrant {
    name: "txn",
    connect: |stores| {
        let builder = Db::builder().on_connect(|it| it.execute_batch(SQLITE_WITHOUT_SYNCS));
        let db = builder.open(stores[0].path()).unwrap();
        threads(move |client| annotated(&db, client))
    },
};

const BY_HAND: Entrant = Entrant {
    name: "by hand, kept connection",
    connect: |stores| {
        let kept: Vec<_> = (0..CLIENTS)
            .map(|_| Mutex::new(connect(&stores[0])))
            .collect();
        threads(move |client| by_hand(&mut kept[client.index()].lock().unwrap(), client))
    },
};

/// With the settings that the other side's connections have.
fn connect(store: &Store) -> Connection {
    let connection = Connection::open(store.path()).unwrap();
    let settings = format!("{SQLITE_WITHOUT_SYNCS}; PRAGMA foreign_keys = ON");
    connection.execute_batch(&settings).unwrap();
    connection
}

fn update(connection: &Connection, row: i32) -> Result<()> {
    connection.prepare_cached(UPDATE)?.execute([row]).map(drop)
}

#[transactional]
fn annotated(db: &Db, client: Client) -> Result<()> {
    client
        .rows()
        .try_for_each(|row| update(&*db.connection()?, row))
}

fn by_hand(connection: &mut Connection, client: Client) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    client
        .rows()
        .try_for_each(|row| update(&transaction, row))?;
    transaction.commit()
}
