//! The ways in which an application can reach a database.

use std::fmt;
use std::sync::LazyLock;

use futures::FutureExt;
use tokio::runtime::Runtime;
use txn_core::{Scope, keep_connections, keep_connections_async};
use txn_test_servers::Pooler;

use super::Outcome;

pub(super) static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    MariaDb,
    Sqlite,
}

impl Engine {
    pub const SERVERS: &[Engine] = &[Engine::Postgres, Engine::MariaDb];

    /// A statement that takes this long on a server.
    pub fn sleep(self, seconds: f64) -> String {
        match self {
            Engine::Postgres => format!("SELECT pg_sleep({seconds})"),
            _ => format!("SELECT SLEEP({seconds})"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Adapter {
    /// On a pool that the application made.
    Sqlx,
    /// On a pool that txn made.
    SqlxBuilt,
    Diesel,
    DieselAsync,
    TokioPostgres,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Via {
    pub adapter: Adapter,
    pub engine: Engine,
}

impl Via {
    /// sqlx and Diesel.
    pub fn drivers(engines: &[Engine]) -> Vec<Via> {
        Via::these(&[Adapter::Sqlx, Adapter::Diesel], engines)
    }

    /// Both drivers, and both kinds of sqlx pool.
    pub fn pools(engines: &[Engine]) -> Vec<Via> {
        Via::these(
            &[Adapter::Sqlx, Adapter::SqlxBuilt, Adapter::Diesel],
            engines,
        )
    }

    /// Every driver that serves them.
    pub fn all(engines: &[Engine]) -> Vec<Via> {
        use Adapter::*;
        Via::these(
            &[Sqlx, SqlxBuilt, Diesel, DieselAsync, TokioPostgres],
            engines,
        )
    }

    /// Every combination that this build has.
    pub fn these(adapters: &[Adapter], engines: &[Engine]) -> Vec<Via> {
        let on = |&engine| adapters.iter().map(move |&adapter| Via { adapter, engine });
        let is_built = |via: &Via| match via.adapter {
            Adapter::Sqlx | Adapter::SqlxBuilt => true,
            Adapter::Diesel => cfg!(feature = "diesel-servers") || via.engine == Engine::Sqlite,
            Adapter::DieselAsync => via.engine != Engine::Sqlite,
            Adapter::TokioPostgres => via.engine == Engine::Postgres,
        };
        engines.iter().flat_map(on).filter(is_built).collect()
    }

    pub fn on(self, engine: Engine) -> Via {
        Via { engine, ..self }
    }

    pub fn is_blocking(self) -> bool {
        self.adapter == Adapter::Diesel
    }

    pub fn through(self, pooler: &Pooler) -> String {
        match self.adapter {
            Adapter::Sqlx | Adapter::SqlxBuilt => pooler.sqlx_url(),
            _ => pooler.url(),
        }
    }

    /// Diesel runs with no async runtime, as it does in a sync program.
    pub fn block_on<T>(self, work: impl Future<Output = T>) -> T {
        match self.is_blocking() {
            true => futures::executor::block_on(work),
            false => RUNTIME.block_on(work),
        }
    }

    /// Runs `body` in the sync or the async form of `scope`, as the driver calls for.
    pub async fn scope<T>(
        self,
        scope: Scope,
        body: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        match self.is_blocking() {
            true => scope.run(|| at_once(body)),
            false => scope.run_async(Box::pin(body)).await,
        }
    }

    pub async fn transaction<T>(self, body: impl Future<Output = Outcome<T>>) -> Outcome<T> {
        self.scope(Scope::default(), body).await
    }

    /// As under `#[db_connection]`.
    pub async fn keeping_connections<T>(self, body: impl Future<Output = T>) -> T {
        match self.is_blocking() {
            true => keep_connections(|| at_once(body)),
            false => keep_connections_async(body).await,
        }
    }
}

fn at_once<T>(body: impl Future<Output = T>) -> T {
    body.now_or_never().expect("a blocking body never yields")
}

impl fmt::Debug for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} on {:?}", self.adapter, self.engine)
    }
}
