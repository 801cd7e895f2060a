//! What the databases' own documents ask of a holder and of recovery.

use crate::support::Engine::Sqlite;
use crate::support::*;

const SYNCHRONOUS: &str = "SELECT synchronous FROM pragma_synchronous";
const EXTRA: &str = "3";

#[test]
fn an_sqlite_holder_with_a_delete_journal_syncs_the_journals_removal() {
    each(Via::pools(&[Sqlite]), async |via| {
        let store = Store::new(Sqlite);
        let full = "PRAGMA journal_mode = DELETE; PRAGMA synchronous = FULL";
        let db = Handle::open_with(via, &store.url, Settings::size(2).on_connect(full)).await;
        let builder = txn_core::Coordinator::builder("shop").recovery_interval(None);
        let _coordinator = builder.resource("log", &db).start().await.unwrap();

        // The level cannot change in a transaction, so the body sees the one that it commits with.
        let level = async || {
            db.insert(1).await?;
            db.run("DELETE FROM item").await?;
            db.value(SYNCHRONOUS).await
        };
        assert_eq!(via.transaction(level()).await.unwrap(), EXTRA);

        // And on a connection that the coordinator never saw.
        let on_another_connection = || {
            let work = || via.block_on(via.transaction(level())).unwrap();
            let level = std::thread::scope(|threads| threads.spawn(work).join().unwrap());
            assert_eq!(level, EXTRA);
        };
        db.holding_the_connection(on_another_connection)
            .await
            .unwrap();
    });
}

#[test]
#[ignore = "needs MariaDB; run scripts/test"]
fn sqlx_never_prepares_xa_recover_which_mysql_would_refuse() {
    const COM_STMT_PREPARE: char = '\x16';
    each(
        Via::these(&[Adapter::Sqlx], &[Engine::MariaDb]),
        async |via| {
            let stores = [Store::new(via.engine), Store::new(via.engine)];
            let proxy = txn_test_servers::Proxy::start(&stores[1].url);
            let dbs = [
                Handle::open(via, &stores[0].url, 1).await,
                Handle::open(via, &proxy.url(), 1).await,
            ];
            let pair = Pair::with(stores, dbs).await;
            proxy.cut_before("XA COMMIT");
            via.transaction(pair.insert(1)).await.unwrap();
            pair.settle();

            assert_eq!(pair.has(1), [true; 2]);
            assert!(proxy.sent().contains("XA RECOVER"));
            assert!(!proxy.sent().contains(&format!("{COM_STMT_PREPARE}XA ")));
        },
    );
}
