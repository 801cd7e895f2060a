//! Round trips, against the driver's own transaction on the same kind of pool.

#[path = "../../../adapters/tests/adapters/round_trips/wire.rs"]
mod wire;

use diesel::prelude::*;
use diesel_async::{AsyncConnection, RunQueryDsl};
use txn_core::transactional;
use txn_diesel_async::{Db, Pool};

use self::wire::Wire;
use crate::support::{PoolKind, Tested, handle};

diesel::table! { counter { id -> Integer, n -> BigInt } }

macro_rules! increment {
    ($row:expr) => {
        diesel::update(counter::table.find($row)).set(counter::n.eq(counter::n + 1))
    };
}

macro_rules! cases {
    ($module:ident, $connection:ident) => {
        mod $module {
            use super::*;

            type Connection = diesel_async::$connection;

            #[transactional]
            async fn annotated(db: &Db<Connection>, is_used: bool) -> QueryResult<()> {
                let _unused = db.connection().await?;
                for row in [1, 2].into_iter().filter(|_| is_used) {
                    let read = counter::table.find(row).select(counter::n);
                    read.first::<i64>(&mut db.connection().await?).await?;
                    increment!(row).execute(&mut db.connection().await?).await?;
                }
                Ok(())
            }

            async fn by_hand(pool: &Pool<Connection>) -> QueryResult<()> {
                let body = async |connection: &mut Connection| {
                    for row in [1, 2] {
                        let read = counter::table.find(row).select(counter::n);
                        read.first::<i64>(connection).await?;
                        increment!(row).execute(connection).await?;
                    }
                    Ok(())
                };
                match pool {
                    Pool::Deadpool(it) => (*it.get().await.unwrap()).transaction(body).await,
                    Pool::Bb8(it) => (*it.get().await.unwrap()).transaction(body).await,
                    _ => unreachable!(),
                }
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
            async fn a_wrapped_pool_takes_no_more_than_the_driver_and_our_own_takes_fewer() {
                let mut wire = Wire::create(Connection::KIND).await;
                let own = Db::connect(&Connection::url(&wire.url())).await.unwrap();
                let on_our_own = wire.cost(async || annotated(&own, true).await).await;
                for kind in [PoolKind::Deadpool, PoolKind::Bb8] {
                    let db = handle(kind, &wire.url());
                    let ours = wire.cost(async || annotated(&db, true).await).await;
                    let theirs = wire.cost(async || by_hand(db.pool()).await).await;
                    ours.assert_no_more_than(&theirs);
                    on_our_own.assert_fewer_than(&theirs);
                }
                wire.destroy().await;
            }

            #[tokio::test]
            #[ignore = "needs PostgreSQL and MariaDB; run scripts/test"]
            async fn a_guard_that_sends_nothing_costs_nothing() {
                let wire = Wire::create(Connection::KIND).await;
                let db = handle(PoolKind::Deadpool, &wire.url());
                let transaction = async |is_used| annotated(&db, is_used).await;
                wire.assert_free_unless_used(transaction).await;
                wire.destroy().await;
            }
        }
    };
}

cases!(postgres, AsyncPgConnection);
cases!(mysql, AsyncMysqlConnection);
