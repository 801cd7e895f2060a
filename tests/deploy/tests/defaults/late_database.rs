//! A coordinator starts while one of its databases is down.

use txn_core::{Coordinator, ErrorKind};
use txn_test_servers::{Proxy, unique_name, with_database};

use crate::reports::Reports;
use crate::support::*;

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn the_others_go_on_and_the_late_one_joins_when_it_is_back() {
    each(Via::all(Engine::SERVERS), async |via| {
        let stores = [(); 3].map(|()| Store::new(via.engine));
        let (proxy, reports) = (
            Proxy::start(&stores[0].url),
            Reports::about(&stores[0].name),
        );
        let late = Handle::open(via, &proxy.url(), 1).await;
        let one = Handle::open(via, &stores[1].url, 1).await;
        let two = Handle::open(via, &stores[2].url, 1).await;
        proxy.turn_away(true);
        let builder = Coordinator::builder(unique_name("shop")).resource("late", &late);
        let start = builder.resource("one", &one).resource("two", &two).start();
        let _coordinator = start.await.unwrap();
        assert!(!reports.all().is_empty());

        let both = async |second: &Handle, id| {
            via.transaction(async { one.insert(id).await.and(second.insert(id).await) })
                .await
        };
        both(&two, 1).await.unwrap();
        assert_kind(&both(&late, 2).await, ErrorKind::Resource);
        proxy.turn_away(false);
        while both(&late, 3).await.is_err() {
            pause(100);
        }
        assert_eq!(
            stores.each_ref().map(Store::committed),
            [vec![3], vec![1, 3], vec![1]]
        );
    });
}

#[test]
#[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
fn a_server_that_answers_and_lacks_the_database_still_fails_the_start() {
    each(Via::all(Engine::SERVERS), async |via| {
        let store = Store::new(via.engine);
        let name = unique_name("gone");
        store.admin.run(&format!("CREATE DATABASE {name}"));
        let db = Handle::open(via, &with_database(&store.admin_url, &name), 1).await;
        let force = if via.engine == Engine::Postgres {
            "(FORCE)"
        } else {
            ""
        };
        store.admin.run(&format!("DROP DATABASE {name} {force}"));
        let start = Coordinator::builder("shop").resource("db", &db).start();
        assert!(start.await.unwrap_err().to_string().contains(&name));
    });
}
