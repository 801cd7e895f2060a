//! `doctor` finds what is wrong, and its remedies mend it.

use serde_json::Value;
use txn_core::Coordinator;
use txn_once::Keys;
use txn_outbox::Outbox;
use txn_outbox_tests::{Driver, Store};
use txn_sql::{Dialect, Handle};
use txn_test_servers::{Kind, Pooler, Server, unique_name};

use crate::messages::Job;
use crate::support::{Run, Txn, as_login};

async fn administer(store: &Store, sql: &str) {
    let admin = store.outsider.any_database();
    admin.run_aside(sql.to_owned()).await.unwrap();
}

async fn make_tables(store: &Store) {
    Outbox::new("shop", &store.outsider)
        .create_tables()
        .await
        .unwrap();
    Keys::new("shop", &store.outsider)
        .create_tables()
        .await
        .unwrap();
    administer(store, store.dialect.decision_table_ddl()).await;
}

/// Checks that it finds each of `expected`, and runs every remedy.
async fn mend(store: &Store, txn: &Txn, expected: &[&str]) {
    expected
        .iter()
        .fold(txn.run("doctor", 1), |run, it| run.says(it))
        .hides("could not be checked");
    let Value::Array(findings) = txn.json("doctor", 1)["findings"].take() else {
        panic!()
    };
    for finding in findings {
        let remedy = finding["remedy"]
            .as_str()
            .unwrap()
            .split("--")
            .next()
            .unwrap();
        for statement in remedy
            .split_terminator(';')
            .filter(|it| !it.trim().is_empty())
        {
            administer(store, statement).await;
        }
    }
}

async fn assert_it_serves(url: &str) {
    let db = Driver::Sqlx.open(url, 2).await;
    let builder = Coordinator::builder("shop").resource("orders", &*db.recoverable);
    drop(builder.start().await.unwrap());
    let relay = Outbox::new("shop", &db)
        .relay()
        .on(|_: Job| Ok::<_, String>(()))
        .start()
        .await
        .unwrap();
    relay.shutdown().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn its_remedies_mend_postgres() {
    let mut server = Server::start_with(
        Kind::Postgres,
        &[("max_prepared_transactions", "0"), ("fsync", "off")],
    );
    let store = Store::on(&server.url()).await;
    make_tables(&store).await;
    let harm = "CREATE ROLE app LOGIN PASSWORD 'app' CONNECTION LIMIT 5;REVOKE USAGE ON LANGUAGE plpgsql FROM PUBLIC;\
        ALTER TABLE txn_once SET UNLOGGED;ALTER TABLE txn_decision DROP CONSTRAINT txn_decision_pkey";
    administer(&store, harm).await;
    let url = as_login(&store.url, "app:app");
    let txn = Txn::on(&[("orders", &url)]);
    mend(
        &store,
        &txn,
        &[
            "max_prepared_transactions",
            "fsync",
            "plpgsql",
            "txn_outbox_relay",
            "unlogged",
            "primary key",
            "CONNECTION LIMIT",
        ],
    )
    .await;
    server.restart();
    txn.run("doctor", 0).says("nothing to mend");
    assert_it_serves(&url).await;

    let standby = server.standby();
    Txn::on(&[("orders", &standby.url())])
        .run("doctor", 1)
        .says("replica");
    let warns = |_| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        Run::of(&mut txn.command("doctor"))
            .said
            .contains("synchronous_standby_names")
    };
    assert!((0..300).any(warns));
}

async fn mend_mysql(server: Server, more: &[&str]) {
    let (store, login) = (Store::on(&server.url()).await, unique_name("app"));
    make_tables(&store).await;
    let harm = format!(
        "CREATE USER {login};GRANT SELECT ON * TO {login};CREATE TABLE note (n INT) ENGINE = MyISAM;\
         SET GLOBAL innodb_flush_log_at_trx_commit = 2, GLOBAL sync_binlog = 0, GLOBAL binlog_format = STATEMENT"
    );
    administer(&store, &harm).await;
    let url = as_login(&store.url, &login);
    let txn = Txn::on(&[("orders", &url)]);
    let expected = [
        "PROCESS",
        "MyISAM",
        "innodb_flush_log_at_trx_commit",
        "sync_binlog",
        "binlog_format",
        "UPDATE on txn_once",
    ];
    mend(&store, &txn, &[&expected, more].concat()).await;
    txn.run("doctor", 0).hides("problem");
    assert_it_serves(&url).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs MariaDB; run scripts/test"]
async fn its_remedies_mend_mysql() {
    let more = ["XA_RECOVER_ADMIN", "performance_schema", "txn_prepared"];
    let more = if txn_test_servers::mysql_stands_in() {
        &more[..]
    } else {
        &[]
    };
    mend_mysql(
        Server::start_with(Kind::MySql, &[("log_bin", "log"), ("server_id", "1")]),
        more,
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn advice_alone_is_no_failure() {
    let store = Store::create(Dialect::Sqlite).await;
    Txn::on(&[("orders", &store.url)])
        .run("doctor", 0)
        .says("nothing to mend");
    let empty = tempfile::NamedTempFile::new().unwrap();
    let txn = Txn::on(&[("orders", &format!("sqlite:{}", empty.path().display()))]);
    txn.run("doctor", 0).says("PRAGMA journal_mode = WAL;");
    assert_eq!(empty.as_file().metadata().unwrap().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
async fn it_works_through_a_pooler_and_says_what_that_needs() {
    let store = Store::create(Dialect::Postgres).await;
    make_tables(&store).await;
    let pooler = Pooler::start_with(&store.url, 2, &[("ignore_startup_parameters", "")]);
    let txn = Txn::on(&[("orders", &pooler.url())]);
    Run::of(&mut txn.command("doctor"))
        .says("max_prepared_statements")
        .hides("could not");
    for _ in 0..3 {
        txn.run("status", 0);
    }
}
