//! Tenants, as the manual sets them up.

use sqlx::{AssertSqlSafe, Postgres, query, query_scalar, raw_sql};
use txn_core::{BoxError, transactional};
use txn_once::Keys;
use txn_outbox_tests::Store;
use txn_sql::Dialect;
use txn_sqlx::Db;
use txn_test_servers::unique_name;

tokio::task_local! { static TENANT: i64; }

#[transactional(once = keys.of(format_args!("{}/{request}", TENANT.get())))]
async fn open_invoice(
    db: &Db<Postgres>,
    keys: &Keys,
    request: &str,
) -> Result<(i64, String), BoxError> {
    let insert = "INSERT INTO applied (n) VALUES (current_setting('app.tenant')::bigint) RETURNING n, current_user::text";
    Ok(sqlx::query_as(insert).fetch_one(db).await?)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_tenant_cannot_read_anothers_result_by_guessing_its_key() -> Result<(), BoxError> {
    let (store, role) = (
        Store::create(Dialect::Postgres).await,
        unique_name("tenant"),
    );
    let plain = Db::<Postgres>::connect(&store.url).await?;
    let grants = format!("CREATE ROLE {role};GRANT ALL ON applied, applied_place_seq TO {role}");
    raw_sql(AssertSqlSafe(grants)).execute(&plain).await?;
    let taken = role.clone();
    let db = plain.on_begin(move |db| {
        let sql = "SELECT set_config('app.tenant', $1, true), set_config('role', $2, true)";
        let set = query(sql)
            .bind(TENANT.get().to_string())
            .bind(taken.clone());
        async move { set.execute(&db).await.map(drop) }
    });
    let keys = Keys::new("invoices", &db);
    keys.create_tables().await?;

    for (tenant, request) in [
        (1, "1/a"),
        (1, "a"),
        (2, "a"),
        (11, "a"),
        (2, "1/a"),
        (1, "a"),
        (2, "a"),
    ] {
        let got = TENANT
            .scope(tenant, open_invoice(&db, &keys, request))
            .await?;
        assert_eq!(got, (tenant, role.clone()));
    }
    // A caller that has already taken the role keeps it, and gains no right to the table.
    let caller = txn_core::Scope::default().run_async(async {
        query("SELECT 1").execute(&db).await?;
        open_invoice(&db, &keys, "b").await?;
        let rights = "SELECT current_user::text || has_table_privilege('txn_once', 'SELECT')";
        Ok::<String, BoxError>(query_scalar(rights).fetch_one(&db).await?)
    });
    assert_eq!(TENANT.scope(3, caller).await?, format!("{role}false"));
    assert_eq!(store.applied().await, [1, 1, 2, 11, 2, 3]);
    store.destroy().await;
    Ok(())
}
