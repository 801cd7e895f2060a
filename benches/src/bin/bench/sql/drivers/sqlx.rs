//! sqlx: txn on a pool that it wraps and on one that it builds, and by hand on a default pool and
//! on connections that are kept.

use std::sync::Arc;

use sqlx::pool::PoolOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, Connection, Executor, MySql, Pool, Postgres, Result, Sqlite, query};
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use txn_core::participant::BoxFuture;
use txn_core::transactional;
use txn_sqlx::{Backend, Db};

use super::work::{POSTGRES_UPDATE, Rows, UPDATE};
use crate::sql::contest::Entrant;
use crate::sql::load::{Client, tasks};
use crate::sql::store::{CLIENTS, Engine, Store};

/// What differs from one database to the next.
pub trait Flavor: Backend {
    const UPDATE: &str = UPDATE;
    const BEGIN: &str = "BEGIN";
    const BEGIN_SERIALIZABLE: &str;

    fn options(store: &Store) -> <Self::Connection as Connection>::Options {
        store.url.parse().unwrap()
    }
}

impl Flavor for Postgres {
    const UPDATE: &str = POSTGRES_UPDATE;
    const BEGIN_SERIALIZABLE: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE";
}

impl Flavor for MySql {
    const BEGIN_SERIALIZABLE: &str = "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE;BEGIN";
}

impl Flavor for Sqlite {
    const BEGIN: &str = "BEGIN IMMEDIATE";
    const BEGIN_SERIALIZABLE: &str = Self::BEGIN;

    fn options(store: &Store) -> SqliteConnectOptions {
        let options = SqliteConnectOptions::new().filename(store.path());
        options.synchronous(SqliteSynchronous::Off)
    }
}

fn pool_options<DB: Flavor>() -> PoolOptions<DB> {
    PoolOptions::new().max_connections(CLIENTS as u32)
}

pub fn pool<DB: Flavor>(store: &Store) -> Pool<DB> {
    let connecting = pool_options().connect_with(<DB as Flavor>::options(store));
    Handle::current().block_on(connecting).unwrap()
}

fn on_own_pool<DB: Flavor>(store: &Store) -> Db<DB> {
    let connecting = Db::connect_with(pool_options(), <DB as Flavor>::options(store));
    Handle::current().block_on(connecting).unwrap()
}

/// A connection for each client.
type Kept<DB> = Vec<Mutex<<DB as sqlx::Database>::Connection>>;

fn kept<DB: Flavor>(store: &Store) -> Kept<DB> {
    let options = <DB as Flavor>::options(store);
    let connect = |_| Handle::current().block_on(DB::Connection::connect_with(&options));
    (0..CLIENTS)
        .map(connect)
        .map(|it| Mutex::new(it.unwrap()))
        .collect()
}

/// Sends a client's updates. A macro, because sqlx's bounds for generic queries are longer than the
/// code.
macro_rules! update {
    ($database:ty, $executor:expr, $client:expr) => {
        for row in $client.rows() {
            query(<$database>::UPDATE)
                .bind(row)
                .execute($executor)
                .await?;
        }
    };
}

struct Sides {
    users_pool: Entrant,
    own_pool: Entrant,
    serializable: Entrant,
    least: Entrant,
    pool_by_hand: Entrant,
    kept_by_hand: Entrant,
    serializable_by_hand: Entrant,
}

macro_rules! sides {
    ($database:ty) => {{
        type DB = $database;

        #[transactional(isolation = unspecified)]
        async fn annotated(db: Arc<Db<DB>>, client: Client) -> Result<()> {
            update!(DB, &*db, client);
            Ok(())
        }

        #[transactional]
        async fn serializable(db: Arc<Db<DB>>, client: Client) -> Result<()> {
            update!(DB, &*db, client);
            Ok(())
        }

        #[transactional(isolation = unspecified)]
        async fn least(pool: Arc<Pool<DB>>, client: Client) -> Result<()> {
            let slot = Arc::new(Mutex::new(None));
            for row in client.rows() {
                let (slot, pool) = (Arc::clone(&slot), &pool);
                let statement: BoxFuture<'_, Result<_>> = Box::pin(async move {
                    let mut slot = slot.lock().await;
                    let transaction = match &mut *slot {
                        Some(open) => open,
                        None => slot.insert(pool.begin_with(DB::BEGIN).await?),
                    };
                    let update = query(DB::UPDATE).bind(row);
                    update.execute(&mut **transaction).await
                });
                statement.await?;
            }
            let transaction = slot.lock().await.take();
            transaction.unwrap().commit().await
        }

        async fn on_pool(pool: Arc<Pool<DB>>, begin: &'static str, client: Client) -> Result<()> {
            let mut transaction = pool.begin_with(begin).await?;
            update!(DB, &mut *transaction, client);
            transaction.commit().await
        }

        async fn on_kept(kept: Arc<Kept<DB>>, client: Client) -> Result<()> {
            let mut connection = kept[client.index()].lock().await;
            let mut transaction = connection.begin_with(DB::BEGIN).await?;
            update!(DB, &mut *transaction, client);
            transaction.commit().await
        }

        Sides {
            users_pool: Entrant {
                name: "txn, user's pool",
                connect: |stores| tasks(Db::new(pool(&stores[0])), annotated),
            },
            own_pool: Entrant {
                name: "txn, own pool",
                connect: |stores| tasks(on_own_pool(&stores[0]), annotated),
            },
            serializable: Entrant {
                name: "txn serializable, user's pool",
                connect: |stores| tasks(Db::new(pool(&stores[0])), serializable),
            },
            least: Entrant {
                name: "the least, pool",
                connect: |stores| tasks(pool(&stores[0]), least),
            },
            pool_by_hand: Entrant {
                name: "by hand, pool",
                connect: |stores| {
                    tasks(pool(&stores[0]), |pool, client| {
                        on_pool(pool, DB::BEGIN, client)
                    })
                },
            },
            kept_by_hand: Entrant {
                name: "by hand, kept connection",
                connect: |stores| tasks(kept::<DB>(&stores[0]), on_kept),
            },
            serializable_by_hand: Entrant {
                name: "serializable by hand, pool",
                connect: |stores| {
                    let begin = |pool, client| on_pool(pool, DB::BEGIN_SERIALIZABLE, client);
                    tasks(pool(&stores[0]), begin)
                },
            },
        }
    }};
}

