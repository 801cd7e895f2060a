//! `once` beside the same by hand: insert the key, do the work, and store the result.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Instant;

use sqlx::postgres::PgPoolOptions;
use sqlx::{PgPool, Postgres, query, query_scalar, raw_sql};
use txn_core::{BoxError, transactional};
use txn_once::Keys;
use txn_sqlx::Db;
use txn_test_servers::Server;

use crate::{Placed, WORK, measure, new_database, new_pool};

const CALLS: i64 = 40;
const TABLE: &str = "CREATE TABLE once (id TEXT PRIMARY KEY, expires TIMESTAMPTZ NOT NULL, result TEXT); \
    CREATE INDEX ON once (expires)";
const MILLION: &str = "INSERT INTO txn_once SELECT md5(n::text), 1, 'bench', '-', md5(n::text), \
    4102444800000 + n, '{\"order\":1}' FROM generate_series(1, 1000000) n";

enum Side {
    ByHand(PgPool),
    Ours(Db<Postgres>, Keys),
}

impl Side {
    async fn ours(db: Db<Postgres>, set_up: &'static str) -> Box<Side> {
        let keys = Keys::new("bench", &db);
        keys.create_tables().await.unwrap();
        for sql in [set_up, "CHECKPOINT"] {
            raw_sql(sql).execute(db.pool()).await.unwrap();
        }
        Box::new(Side::Ours(db, keys))
    }

    async fn rate(&self, first: i64) -> f64 {
        let started = Instant::now();
        for order in first..first + CALLS {
            let placed = match self {
                Side::ByHand(pool) => by_hand(pool, order).await,
                Side::Ours(db, keys) => ours(db, keys, order).await,
            };
            assert_eq!(placed.unwrap().order, order);
        }
        CALLS as f64 / started.elapsed().as_secs_f64()
    }
}

#[transactional(isolation = read_committed, once = keys.of(order))]
async fn ours(db: &Db<Postgres>, keys: &Keys, order: i64) -> Result<Placed, BoxError> {
    query(WORK).bind(order).execute(db).await?;
    Ok(Placed { order })
}

async fn by_hand(pool: &PgPool, order: i64) -> Result<Placed, BoxError> {
    let (mut transaction, key) = (pool.begin().await?, order.to_string());
    let claim = query("INSERT INTO once VALUES ($1, now() + '7 days') ON CONFLICT DO NOTHING");
    let placed = if claim
        .bind(&key)
        .execute(&mut *transaction)
        .await?
        .rows_affected()
        == 0
    {
        let read = query_scalar::<_, String>("SELECT result FROM once WHERE id = $1");
        serde_json::from_str(&read.bind(&key).fetch_one(&mut *transaction).await?)?
    } else {
        query(WORK).bind(order).execute(&mut *transaction).await?;
        let store = query("UPDATE once SET result = $2 WHERE id = $1").bind(&key);
        let store = store.bind(serde_json::to_string(&Placed { order })?);
        store.execute(&mut *transaction).await?;
        Placed { order }
    };
    transaction.commit().await?;
    Ok(placed)
}

pub async fn compare(server: &Server) {
    let (pool, url) = (new_pool(server).await, new_database(server).await);
    raw_sql(TABLE).execute(&pool).await.unwrap();
    let own = Db::connect_with(PgPoolOptions::new(), url.parse().unwrap());
    let yours = async |set_up| Side::ours(Db::new(new_pool(server).await), set_up).await;
    let sides = [
        ("by hand", Box::new(Side::ByHand(pool))),
        ("your pool", yours("").await),
        ("txn's pool", Side::ours(own.await.unwrap(), "").await),
        ("your pool, a million keys", yours(MILLION).await),
    ];
    let next = AtomicI64::new(0);
    let first = async |side: &Side| side.rate(next.fetch_add(CALLS, Ordering::Relaxed)).await;
    measure::compare("First calls", &sides, 100, first).await;
    measure::compare("Repeats", &sides, 100, async |side| side.rate(-CALLS).await).await;
}
