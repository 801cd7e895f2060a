//! Diesel's branches in recovery, and beside those of sqlx.

use std::time::{Duration, Instant};

use diesel::prelude::*;
use txn_core::{BoxError, Coordinator, Dependency, Transaction, transactional};
use txn_diesel::Db;
use txn_test_servers::Proxy;

use super::support::*;

macro_rules! recovers {
    ($name:ident, $connection:ident, $site:expr, $resolution:literal) => {
        #[test]
        #[ignore = "needs a server; run scripts/test"]
        fn $name() {
            let (site, file) = ($site, Site::file());
            let (direct, holder) = (site.open::<$connection>(), file.open::<SqliteConnection>());
            let proxy = Proxy::start(&site.url);
            let db = Db::<$connection>::open(&proxy.url()).unwrap();
            let coordinator = Coordinator::builder("diesel")
                .resource("server", &db)
                .resource("file", &holder)
                .recovery_interval(None);
            let coordinator = coordinator.start().wait().unwrap();
            for (id, commits) in [(1, true), (2, false)] {
                // Either way the branch stays prepared.
                match commits {
                    true => proxy.cut_before($resolution),
                    false => proxy.cut_after("PREPARE "),
                }
                let result = required(|| {
                    add!(&mut holder.connection()?, id)?;
                    add!(&mut db.connection()?, id)
                });
                assert_eq!(result.is_ok(), commits, "{result:?}");
                let started = Instant::now();
                while !coordinator.recover().wait().unwrap().unresolved.is_empty() {
                    assert!(started.elapsed() < Duration::from_secs(20));
                    std::thread::sleep(Duration::from_millis(20));
                }
                assert_eq!((ids!(direct), ids!(holder)), (vec![1], vec![1]));
                assert_eq!(
                    add!(&mut direct.connection().unwrap(), id).is_err(),
                    commits
                );
            }
        }
    };
}

recovers!(
    a_branch_left_on_postgres_is_recovered,
    PgConnection,
    Site::postgres(),
    "COMMIT PREPARED"
);
recovers!(
    a_branch_left_on_mariadb_is_recovered,
    MysqlConnection,
    Site::mysql(),
    "XA COMMIT"
);

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn diesel_and_sqlx_commit_as_one() {
    #[transactional]
    async fn add_to_both(
        orders: &Db<MysqlConnection>,
        billing: &txn_sqlx::Db<sqlx::Postgres>,
        [order, bill]: [i64; 2],
    ) -> Result<(), BoxError> {
        let dependent = Transaction::require()?.dependent(Dependency::BlockCommit)?;
        let orders = orders.clone();
        let work = move || dependent.run(|| add!(&mut orders.connection()?, order));
        tokio::task::spawn_blocking(work).await??;
        let insert = sqlx::query("INSERT INTO account VALUES ($1, 0)").bind(bill);
        Ok(insert.execute(billing).await.map(drop)?)
    }

    let sites = [Site::mysql(), Site::postgres()];
    let (orders, bills) = (sites[0].open(), sites[1].open::<PgConnection>());
    runtime().block_on(async {
        let billing = txn_sqlx::Db::new(sqlx::PgPool::connect(&sites[1].url).await.unwrap());
        let coordinator = Coordinator::builder("mixed")
            .resource("orders", &orders)
            .resource("billing", &billing);
        let _coordinator = coordinator.start().await.unwrap();
        add_to_both(&orders, &billing, [1, 1]).await.unwrap();
        add_to_both(&orders, &billing, [2, 1]).await.unwrap_err();
    });
    assert_eq!((ids!(orders), ids!(bills)), (vec![1], vec![1]));
}
