//! Hooks, the sandbox, replicas, and what a handle knows of its pool.

use tokio_postgres::NoTls;
use txn_core::testing::sandbox_async;
use txn_test_servers::Kind;

use crate::fixtures::OnServer;
use crate::lab::*;

tokio::task_local! { static TENANT: i64; }

/// Each of its transactions leaves a row in `visit`, and knows its tenant.
pub async fn for_tenants(lab: &Lab, db: &Db) -> Db {
    lab.run("CREATE TABLE visit (tenant BIGINT)").await;
    db.on_begin(|db| async move {
        let sql = "INSERT INTO visit SELECT set_config('app.tenant', $1::int8::text, true)::int8";
        db.execute(sql, &[&TENANT.get()]).await.map(drop)
    })
}

pub async fn assert_hook_applies_once_to_each_transaction(lab: &Lab, db: &Db) {
    let db = for_tenants(lab, db).await;
    let sql = "INSERT INTO item VALUES (current_setting('app.tenant')::int8 + $1)";
    let add = async |offset: i64| db.execute(sql, &[&offset]).await;
    TENANT.scope(10, add(1)).await.unwrap();
    let joined = required(async { tokio::try_join!(add(1), add(2)) });
    TENANT.scope(20, joined).await.unwrap();
    assert_eq!(lab.committed().await, [11, 21, 22]);
    assert_eq!(
        lab.integers("SELECT tenant FROM visit ORDER BY 1").await,
        [10, 20]
    );
}

cases! {
    async fn a_hook_applies_once_to_each_transaction_and_to_a_lone_statement(lab) {
        assert_hook_applies_once_to_each_transaction(lab, &lab.db).await;
    }

    async fn a_sandboxed_handle_stays_in_the_sandbox_on_another_task(lab) {
        sandbox_async(async {
            let db = lab.db.sandboxed();
            let work = async move { required(async { tokio::try_join!(insert(&db, 1), insert(&db, 2)) }).await };
            tokio::spawn(work).await.unwrap().unwrap();
            let other_pool = Db::new(pool(&lab.url, 1));
            assert_eq!(other_pool.query("TABLE item", &[]).await.unwrap().len(), 2);
        })
        .await;
        assert_eq!(lab.committed().await, NOTHING);
    }

    async fn read_only_roots_go_to_the_replica(lab) {
        let other = OnServer::create(Kind::Postgres).await;
        let replica = Lab::at(other.direct_url()).await;
        replica.run("INSERT INTO item VALUES (7)").await;
        let db = lab.db.with_replica(&replica.db);
        let count = async || db.query("SELECT * FROM item WHERE id = $1", &[&7_i64]).await.map(|it| it.len());
        let counts = [
            Scope::default().read_only().run_async(count()).await.unwrap(),
            required(count()).await.unwrap(),
            count().await.unwrap(),
        ];
        other.destroy().await;
        assert_eq!(counts, [1, 0, 0]);
    }

    async fn a_closed_pool_gives_the_pools_error(lab) {
        lab.db.pool().close();
        let error = insert(&lab.db, 1).await.unwrap_err();
        assert!(matches!(error.as_pool_error(), Some(deadpool_postgres::PoolError::Closed)));
    }

    async fn connect_reports_a_bad_url_and_a_missing_database(lab) {
        let error = Db::connect("postgres://?nonsense=1", NoTls).await.unwrap_err();
        assert!(error.to_string().contains("nonsense"), "{error}");
        let url = txn_test_servers::with_database(&lab.url, "missing");
        assert_code(Db::connect(&url, NoTls).await, "3D000");
    }
}

#[tokio::test]
async fn a_handle_is_named_after_its_database_and_server_and_never_shows_the_password() {
    for (config, name) in [
        (
            "postgres://me:secret@localhost:7/shop",
            "`shop` at localhost:7,",
        ),
        ("postgres://me@127.0.0.1", "`me` at 127.0.0.1:5432,"),
        ("host=a,b port=1,2 dbname=d", "`d` at a:1,b:2,"),
        (
            "hostaddr=127.0.0.1,::1 port=7 dbname=d",
            "`d` at 127.0.0.1:7,::1:7,",
        ),
        (
            "host=h dbname='a\", ]' options=' port: [1] host: [x]'",
            "`a\\\", ]` at h:5432,",
        ),
    ] {
        // A strict handle refuses before it connects.
        let error = Db::new(pool(config, 1))
            .strict()
            .batch_execute("")
            .await
            .unwrap_err();
        let text = error.to_string().replace(" is strict", ",");
        assert!(text.contains(name) && !text.contains("secret"), "{text}");
    }
}
