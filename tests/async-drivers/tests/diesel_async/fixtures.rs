//! The adapter as the suite sees it.

#[path = "../../../adapters/tests/adapters/fixtures/server.rs"]
mod server;
#[path = "../../../adapters/tests/adapters/fixtures/setup.rs"]
mod setup;

use diesel::connection::CacheSize;
use diesel::{ConnectionResult, QueryResult};
use diesel_async::pooled_connection::{ManagerConfig, RecyclingMethod};
use diesel_async::{
    AsyncConnection, AsyncMysqlConnection, AsyncPgConnection, SimpleAsyncConnection,
};
use futures_util::{FutureExt, StreamExt};
use tokio::sync::Mutex;
use txn_conformance::{Fixture, Handle, Recoverable, Settings, Sql};
use txn_core::Transaction;
use txn_diesel_async::{Db, DbConnection};
use txn_test_servers::Kind;

pub use self::server::OnServer;
pub use self::setup::Setup;
use crate::support::{PoolKind, Tested};

pub struct Wrapped<C: DbConnection> {
    db: Db<C>,
    url: String,
}

/// A connection that goes through none of the code under test.
pub struct Plain<C>(Mutex<C>);

impl<C: Tested> Plain<C> {
    pub async fn connect(url: &str) -> Plain<C> {
        Plain(Mutex::new(C::establish(&C::url(url)).await.unwrap()))
    }
}

impl<C: Tested> Sql for Plain<C> {
    type Error = diesel::result::Error;

    async fn run(&self, sql: &str) -> QueryResult<()> {
        self.0.lock().await.batch_execute(sql).await
    }

    async fn integers(&self, sql: &str) -> QueryResult<Vec<i64>> {
        C::integers(&mut *self.0.lock().await, sql).await
    }
}

impl<C: Tested> Sql for Wrapped<C> {
    type Error = diesel::result::Error;

    async fn run(&self, sql: &str) -> QueryResult<()> {
        self.db.connection().await?.batch_execute(sql).await
    }

    async fn integers(&self, sql: &str) -> QueryResult<Vec<i64>> {
        C::integers(&mut self.for_queries().connection().await?, sql).await
    }
}

impl<C: Tested> Handle for Wrapped<C> {
    type Marker = txn_diesel_async::DriverError;

    fn unsandboxed(&self) -> Option<Self> {
        Some(Wrapped {
            db: self.db.unsandboxed(),
            url: self.url.clone(),
        })
    }

    fn strict(&self) -> Self {
        let (db, url) = (self.db.strict(), self.url.clone());
        Wrapped { db, url }
    }

    fn recoverable(&self) -> &dyn Recoverable {
        &self.db
    }

    fn set_default(&self) {
        self.db.set_default();
    }

    async fn with_default(&self, body: impl Future<Output = ()> + Send) {
        self.db.with_default_async(body).await;
    }

    fn current() -> QueryResult<Self> {
        let url = String::new();
        Db::current().map(|db| Wrapped { db, url })
    }

    async fn holding_a_guard(
        &self,
        sql: &str,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> QueryResult<()> {
        let mut guard = self.db.raw_connection().await?;
        guard.batch_execute(sql).await?;
        meanwhile.await;
        Ok(())
    }

    async fn holding_a_stream(
        &self,
        sql: &str,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> QueryResult<()> {
        let mut guard = self.for_queries().connection().await?;
        let mut rows = C::stream(&mut guard, sql).await?;
        for _ in 0..1000 {
            rows.next().await.unwrap()?;
        }
        meanwhile.await;
        Ok(())
    }
}

impl<C: Tested> Wrapped<C> {
    /// The pooler may change the session between the driver's prepare and its execute.
    fn for_queries(&self) -> Db<C> {
        match Setup::PgBouncer.is_current() && Transaction::current().is_none() {
            true => self.db.on_begin(|_| async { Ok(()) }),
            false => self.db.clone(),
        }
    }

    fn on(pool: txn_diesel_async::Pool<C>, url: String) -> Wrapped<C> {
        let db = Setup::adapt(Db::new(pool, &url), Db::without_xa);
        Wrapped { db, url }
    }
}

/// One set-up doubles as the suite's run on bb8.
fn pool_kind() -> PoolKind {
    match Setup::Restricted.is_current() {
        true => PoolKind::Bb8,
        false => PoolKind::Deadpool,
    }
}

/// For a PgBouncer that does not follow prepared statements, which the driver sends as it connects.
async fn connect_in_a_transaction(url: &str) -> ConnectionResult<AsyncPgConnection> {
    let bad =
        |error: tokio_postgres::Error| diesel::ConnectionError::BadConnection(error.to_string());
    let connected = tokio_postgres::connect(url, tokio_postgres::NoTls).await;
    let (client, mut socket) = connected.map_err(bad)?;
    tokio::select! {
        begun = client.batch_execute("BEGIN") => begun.map_err(bad)?,
        closed = &mut socket => closed.map_err(bad)?,
    }
    let mut connection = AsyncPgConnection::try_from_client_and_connection(client, socket).await?;
    connection.set_prepared_statement_cache_size(CacheSize::Disabled);
    // Some cases cut the connection at the first `COMMIT`.
    let committed = connection.batch_execute("END").await;
    committed.map_err(diesel::ConnectionError::CouldntSetupConfiguration)?;
    Ok(connection)
}

fn postgres_config() -> ManagerConfig<AsyncPgConnection> {
    let mut config = ManagerConfig::default();
    if Setup::PgBouncer.is_current() {
        config.recycling_method = RecyclingMethod::Fast;
        config.custom_setup = Box::new(|url| connect_in_a_transaction(url).boxed());
    }
    config
}

macro_rules! fixture {
    ($name:ident, $connection:ty, $config:expr) => {
        pub struct $name(OnServer);

        impl Fixture for $name {
            type Handle = Wrapped<$connection>;
            type Outsider = Plain<$connection>;

            async fn create() -> Self {
                Self(OnServer::create(Kind::$name).await)
            }

            async fn open(&self, settings: Settings) -> Self::Handle {
                let url = <$connection>::url(&self.0.url(settings.cut));
                let (kind, size) = (pool_kind(), settings.pool_size);
                Wrapped::on(<$connection>::pool(kind, &url, size, $config), url)
            }

            fn wrap_again(&self, handle: &Self::Handle) -> Self::Handle {
                Wrapped::on(handle.db.pool().clone(), handle.url.clone())
            }

            async fn outsider(&self) -> Self::Outsider {
                Plain::connect(self.0.direct_url()).await
            }

            async fn destroy(&self) {
                self.0.destroy().await;
            }
        }
    };
}

fixture!(Postgres, AsyncPgConnection, postgres_config());
fixture!(MySql, AsyncMysqlConnection, ManagerConfig::default());
