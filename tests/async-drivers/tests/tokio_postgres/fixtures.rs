//! The adapter as the conformance suite sees it.

#[path = "../../../adapters/tests/adapters/fixtures/server.rs"]
mod server;
#[allow(dead_code, reason = "some of it is for MySQL")]
#[path = "../../../adapters/tests/adapters/fixtures/setup.rs"]
mod setup;

use futures_util::StreamExt;
use tokio_postgres::Client;
use txn_conformance::{Fixture, Handle, Recoverable, Settings, Sql};
use txn_test_servers::Kind;
use txn_tokio_postgres::{Db, Result};

pub use self::server::OnServer;
pub use self::setup::Setup;
use crate::lab::{connect, pool};

pub struct TokioPostgres(OnServer);

impl Fixture for TokioPostgres {
    type Handle = Adapter;
    type Outsider = Outsider;

    async fn create() -> TokioPostgres {
        TokioPostgres(OnServer::create(Kind::Postgres).await)
    }

    async fn open(&self, settings: Settings) -> Adapter {
        let db = Db::new(pool(&self.0.url(settings.cut), settings.pool_size as usize));
        match Setup::PgBouncer.is_current() {
            true => Adapter(db.without_prepared_statements()),
            false => Adapter(db),
        }
    }

    fn wrap_again(&self, handle: &Adapter) -> Adapter {
        Adapter(Db::new(handle.0.pool().clone()))
    }

    async fn outsider(&self) -> Outsider {
        Outsider(connect(self.0.direct_url()).await)
    }

    async fn destroy(&self) {
        self.0.destroy().await;
    }
}

pub struct Adapter(Db);

impl Sql for Adapter {
    type Error = txn_tokio_postgres::Error;

    async fn run(&self, sql: &str) -> Result<()> {
        self.0.batch_execute(sql).await
    }

    async fn integers(&self, sql: &str) -> Result<Vec<i64>> {
        let rows = self.0.query(sql, &[]).await?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}

impl Handle for Adapter {
    type Marker = txn_core::Error;

    fn unsandboxed(&self) -> Option<Self> {
        Some(Adapter(self.0.unsandboxed()))
    }

    fn strict(&self) -> Adapter {
        Adapter(self.0.strict())
    }

    fn recoverable(&self) -> &dyn Recoverable {
        &self.0
    }

    fn set_default(&self) {
        self.0.set_default();
    }

    async fn with_default(&self, body: impl Future<Output = ()> + Send) {
        self.0.with_default_async(body).await;
    }

    fn current() -> Result<Adapter> {
        Db::current().map(Adapter)
    }

    async fn holding_a_guard(
        &self,
        sql: &str,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        let guard = self.0.connection().await?;
        guard.batch_execute(sql).await?;
        meanwhile.await;
        Ok(())
    }

    async fn holding_a_stream(
        &self,
        sql: &str,
        meanwhile: impl Future<Output = ()> + Send,
    ) -> Result<()> {
        let mut rows = std::pin::pin!(self.0.query_raw(sql, [0_i64; 0]).await?);
        for _ in 0..1000 {
            rows.next().await.unwrap()?;
        }
        meanwhile.await;
        Ok(())
    }
}

pub struct Outsider(Client);

impl Sql for Outsider {
    // The driver's own does not print the server's message.
    type Error = txn_tokio_postgres::Error;

    async fn run(&self, sql: &str) -> Result<()> {
        Ok(self.0.batch_execute(sql).await?)
    }

    async fn integers(&self, sql: &str) -> Result<Vec<i64>> {
        let rows = self.0.query(sql, &[]).await?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }
}
