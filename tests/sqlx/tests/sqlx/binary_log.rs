//! MariaDB with a binary log, where InnoDB leaves some flushes out.

use sqlx::{Executor, MySql, MySqlPool};
use txn_core::Scope;
use txn_sqlx::Db;
use txn_test_servers::{Kind, Server};

use crate::fixture::*;

async fn start() -> (Server, Db<MySql>) {
    let settings = [("log_bin", "log"), ("innodb_flush_log_at_trx_commit", "1")];
    let server = Server::start_with(Kind::MySql, &settings);
    let db = Db::new(pool::<MySql>(&server.url(), 2).await);
    let table = "CREATE TABLE item (id BIGINT PRIMARY KEY)";
    db.execute(table).await.unwrap();
    (server, db)
}

async fn add(db: &Db<MySql>, id: i64) {
    let add = db.execute(sqlx::AssertSqlSafe(insert(id)));
    Scope::default().run_async(add).await.unwrap();
}

async fn prepared(outsider: &MySqlPool) -> usize {
    outsider.fetch_all("XA RECOVER").await.unwrap().len()
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn an_acknowledged_commit_survives_a_crash() {
    run(async {
        let (mut server, db) = start().await;
        // InnoDB also flushes once a second, so one try could pass by luck.
        for id in 1..=3 {
            add(&db, id).await;
            server.restart();
            let outsider = pool::<MySql>(&server.url(), 1).await;
            let items = run_on(&outsider, "SELECT id FROM item").await.unwrap();
            assert_eq!(items, Vec::from_iter(1..=id));
            assert_eq!(prepared(&outsider).await, 0);
        }
    });
}
