//! One transaction across both servers, and across drivers.

use diesel_async::{AsyncMariadbConnection, AsyncPgConnection};
use txn_conformance::Sql;
use txn_core::{BoxError, Coordinator, Scope};
use txn_test_servers::unique_name;

use crate::support::{Shop, insert};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
async fn both_servers_and_sqlx_share_one_fate() {
    let postgres = Shop::<AsyncPgConnection>::open().await;
    let mariadb = Shop::<AsyncMariadbConnection>::open().await;
    let other = Shop::<AsyncPgConnection>::open().await;
    let sqlx = txn_sqlx::Db::<sqlx::Postgres>::connect(other.server.direct_url());
    let sqlx = sqlx.await.unwrap();
    let coordinator = Coordinator::builder(unique_name("c"))
        .resource("postgres", &postgres.db)
        .resource("mariadb", &mariadb.db)
        .resource("sqlx", &sqlx)
        .recovery_interval(None)
        .start();
    let coordinator = coordinator.await.unwrap();
    let write_everywhere = |id: i64| {
        let (postgres, mariadb, sqlx) = (&postgres.db, &mariadb.db, &sqlx);
        Scope::default().run_async(async move {
            insert(&mut mariadb.connection().await?, id).await?;
            let query = sqlx::query("INSERT INTO item (id) VALUES ($1)");
            query.bind(id).execute(sqlx).await?;
            insert(&mut postgres.connection().await?, id).await?;
            Ok::<_, BoxError>(())
        })
    };
    // It refuses only as it commits or prepares.
    let rule = "CREATE TABLE known (id BIGINT PRIMARY KEY); INSERT INTO known VALUES (1);
                ALTER TABLE item ADD FOREIGN KEY (id) REFERENCES known INITIALLY DEFERRED";
    postgres.outsider.run(rule).await.unwrap();

    write_everywhere(1).await.unwrap();
    let error = write_everywhere(2).await.unwrap_err();

    assert!(format!("{error:?}").contains("foreign key"), "{error:?}");
    drop(coordinator);
    postgres.close_with(&[1]).await;
    mariadb.close_with(&[1]).await;
    other.close_with(&[1]).await;
}
