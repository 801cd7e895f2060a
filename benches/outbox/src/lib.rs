//! The outbox beside other queues, on PostgreSQL. `benches/peers/graphile` adds a peer and runs it.

mod by_hand;
mod measure;
mod once;
mod ours;
mod pipelined;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgPoolOptions;
use sqlx::{AssertSqlSafe, PgPool, Postgres};
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::oneshot;
use txn_test_servers::{Kind, Server, unique_name, with_database};

use self::by_hand::ByHand;
use self::ours::{Manner, Ours};

/// The most messages that a batch handler takes.
const BATCH_SIZE: usize = 100;

/// What every handler runs, with its message's number.
pub const WORK: &str = "INSERT INTO done VALUES ($1)";

const POOL_SIZE: u32 = 20;

#[derive(Clone, Serialize, Deserialize)]
pub struct Placed {
    pub order: i64,
}

/// Each handler ends by sending the time at which it began.
pub type Progress = UnboundedSender<std::time::Instant>;

#[async_trait]
pub trait Queue: Send + Sync {
    /// Commits a transaction that sends one message.
    async fn send(&self, message: Placed);

    async fn fill(&self, count: i64);

    /// About how many times faster it is than one message at a time.
    fn haste(&self) -> i64 {
        1
    }

    /// Handles messages until it is told to stop.
    async fn handle(&self, handlers: usize, progress: Progress, stop: oneshot::Receiver<()>);
}

pub type Sides = Vec<(&'static str, Box<dyn Queue>)>;

/// Prints a line for each comparison. The program's arguments may name some of `handling`, `latency`,
/// `sending`, `backlog`, `snapshot`, `once` and `unsynced`.
pub async fn run(peers: impl AsyncFn(&Server) -> Sides) {
    let chosen = Vec::from_iter(std::env::args().skip(1));
    let wants = |part: &str| chosen.is_empty() || chosen.iter().any(|it| it == part);
    for fsync in ["on", "off"]
        .into_iter()
        .filter(|it| *it == "on" || wants("unsynced"))
    {
        println!("\n## fsync = {fsync}\n");
        let server = Server::start_with(Kind::Postgres, &[("fsync", fsync)]);
        let own_pool = PgPoolOptions::new().max_connections(POOL_SIZE);
        let url = new_database(&server).await;
        let own_pool = txn_sqlx::Db::<Postgres>::connect_with(own_pool, url.parse().unwrap());
        let mut sides: Sides = vec![
            (
                "by hand",
                Box::new(ByHand::new(new_pool(&server).await).await),
            ),
            (
                "txn, your pool",
                Box::new(Ours::on(&server, Manner::Plain).await),
            ),
            (
                "txn, txn's pool",
                Box::new(Ours::new(own_pool.await.unwrap(), Manner::Plain).await),
            ),
            (
                "txn, your pool, a key each",
                Box::new(Ours::on(&server, Manner::KeyEach).await),
            ),
            (
                "txn, your pool, batches, an insert each",
                Box::new(Ours::on(&server, Manner::Batches).await),
            ),
            (
                "txn, your pool, batches, one insert",
                Box::new(Ours::on(&server, Manner::BulkBatches).await),
            ),
        ];
        sides.extend(peers(&server).await);
        for handlers in [1, 16].into_iter().filter(|_| wants("handling")) {
            measure::handling(&sides, handlers).await;
        }
        if wants("latency") {
            // The loop by hand only polls.
            measure::latency(&sides[1..]).await;
        }
        if wants("once") {
            once::compare(&server).await;
        }
        if wants("sending") {
            sides.retain(|it| !it.0.contains("batch"));
            measure::sending("Sending", &sides).await;
            measure::sending(
                "Sending on tokio-postgres",
                &pipelined::sides(&server).await,
            )
            .await;
        }
        for manner in [Manner::Plain, Manner::KeyEach]
            .into_iter()
            .filter(|_| fsync == "on" && wants("backlog"))
        {
            measure::backlog(&server, manner).await;
        }
        for manner in [Manner::KeyEach, Manner::OneKey]
            .into_iter()
            .filter(|_| fsync == "on" && wants("snapshot"))
        {
            measure::snapshot(&server, manner).await;
        }
    }
}

async fn new_database(server: &Server) -> String {
    let run = async |url: &str, sql: String| {
        let pool = PgPool::connect(url).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(sql))
            .execute(&pool)
            .await
            .unwrap();
        pool.close().await;
    };
    let name = unique_name("bench");
    run(&server.url(), format!("CREATE DATABASE {name}")).await;
    let url = with_database(&server.url(), &name);
    run(&url, "CREATE TABLE done (n BIGINT)".to_owned()).await;
    url
}

/// sqlx's default pool, on a new database.
pub async fn new_pool(server: &Server) -> PgPool {
    let options = PgPoolOptions::new().max_connections(POOL_SIZE);
    options.connect(&new_database(server).await).await.unwrap()
}