pub fn rows(engine: Engine) -> Rows {
    let sides = match engine {
        Engine::Postgres => sides!(Postgres),
        Engine::MariaDb => sides!(MySql),
        Engine::Sqlite => sides!(Sqlite),
    };
    let (baseline, kept) = (sides.pool_by_hand, sides.kept_by_hand);
    let serializable = [sides.serializable, sides.serializable_by_hand];
    let main = vec![[sides.users_pool, baseline], [sides.own_pool, baseline]];
    let mut details = vec![
        [sides.least, baseline],
        [kept, baseline],
        [sides.own_pool, kept],
    ];
    match engine {
        Engine::Postgres => {
            // Two sides that are the same, which shows the noise.
            let name = "the baseline again";
            details.extend([serializable, [Entrant { name, ..baseline }, baseline]]);
        }
        Engine::MariaDb => details.push(serializable),
        Engine::Sqlite => {}
    }
    Rows {
        main,
        details,
        ..Rows::default()
    }
}

pub mod two_databases {
    use sqlx::{PgConnection, PgPool};

    use super::*;
    use crate::sql::contest::Comparison;
    use crate::sql::drivers::two_phase::{coordinated, create_decision_table, protocol};

    pub const ROWS: &[Comparison] = &[
        [USERS_POOL, PLAIN],
        [USERS_POOL, PROTOCOL_ON_POOL],
        [OWN_POOL, PLAIN],
        [OWN_POOL, PROTOCOL_ON_KEPT],
        [PROTOCOL_ON_POOL, PLAIN],
        [PROTOCOL_ON_KEPT, PLAIN],
    ];

    const USERS_POOL: Entrant = Entrant {
        name: "sqlx txn, user's pool",
        connect: |stores| {
            let dbs = [0, 1].map(|at| Db::new(pool(&stores[at])));
            coordinated(dbs, |dbs| tasks(dbs, annotated))
        },
    };

    const OWN_POOL: Entrant = Entrant {
        name: "sqlx txn, own pool",
        connect: |stores| {
            let dbs = [0, 1].map(|at| on_own_pool(&stores[at]));
            coordinated(dbs, |dbs| tasks(dbs, annotated))
        },
    };

    const PLAIN: Entrant = Entrant {
        name: "sqlx plain, pool",
        connect: |stores| tasks([0, 1].map(|at| pool(&stores[at])), plain),
    };

    const PROTOCOL_ON_POOL: Entrant = Entrant {
        name: "sqlx protocol, pool",
        connect: |stores| {
            create_decision_table(&stores[0]);
            let pools = [0, 1].map(|at| pool::<Postgres>(&stores[at]));
            tasks(pools, |pools, client| async move {
                let mut holder = pools[0].acquire().await?;
                let mut branch = pools[1].acquire().await?;
                by_hand([&mut holder, &mut branch], client).await
            })
        },
    };

    const PROTOCOL_ON_KEPT: Entrant = Entrant {
        name: "sqlx protocol, kept connection",
        connect: |stores| {
            create_decision_table(&stores[0]);
            let kept = [0, 1].map(|at| kept::<Postgres>(&stores[at]));
            tasks(kept, |kept, client| async move {
                let mut holder = kept[0][client.index()].lock().await;
                let mut branch = kept[1][client.index()].lock().await;
                by_hand([&mut holder, &mut branch], client).await
            })
        },
    };

    #[transactional(isolation = unspecified)]
    async fn annotated(dbs: Arc<[Db<Postgres>; 2]>, client: Client) -> Result<()> {
        for db in dbs.iter() {
            update!(Postgres, db, client);
        }
        Ok(())
    }

    async fn plain(pools: Arc<[PgPool; 2]>, client: Client) -> Result<()> {
        for pool in pools.iter() {
            let mut transaction = pool.begin().await?;
            update!(Postgres, &mut *transaction, client);
            transaction.commit().await?;
        }
        Ok(())
    }

    async fn by_hand(mut connections: [&mut PgConnection; 2], client: Client) -> Result<()> {
        for connection in &mut connections {
            connection.execute("BEGIN").await?;
            update!(Postgres, &mut **connection, client);
        }
        for (at, sql) in protocol() {
            connections[at].execute(AssertSqlSafe(sql)).await?;
        }
        Ok(())
    }
}
