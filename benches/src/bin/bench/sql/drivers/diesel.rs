//! Diesel.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use diesel::r2d2::{self, ConnectionManager, CustomizeConnection, R2D2Connection};
use txn_core::transactional;
use txn_diesel::{Db, DbConnection, Pool};

use super::work::Rows;
use crate::sql::contest::Entrant;
use crate::sql::load::{Client, threads};
use crate::sql::store::{CLIENTS, Engine, SQLITE_WITHOUT_SYNCS, Store};

diesel::table! { counter { id -> Integer, n -> BigInt } }

macro_rules! increment {
    ($row:expr) => {
        diesel::update(counter::table.find($row)).set(counter::n.eq(counter::n + 1))
    };
}

fn address(store: &Store) -> &str {
    match store.engine {
        Engine::Sqlite => store.path().to_str().unwrap(),
        _ => &store.url,
    }
}

fn open<C: DbConnection>(store: &Store) -> Db<C> {
    let mut builder = Db::<C>::builder().pool_size(CLIENTS as u32);
    if store.engine == Engine::Sqlite {
        builder = builder.on_connect(|it| it.batch_execute(SQLITE_WITHOUT_SYNCS));
    }
    builder.open(address(store)).unwrap()
}

/// Like the adapter's own pool, it spends no round trip on testing a connection.
fn pool<C: R2D2Connection + 'static>(store: &Store) -> Pool<C> {
    let mut builder = Pool::builder()
        .max_size(CLIENTS as u32)
        .min_idle(Some(0))
        .test_on_check_out(false);
    if store.engine == Engine::Sqlite {
        builder = builder.connection_customizer(Box::new(SqliteSettings));
    }
    let manager = ConnectionManager::new(address(store));
    builder.build(manager).unwrap()
}

/// Those that the other side's connections have.
#[derive(Debug)]
struct SqliteSettings;

impl<C: SimpleConnection> CustomizeConnection<C, r2d2::Error> for SqliteSettings {
    fn on_acquire(&self, connection: &mut C) -> Result<(), r2d2::Error> {
        connection.batch_execute("PRAGMA busy_timeout = 5000; PRAGMA foreign_keys = ON")?;
        Ok(connection.batch_execute(SQLITE_WITHOUT_SYNCS)?)
    }
}

pub fn rows(engine: Engine) -> Rows {
    // A macro, because Diesel's bounds for generic queries are longer than the code.
    macro_rules! rows {
        ($connection:ty, $transaction:ident) => {{
            #[transactional(isolation = unspecified)]
            fn annotated(db: &Db<$connection>, client: Client) -> QueryResult<()> {
                for row in client.rows() {
                    increment!(row).execute(&mut db.connection()?)?;
                }
                Ok(())
            }

            fn by_hand(pool: &Pool<$connection>, client: Client) -> QueryResult<()> {
                <$connection>::$transaction(&mut pool.get().unwrap(), |connection| {
                    for row in client.rows() {
                        increment!(row).execute(connection)?;
                    }
                    Ok(())
                })
            }

            let txn = Entrant {
                name: "txn",
                connect: |stores| {
                    let db = open(&stores[0]);
                    threads(move |client| annotated(&db, client))
                },
            };
            let by_hand = Entrant {
                name: "by hand, pool",
                connect: |stores| {
                    let pool = pool(&stores[0]);
                    threads(move |client| by_hand(&pool, client))
                },
            };
            let mut rows = Rows::default();
            rows.main.push([txn, by_hand]);
            rows
        }};
    }
    match engine {
        Engine::Postgres => rows!(PgConnection, transaction),
        Engine::MariaDb => rows!(MysqlConnection, transaction),
        Engine::Sqlite => rows!(SqliteConnection, immediate_transaction),
    }
}

pub mod two_databases {
    use super::*;
    use crate::sql::contest::Comparison;
    use crate::sql::drivers::two_phase::{coordinated, create_decision_table, protocol};

    pub const ROWS: &[Comparison] = &[[TXN, PLAIN], [TXN, PROTOCOL], [PROTOCOL, PLAIN]];

    const TXN: Entrant = Entrant {
        name: "Diesel txn",
        connect: |stores| {
            let dbs = [0, 1].map(|at| open(&stores[at]));
            coordinated(dbs, |dbs| threads(move |client| annotated(&dbs, client)))
        },
    };

    const PLAIN: Entrant = Entrant {
        name: "Diesel plain",
        connect: |stores| {
            let pools = [0, 1].map(|at| pool(&stores[at]));
            threads(move |client| plain(&pools, client))
        },
    };

    const PROTOCOL: Entrant = Entrant {
        name: "Diesel protocol",
        connect: |stores| {
            create_decision_table(&stores[0]);
            let pools = [0, 1].map(|at| pool(&stores[at]));
            threads(move |client| by_hand(&pools, client))
        },
    };

    #[transactional(isolation = unspecified)]
    fn annotated(dbs: &[Db<PgConnection>; 2], client: Client) -> QueryResult<()> {
        for db in dbs {
            for row in client.rows() {
                increment!(row).execute(&mut db.connection()?)?;
            }
        }
        Ok(())
    }

    fn update(connection: &mut PgConnection, client: Client) -> QueryResult<()> {
        client
            .rows()
            .try_for_each(|row| increment!(row).execute(connection).map(drop))
    }

    fn plain(pools: &[Pool<PgConnection>; 2], client: Client) -> QueryResult<()> {
        for pool in pools {
            PgConnection::transaction(&mut pool.get().unwrap(), |it| update(it, client))?;
        }
        Ok(())
    }

    fn by_hand(pools: &[Pool<PgConnection>; 2], client: Client) -> QueryResult<()> {
        let mut connections = pools.each_ref().map(|pool| pool.get().unwrap());
        for connection in &mut connections {
            connection.batch_execute("BEGIN")?;
            update(connection, client)?;
        }
        for (at, sql) in protocol() {
            connections[at].batch_execute(&sql)?;
        }
        Ok(())
    }
}
