//! The code of `docs/porting.md`, before and after, under load.

use std::sync::Mutex;
use std::time::Duration;

use axum::response::IntoResponse;
use futures::future::try_join_all;
use sqlx::postgres::PgPoolOptions;
use sqlx::{AssertSqlSafe, PgPool, query, query_scalar, raw_sql};
use tokio::sync::Barrier;
use txn_core::{Error, ErrorKind, Scope};
use txn_test_servers::{Kind, Proxy, shared_url, unique_name, with_database};

mod before {
    include!(concat!(env!("OUT_DIR"), "/porting_1.rs"));
}

mod after {
    include!(concat!(env!("OUT_DIR"), "/porting_5.rs"));
}

const USERS: usize = 60;
const SCHEMA: &str =
    "CREATE TABLE subscriber (email TEXT UNIQUE DEFERRABLE INITIALLY DEFERRED, hash TEXT);
    CREATE TABLE issue (id BIGSERIAL, text TEXT); CREATE TABLE task (issue BIGINT, email TEXT);
    CREATE TABLE session (email TEXT); INSERT INTO subscriber VALUES ('ada', 'secret')";

struct World {
    /// The application's.
    pool: PgPool,
    proxy: Proxy,
    outsider: PgPool,
}

impl World {
    async fn new(pool_size: u32) -> World {
        let (server, name) = (shared_url(Kind::Postgres), unique_name("guide"));
        let create = raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")));
        create
            .execute(&PgPool::connect(&server).await.unwrap())
            .await
            .unwrap();
        let url = with_database(&server, &name);
        let (proxy, outsider) = (Proxy::start(&url), PgPool::connect(&url).await.unwrap());
        raw_sql(SCHEMA).execute(&outsider).await.unwrap();
        let pool = PgPoolOptions::new()
            .max_connections(pool_size)
            .connect_lazy(&proxy.url())
            .unwrap();
        World {
            pool,
            proxy,
            outsider,
        }
    }

    async fn count(&self, sql: &'static str) -> i64 {
        query_scalar(sql).fetch_one(&self.outsider).await.unwrap()
    }

    /// How many statements the server was sent: each `Bind` of a prepared one, and each `BEGIN` and `COMMIT`.
    fn statements(&self) -> usize {
        let sent = self.proxy.sent();
        ["\0sqlx_s_", "BEGIN", "COMMIT\0"]
            .iter()
            .map(|it| sent.matches(it).count())
            .sum()
    }
}

/// Has all users log in at once, and then publish. Gives the transactions that were open once all
/// were checking their passwords and the whole pool was idle, and the statements that each step sent.
macro_rules! under_load {
    ($code:ident, $wrap:expr) => {{
        let world = World::new(10).await;
        let (db, all_there, held) = ($wrap(world.pool.clone()), Barrier::new(USERS), Mutex::new(None));
        let verify = async |hash: String| {
            if all_there.wait().await.is_leader() {
                // A connection goes back to its pool in the background.
                while world.pool.num_idle() < world.pool.size() as usize {
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                let open = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state ~ 'in transaction'";
                let open = world.count(open).await;
                *held.lock().unwrap() = Some(open);
            }
            all_there.wait().await;
            hash == "secret"
        };
        let logins = try_join_all((0..USERS).map(|_| $code::log_in(&db, "ada", &verify)));
        let logins = tokio::time::timeout(Duration::from_secs(60), logins).await;
        assert_eq!(logins.expect("a login held its connection").unwrap(), [true; USERS]);
        let for_logins = world.statements();
        try_join_all((0..USERS).map(|_| $code::publish(&db, "news"))).await.unwrap();
        assert_eq!(world.count("SELECT count(*) FROM task").await, USERS as i64);
        (held.into_inner().unwrap(), [for_logins, world.statements() - for_logins])
    }};
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn the_port_holds_no_more_connections_and_sends_no_more_statements() {
    let before = under_load!(before, std::convert::identity);
    assert_eq!(before, (Some(0), [USERS, 4 * USERS]));
    assert_eq!(under_load!(after, after::wrap), before);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn strict_catches_a_forgotten_attribute_and_lenient_joins() {
    let world = World::new(1).await;
    let db = after::wrap(world.pool.clone());
    let write = || query("INSERT INTO subscriber VALUES ('bob', 'new')");
    let forgotten = write().execute(&db).await.unwrap_err();
    assert_eq!(
        Error::find(&forgotten).map(Error::kind),
        Some(ErrorKind::NoTransaction)
    );
    let undone = Scope::default().run_async(async {
        write().execute(&db).await?;
        txn_core::set_abort();
        after::log_in(&db, "bob", async |hash| hash == "new").await
    });
    assert!(undone.await.unwrap());
    assert_eq!(world.count("SELECT count(*) FROM subscriber").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run scripts/test"]
async fn a_failed_commit_tells_the_client_nothing_and_a_crate_with_a_pool_stalls_nobody() {
    let world = World::new(4).await;
    let db = after::wrap(world.pool.clone());
    let sessions = PgPoolOptions::new()
        .max_connections(1)
        .connect_lazy(&world.proxy.url())
        .unwrap();
    let subscribe = |email: String| after::subscribe(&db, sessions.clone(), email);
    try_join_all((0..USERS).map(|it| subscribe(it.to_string())))
        .await
        .unwrap();

    let error = subscribe("ada".into()).await.unwrap_err();
    assert!(
        matches!(&error, after::AppError::Transaction(it) if format!("{it:#}").contains("subscriber_email_key")),
        "{error:?}"
    );
    let body = axum::body::to_bytes(error.into_response().into_body(), 1000).await;
    assert_eq!(body.unwrap(), "internal error");
    assert_eq!(
        world.count("SELECT count(*) FROM session").await,
        USERS as i64
    );
}
