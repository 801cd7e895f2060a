//! A PostgreSQL body takes another role, as row-level security has it do.

use txn_test_servers::Proxy;

use crate::support::Engine::Postgres;
use crate::support::*;

/// Gives a new role, and has a deferred trigger note in `seen` which role it ran as.
fn watched_role(store: &Store) -> String {
    store
        .admin
        .run("CREATE TABLE seen (role TEXT); GRANT INSERT ON seen TO PUBLIC");
    store.at_commit("INSERT INTO public.seen VALUES (current_user)");
    store.add_role()
}

#[derive(Clone, Copy, Debug)]
enum Taker {
    Holder,
    Branch,
    Both,
}

/// `before` is what each session's role was, and should be again if the change was local.
async fn commits_under(via: Via, pair: &Pair, taker: Taker, change: &str, before: [String; 2]) {
    let roles = pair.stores.each_ref().map(watched_role);
    let takes = [
        !matches!(taker, Taker::Branch),
        !matches!(taker, Taker::Holder),
    ];
    let outcome = via.transaction(async {
        for at in [0, 1] {
            if takes[at] {
                pair.dbs[at].run(&format!("{change} {}", roles[at])).await?;
            }
            pair.dbs[at].insert(1).await?;
        }
        Ok(())
    });
    outcome.await.unwrap();

    assert_eq!(pair.has(1), [true; 2]);
    for at in [0, 1] {
        let in_body = if takes[at] { &roles[at] } else { &before[at] };
        assert_eq!(
            pair.stores[at].admin.run("SELECT role FROM seen"),
            [in_body.as_str()]
        );
        if change.contains("LOCAL") {
            assert_eq!(
                pair.dbs[at].value("current_user").await.unwrap(),
                before[at]
            );
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_body_that_sets_a_role_commits_in_both_and_its_deferred_triggers_keep_the_role() {
    let inputs = [
        (Taker::Holder, "SET LOCAL ROLE"),
        (Taker::Branch, "SET LOCAL ROLE"),
        (Taker::Both, "SET LOCAL ROLE"),
        (Taker::Both, "SET ROLE"),
    ];
    each_with(
        Via::drivers(&[Postgres]),
        &inputs,
        async |via, (taker, change)| {
            let pair = Pair::new(via).await;
            let logins = pair.stores.each_ref().map(|store| store.login.clone());
            commits_under(via, &pair, taker, change, logins).await;
        },
    );
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_body_that_sets_the_session_authorization_commits_in_both() {
    let changes = [
        "SET LOCAL SESSION AUTHORIZATION",
        "SET SESSION AUTHORIZATION",
    ];
    each_with(Via::drivers(&[Postgres]), &changes, async |via, change| {
        // Only a superuser may.
        let stores = [Store::new(Postgres), Store::new(Postgres)];
        let dbs = [
            Handle::open(via, &stores[0].admin_url, 1).await,
            Handle::open(via, &stores[1].admin_url, 1).await,
        ];
        let admins = stores
            .each_ref()
            .map(|it| it.admin.run("SELECT current_user").remove(0));
        commits_under(
            via,
            &Pair::with(stores, dbs).await,
            Taker::Both,
            change,
            admins,
        )
        .await;
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_role_that_the_pool_sets_is_back_after_a_body_took_another() {
    each(Via::drivers(&[Postgres]), async |via| {
        let stores = [Store::new(Postgres), Store::new(Postgres)];
        let roles = stores.each_ref().map(Store::add_role);
        let open = async |at: usize| {
            let (store, role) = (&stores[at], &roles[at]);
            // The login has no right to the table but through that role.
            store.admin.run(&format!(
                "{}; GRANT SELECT, INSERT, DELETE ON txn_decision TO {role}; ALTER ROLE {} NOINHERIT",
                txn_sqlx::Db::<sqlx::Postgres>::decision_table_ddl(),
                store.login
            ));
            let settings = Settings::size(1).on_connect(&format!("SET ROLE {role}"));
            Handle::open_with(via, &store.url, settings).await
        };
        let dbs = [open(0).await, open(1).await];
        commits_under(
            via,
            &Pair::with(stores, dbs).await,
            Taker::Both,
            "SET LOCAL ROLE",
            roles,
        )
        .await;
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_branch_of_another_role_is_rolled_back_when_the_holder_refuses() {
    each(Via::drivers(&[Postgres]), async |via| {
        let pair = Pair::new(via).await;
        pair.stores[0].at_commit("RAISE 'refused'");
        let role = pair.stores[1].add_role();
        let outcome = via.transaction(async {
            pair.insert(1).await?;
            pair.dbs[1].run(&format!("SET LOCAL ROLE {role}")).await
        });
        let outcome = outcome.await;
        assert!(outcome.is_err() && !is_in_doubt(&outcome), "{outcome:?}");
        eventually("the branch was rolled back", || !pair.stores[1].is_taken(1));
    });
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn recovery_commits_a_branch_of_another_role_whose_connection_broke() {
    each(Via::drivers(&[Postgres]), async |via| {
        let stores = [Store::new(Postgres), Store::new(Postgres)];
        let (role, proxy) = (stores[1].add_role(), Proxy::start(&stores[1].url));
        let dbs = [
            Handle::open(via, &stores[0].url, 1).await,
            Handle::open(via, &proxy.url(), 1).await,
        ];
        let pair = Pair::with(stores, dbs).await;
        proxy.cut_before("COMMIT PREPARED");
        let outcome = via.transaction(async {
            pair.insert(1).await?;
            pair.dbs[1].run(&format!("SET LOCAL ROLE {role}")).await
        });
        outcome.await.unwrap();
        pair.settle();
        assert_eq!(pair.has(1), [true; 2]);
    });
}

/// Leaves item 1 prepared under `role` with a decision to commit, and item 2 with none.
fn leave_branches(pair: &Pair, role: &str) {
    let name = &pair.name;
    let transaction = |item| format!("0123456789abcdefghijklmno{item}");
    for item in [1, 2] {
        let id = transaction(item);
        pair.stores[1].admin.run(&format!(
            "BEGIN; SET LOCAL ROLE {role}; INSERT INTO item VALUES ({item});
             PREPARE TRANSACTION 'txn1.{name}.{id}.1lieb80.second.first'"
        ));
    }
    pair.stores[0].admin.run(&format!(
        "INSERT INTO txn_decision VALUES ('{}', '{name}', 1, 1797729536, 'second')",
        transaction(1)
    ));
}

#[test]
#[ignore = "needs PostgreSQL; run scripts/test"]
fn a_branch_left_under_another_role_is_reported_with_a_remedy_that_works() {
    each(Via::drivers(&[Postgres]), async |via| {
        let pair = Pair::new(via).await;
        let store = &pair.stores[1];
        leave_branches(&pair, &store.add_role());

        let report = pair.coordinator.recover().await.unwrap();
        assert_eq!(report.unresolved.len(), 2, "{report:?}");
        let operator = Plain::connect(&store.url);
        for error in report.errors {
            let text = format!("{error:#}");
            let (_, remedy) = text.rsplit_once("and run").unwrap();
            (remedy.split('`').skip(1).step_by(2)).for_each(|sql| drop(operator.run(sql)));
        }

        pair.settle();
        assert_eq!(store.committed(), [1]);
        assert!(!store.is_taken(2));
    });
}
