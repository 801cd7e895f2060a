//! diesel-async.

use std::sync::Arc;

use diesel::prelude::{ExpressionMethods, QueryDsl, QueryResult};
use diesel_async::pooled_connection::deadpool::Pool;
use diesel_async::pooled_connection::{
    AsyncDieselConnectionManager, ManagerConfig, RecyclingMethod,
};
use diesel_async::{AsyncConnection, AsyncMysqlConnection, AsyncPgConnection, RunQueryDsl};
use txn_core::transactional;
use txn_diesel_async::Db;

use super::work::Rows;
use crate::sql::contest::Entrant;
use crate::sql::load::{Client, tasks};
use crate::sql::store::{CLIENTS, Engine, Store};

diesel::table! { counter { id -> Integer, n -> BigInt } }

macro_rules! increment {
    ($row:expr) => {
        diesel::update(counter::table.find($row)).set(counter::n.eq(counter::n + 1))
    };
}

pub fn rows(engine: Engine) -> Rows {
    // A macro, because Diesel's bounds for generic queries are longer than the code.
    macro_rules! rows {
        ($connection:ty) => {{
            /// It spends no round trip on testing a connection.
            fn pool(store: &Store) -> Pool<$connection> {
                let mut config = ManagerConfig::default();
                config.recycling_method = RecyclingMethod::Fast;
                let manager = AsyncDieselConnectionManager::new_with_config(&store.url, config);
                let builder = Pool::builder(manager).max_size(CLIENTS as usize);
                builder.build().unwrap()
            }

            fn open(store: &Store) -> Db<$connection> {
                Db::new(pool(store), &store.url)
            }

            #[transactional(isolation = unspecified)]
            async fn annotated(db: Arc<Db<$connection>>, client: Client) -> QueryResult<()> {
                for row in client.rows() {
                    increment!(row).execute(&mut db.connection().await?).await?;
                }
                Ok(())
            }

            async fn by_hand(pool: Arc<Pool<$connection>>, client: Client) -> QueryResult<()> {
                let update = async |connection: &mut $connection| {
                    for row in client.rows() {
                        increment!(row).execute(connection).await?;
                    }
                    Ok(())
                };
                (*pool.get().await.unwrap()).transaction(update).await
            }

            let txn = Entrant {
                name: "txn",
                connect: |stores| tasks(open(&stores[0]), annotated),
            };
            let by_hand = Entrant {
                name: "by hand, pool",
                connect: |stores| tasks(pool(&stores[0]), by_hand),
            };
            let mut rows = Rows::default();
            rows.main.push([txn, by_hand]);
            rows
        }};
    }
    match engine {
        Engine::Postgres => rows!(AsyncPgConnection),
        Engine::MariaDb => rows!(AsyncMysqlConnection),
        Engine::Sqlite => Rows::default(),
    }
}
