//! Keys that have had their time.

use std::time::Duration;

use txn_core::{Mode, Scope};
use txn_sql::Dialect;

use crate::support::{World, until};

on_each_database![
    an_expired_key_runs_again_and_others_are_deleted,
    deleting_passes_over_a_key_that_is_in_use,
];

async fn pay_briefly(world: &World, key: &str, n: i64) -> i64 {
    let keys = world.keys.clone().keep_for(Duration::from_millis(1));
    let call = Scope::default()
        .once(keys.of(key))
        .run_async(world.apply(n));
    call.await.unwrap()
}

/// Adds 1,000 keys that expired long ago.
async fn litter(world: &World) {
    let rows =
        Vec::from_iter((0..1000).map(|it| format!("('old{it}', 1, 'other', '-', 'w', {it}, '0')")));
    let insert = format!("INSERT INTO txn_once VALUES {}", rows.join(","));
    world.store.outsider.run(insert).await.unwrap();
}

pub async fn an_expired_key_runs_again_and_others_are_deleted(world: &World) {
    assert_eq!(world.pay("lasting", 1).await.unwrap(), 1);
    assert_eq!(pay_briefly(world, "brief", 2).await, 2);
    tokio::time::sleep(Duration::from_millis(20)).await;
    assert_eq!(world.pay("brief", 3).await.unwrap(), 3);

    litter(world).await;
    until(async || {
        pay_briefly(world, "trigger", 0).await;
        world.stored().await <= 3
    })
    .await;
    assert_eq!(
        (
            world.pay("lasting", 4).await.unwrap(),
            world.pay("brief", 5).await.unwrap()
        ),
        (1, 3)
    );
}

async fn deleting_passes_over_a_key_that_is_in_use(world: &World) {
    world.pay("a", 1).await.unwrap();
    world
        .store
        .outsider
        .run("UPDATE txn_once SET expires = 0")
        .await
        .unwrap();
    litter(world).await;
    let swept = async {
        until(async || {
            pay_briefly(world, "trigger", 0).await;
            world.stored().await <= 2
        })
        .await;
        Ok(2)
    };
    // SQLite has one writer at a time.
    let got = match world.store.dialect {
        Dialect::Sqlite => world.pay("a", swept.await.unwrap()).await,
        _ => {
            let aside = Scope::new(Mode::Suppress).run_async(swept);
            Scope::default()
                .once(world.keys.of("a"))
                .run_async(aside)
                .await
        }
    };
    assert_eq!((got.unwrap(), world.pay("a", 3).await.unwrap()), (2, 2));
}
