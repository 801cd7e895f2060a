//! Row-level security through `on_begin`: many tenants on one small pool behind PgBouncer.

use std::thread;

use futures::FutureExt;
use txn_core::testing::{sandbox, sandbox_async};
use txn_core::{Isolation, Mode, Scope};
use txn_test_servers::Pooler;

use crate::support::Engine::Postgres;
use crate::support::*;

tokio::task_local!(static TENANT: i64);

const TENANTS: i64 = 6;
const SETTINGS: &str = "current_user || ' ' || coalesce(current_setting('app.tenant', true), '')";

/// A tenant owns the items in its own thousand. Gives the role that is held to that.
fn secure(store: &Store) -> String {
    let role = store.add_role();
    store.admin.run(&format!(
        "ALTER TABLE item ENABLE ROW LEVEL SECURITY;
         CREATE POLICY own ON item TO {role} USING (id / 1000 = current_setting('app.tenant')::int)"
    ));
    role
}

fn for_tenants(db: &Handle, role: &str) -> Handle {
    let role = format!("SET LOCAL ROLE {role}");
    let tenant = || format!("SELECT set_config('app.tenant', '{}', true)", TENANT.get());
    db.on_begin(tenant).on_begin(move || role.clone())
}

async fn assert_alone(db: &Handle, role: &str) -> Outcome {
    let tenant = TENANT.get();
    assert_eq!(db.value(SETTINGS).await?, format!("{role} {tenant}"));
    let others = format!("SELECT count(*) FROM item WHERE id / 1000 <> {tenant}");
    assert_eq!(db.value(&others).await?, "0");
    Ok(())
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer; run scripts/test"]
fn no_tenant_sees_anothers_row_or_setting_in_any_mode() {
    use Mode::*;
    const MODES: [Mode; 8] = [
        Required,
        RequiresNew,
        Nested,
        Mandatory,
        Supported,
        Suppress,
        Disabled,
        Never,
    ];
    each(Via::pools(&[Postgres]), async |via| {
        let stores = [Store::new(Postgres), Store::new(Postgres)];
        let roles = stores.each_ref().map(secure);
        // Room for each tenant's caller, and one callee at a time.
        let size = TENANTS as u32 + 1;
        let poolers = stores
            .each_ref()
            .map(|it| Pooler::start(&it.url, size as usize + 1));
        let plain = [
            Handle::open(via, &via.through(&poolers[0]), size).await,
            Handle::open(via, &via.through(&poolers[1]), size).await,
        ];
        let pair = Pair::with(stores, plain).await;
        let dbs = [0, 1].map(|at| for_tenants(&pair.dbs[at], &roles[at]));
        let work = async |item: i64| {
            for (db, role) in dbs.iter().zip(&roles) {
                db.insert(TENANT.get() * 1000 + item).await?;
                assert_alone(db, role).await?;
            }
            Ok(())
        };
        let scope = |mode| Scope::new(mode).isolation(Isolation::ReadCommitted);
        let tenant = async || {
            for (mode, item) in MODES.into_iter().zip((0..).step_by(10)) {
                let inner = match mode {
                    Suppress | Disabled | Never => Scope::new(mode),
                    _ => scope(mode),
                };
                if mode != Mandatory {
                    via.scope(inner, work(item)).await.unwrap();
                }
                let caller = via.scope(scope(Required), async {
                    let undone = async { work(item + 1).await.and(give_up()) };
                    via.scope(Scope::new(Nested), undone).await.unwrap_err();
                    assert_alone(&dbs[0], &roles[0]).await?;
                    if mode != Never {
                        via.scope(inner, work(item + 2)).await?;
                    }
                    work(item + 3).await
                });
                caller.await.unwrap();
            }
        };
        thread::scope(|threads| {
            for number in 1..=TENANTS {
                let tenant = &tenant;
                threads.spawn(move || via.block_on(TENANT.scope(number, tenant())));
            }
        });

        pair.settle();
        for (store, plain) in pair.stores.iter().zip(&pair.dbs) {
            assert_eq!(
                store.committed().len(),
                TENANTS as usize * (3 * MODES.len() - 2)
            );
            assert_eq!(
                plain.value(SETTINGS).await.unwrap(),
                format!("{} ", store.login)
            );
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn in_a_sandbox_a_caller_is_its_own_tenant_again_after_a_callee() {
    each(Via::drivers(&[Postgres]), async |via| {
        let store = Store::new(Postgres);
        let role = secure(&store);
        let db = for_tenants(&Handle::open(via, &store.url, 2).await, &role);
        let test = TENANT.scope(
            1,
            via.scope(Scope::default().read_only(), async {
                assert_alone(&db, &role).await?;
                let callee = via.scope(Scope::new(Mode::RequiresNew), assert_alone(&db, &role));
                TENANT.scope(2, callee).await?;
                assert_alone(&db, &role).await
            }),
        );
        match via.is_blocking() {
            true => sandbox(|| test.now_or_never().unwrap()),
            false => sandbox_async(test).await,
        }
        .unwrap();
    });
}
