//! Cancelling through the protocol's token, and TLS.

use std::time::Duration;

use txn_test_servers::Proxy;

use crate::lab::*;

/// `sleeper` counts the cancels that reach it. A closed connection does not count.
pub async fn create_sleeper(lab: &Lab) {
    let sql = "CREATE SEQUENCE cancels;
        CREATE FUNCTION sleeper() RETURNS void LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(99);
        EXCEPTION WHEN query_canceled THEN PERFORM nextval('cancels'); END $$";
    lab.run(sql).await;
}

pub async fn cancels(lab: &Lab) -> i64 {
    let sql = "SELECT CASE WHEN is_called THEN last_value ELSE 0 END FROM cancels";
    lab.integers(sql).await[0]
}

/// Drops a root in mid-statement. It has no timeout, and so no mark to be cancelled by.
pub async fn drop_a_sleeping_root(lab: &Lab, db: &Db) {
    let call = required(async {
        insert(db, 1).await?;
        db.execute("SELECT sleeper()", &[]).await
    });
    tokio::select! {
        result = call => panic!("the statement ended: {result:?}"),
        () = lab.until_sessions(1, "wait_event = 'PgSleep'") => {}
    }
    lab.until_sessions(
        0,
        "backend_xid IS NOT NULL AND backend_type = 'client backend'",
    )
    .await;
    assert_eq!(lab.committed().await, NOTHING);
}

async fn process(db: &Db) -> i32 {
    db.query_one("SELECT pg_backend_pid()", &[])
        .await
        .unwrap()
        .get(0)
}

cases! {
    async fn the_token_stops_a_dropped_root_and_its_connection_has_no_next_user(lab) {
        create_sleeper(lab).await;
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 1));
        let cancelled = process(&db).await;
        drop_a_sleeping_root(lab, &db).await;
        assert_eq!(cancels(lab).await, 1);
        // A pooler could pass the session on once its transaction had ended.
        assert!(!proxy.sent().contains("ROLLBACK") && !proxy.sent().contains("pg_cancel_backend"));
        assert_ne!(process(&db).await, cancelled);
    }

    async fn a_transaction_that_goes_on_is_never_sent_the_token(lab) {
        create_sleeper(lab).await;
        let proxy = Proxy::start(&lab.url);
        let db = Db::new(pool(&proxy.url(), 1));
        let before = process(&db).await;
        let result = required(async {
            insert(&db, 1).await?;
            tokio::select! {
                result = nested(db.execute("SELECT sleeper()", &[])) => panic!("{result:?}"),
                () = lab.until_sessions(1, "wait_event = 'PgSleep'") => insert(&db, 2).await,
            }
        });
        result.await.unwrap();
        assert_eq!((cancels(lab).await, lab.committed().await), (1, vec![1, 2]));
        assert!(proxy.sent().contains("pg_cancel_backend"));
        assert_eq!(process(&db).await, before);
    }

    async fn a_kept_connection_outlives_a_timeout(lab) {
        #[txn_core::db_connection]
        async fn time_out(db: &Db) -> Result<[i32; 2]> {
            let (before, timed) = (process(db).await, Scope::default().timeout(Duration::from_millis(200)));
            let result = timed.run_async(db.batch_execute("SELECT pg_sleep(99)")).await;
            assert_fails(result, ErrorKind::TimedOut, "");
            Ok([before, process(db).await])
        }
        let [before, after] = time_out(&lab.db).await.unwrap();
        assert_eq!(before, after);
    }
}

#[cfg(unix)]
#[tokio::test]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_transaction_commits_over_tls_and_is_cancelled_over_it() {
    let (server, certificate) = txn_test_servers::Server::with_tls();
    let lab = Lab::at(&server.url()).await;
    create_sleeper(&lab).await;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.into()).unwrap();
    #[allow(
        deprecated,
        reason = "the provider that it recommends is slow to build"
    )]
    let provider = rustls::crypto::ring::default_provider().into();
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls = tokio_postgres_rustls::MakeRustlsConnect::new(config);
    // With `require`, the driver sends no cancel request in the clear.
    let url = format!("{}?sslmode=require", lab.url);
    let db = Db::connect(&url, tls.clone()).await.unwrap();

    let checks = async {
        drop_a_sleeping_root(&lab, &db).await;
        assert_eq!(cancels(&lab).await, 1);

        let sql = "INSERT INTO item SELECT 7 FROM pg_stat_ssl WHERE ssl AND pid = pg_backend_pid()";
        required(db.execute(sql, &[])).await.unwrap();
        assert_eq!(lab.committed().await, [7]);

        // A handle that lacks the connector closes the connection instead.
        lab.run("DELETE FROM item").await;
        let manager = deadpool_postgres::Manager::new(url.parse().unwrap(), tls);
        let pool = deadpool_postgres::Pool::builder(manager).build().unwrap();
        drop_a_sleeping_root(&lab, &Db::new(pool)).await;
        assert_eq!(cancels(&lab).await, 1);
    };
    tokio::time::timeout(Duration::from_secs(60), checks)
        .await
        .unwrap();
}
