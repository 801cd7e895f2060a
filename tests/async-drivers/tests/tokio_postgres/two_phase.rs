//! One transaction through tokio-postgres and sqlx.

use txn_core::{BoxError, Coordinator};
use txn_test_servers::Kind;

use crate::fixtures::OnServer;
use crate::lab::*;

type Sqlx = txn_sqlx::Db<sqlx::Postgres>;

async fn write_both(ours: &Db, theirs: &Sqlx, id: i64, ours_first: bool) -> Result<(), BoxError> {
    let through_sqlx = sqlx::query("INSERT INTO item VALUES ($1)").bind(id);
    if ours_first {
        insert(ours, id).await?;
    }
    through_sqlx.execute(theirs).await?;
    tokio::try_join!(insert(ours, id + 100), insert(ours, id + 200))?;
    Ok(())
}

cases! {
    async fn a_transaction_commits_through_both_drivers_or_through_neither(lab) {
        let database = OnServer::create(Kind::Postgres).await;
        let other = Lab::at(database.direct_url()).await;
        let theirs = Sqlx::connect(&other.url).await.unwrap();
        let ours = Db::new(pool(&lab.url, 2));
        let coordinator = Coordinator::builder("both").resource("ours", &ours).resource("theirs", &theirs);
        let coordinator = coordinator.start().await.unwrap();
        // Each database refuses one row, and only as it prepares or commits.
        for (side, refused) in [(lab, "103, 104"), (&other, "5, 6")] {
            side.run(&format!("CREATE TABLE known (id BIGINT PRIMARY KEY);
                INSERT INTO known SELECT n FROM generate_series(1, 300) AS n WHERE n NOT IN ({refused});
                ALTER TABLE item ADD FOREIGN KEY (id) REFERENCES known INITIALLY DEFERRED")).await;
        }

        for id in 1..=6 {
            let result = Scope::default().run_async(write_both(&ours, &theirs, id, id % 2 == 1)).await;
            match result {
                Ok(()) => assert!(id <= 2),
                Err(error) => assert!(id > 2 && error.to_string().contains("foreign key"), "{error}"),
            }
        }
        assert_eq!(lab.committed().await, [1, 101, 102, 201, 202]);
        assert_eq!(other.committed().await, [1, 2]);
        for side in [lab, &other] {
            let prepared = "SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()";
            assert_eq!(side.integers(prepared).await, [0]);
        }
        drop(coordinator);
        database.destroy().await;
    }
}
