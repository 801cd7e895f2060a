//! An sqlx pool as a [`Driver`].

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use sqlx::pool::PoolConnection;
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, Error, Executor, Pool, Result, Row, SqlSafeStr,
};
use sqlx_core::transaction::TransactionManager;
use txn_core::adapter;
use txn_sql::{About, Dialect, Driver, Monitor, Query, SqlError};

use crate::owned::Owned;
use crate::sessions::Sessions;
use crate::shelf::Shelf;
use crate::{Backend, error};

const USUAL_CONNECT_TIME: Duration = Duration::from_millis(150);
const CONNECT_LIMIT: Duration = Duration::from_secs(10);

pub(crate) struct Sqlx<DB: Backend> {
    pub pool: Pool<DB>,
    /// Only for a pool that the handle has built.
    shelf: Option<Arc<Shelf<Link<DB>>>>,
    sessions: Sessions<DB>,
    names_statements: OnceLock<bool>,
}

impl<DB: Backend> Sqlx<DB> {
    pub fn new(pool: Pool<DB>, has_shelf: bool) -> Sqlx<DB> {
        Sqlx {
            pool,
            shelf: has_shelf.then(Arc::default),
            sessions: Sessions::default(),
            names_statements: OnceLock::new(),
        }
    }

    async fn link(&self, connection: PoolConnection<DB>) -> Result<Link<DB>> {
        let mut link = Link::new(connection);
        link.monitor = DB::install_monitor(&mut link.connection).await?;
        let pool_size = self.pool.options().get_max_connections();
        link.is_mid_exchange = true;
        let known = self
            .sessions
            .greet(&mut *link.connection, pool_size)
            .await?;
        link.monitor = link.monitor.take().or(known);
        link.is_mid_exchange = false;
        Ok(link)
    }
}

/// A connection, and what is known of it while it is out of its pool.
pub(crate) struct Link<DB: Backend> {
    pub connection: PoolConnection<DB>,
    since: Instant,
    monitor: Option<Arc<Monitor>>,
    is_mid_exchange: bool,
}

impl<DB: Backend> Drop for Link<DB> {
    fn drop(&mut self) {
        if self.is_mid_exchange {
            self.connection.close_on_drop();
        }
    }
}

impl<DB: Backend> Link<DB> {
    fn new(connection: PoolConnection<DB>) -> Link<DB> {
        Link {
            connection,
            since: Instant::now(),
            monitor: None,
            is_mid_exchange: false,
        }
    }

    pub fn executor(&mut self) -> impl Executor<'_, Database = DB> {
        DB::executor(&mut self.connection)
    }
}

impl<DB: Backend> Driver for Sqlx<DB> {
    type Connection = Link<DB>;
    type Error = Error;

    fn about(&self) -> About {
        DB::about(&self.pool.connect_options())
    }

    fn capacity(&self) -> usize {
        match self.pool.is_closed() {
            true => 0,
            false => self.pool.options().get_max_connections() as usize,
        }
    }

    fn on_file(&self, path: &Path) -> Option<Result<Sqlx<DB>>> {
        let options = DB::on_file(&self.pool.connect_options(), path)?;
        let pool = self.pool.options().clone().connect_lazy_with(options);
        Some(Ok(Sqlx::new(pool, false)))
    }

    async fn acquire(&self, _deadline: Option<Instant>) -> Result<Link<DB>> {
        let shelf = self.shelf.as_ref().filter(|_| !self.pool.is_closed());
        let _waiting = match shelf.map(|shelf| shelf.take()) {
            Some(Ok(connection)) => return Ok(connection),
            waiting => waiting,
        };
        let mut tries_left = self.pool.size();
        loop {
            // Boxed, because it holds the whole of connecting.
            let connection = Box::pin(self.pool.acquire()).await?;
            match Box::pin(self.link(connection)).await {
                // It died in a pool that does not test its connections.
                Err(Error::Io(_)) if tries_left > 0 => tries_left -= 1,
                result => return result,
            }
        }
    }

    /// Only a pool can run `after_connect`, so this makes one for a single connection.
    async fn connect_aside(&self) -> Result<Link<DB>> {
        let options = self.pool.connect_options();
        let pool = (self.pool.options().clone())
            .min_connections(0)
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None)
            .acquire_timeout(CONNECT_LIMIT)
            .connect_lazy_with((*options).clone());
        // A pool keeps a refusal to itself, and tries again.
        let refusal = async {
            adapter::sleep(USUAL_CONNECT_TIME).await;
            options.connect().await?.close().await?;
            std::future::pending::<Result<_>>().await
        };
        let mut connection = match select(Box::pin(pool.acquire()), Box::pin(refusal)).await {
            Either::Left((acquired, _)) => acquired?,
            Either::Right((refused, _)) => refused?,
        };
        connection.close_on_drop();
        if let Some(set_up) = DB::SET_UP {
            DB::executor(&mut connection).execute(set_up).await?;
        }
        Ok(Link::new(connection))
    }

    fn release(&self, connection: Link<DB>) {
        if let Some(shelf) = &self.shelf {
            let since = connection.since;
            shelf.put(connection, since);
        }
    }

    fn discard(mut connection: Link<DB>) {
        connection.connection.close_on_drop();
    }

    async fn run(connection: &mut Link<DB>, sql: &str) -> Result<Vec<txn_sql::Row>> {
        // txn-sql builds this text from constants, numbers and names that it has checked.
        let rows = connection.executor().fetch_all(AssertSqlSafe(sql)).await?;
        texts::<DB>(&rows, DB::text)
    }

    async fn query(
        &self,
        link: &mut Link<DB>,
        query: &Query,
        _: impl FnOnce(),
    ) -> Result<Vec<txn_sql::Row>> {
        if let (Some(sql), None) = (DB::KEEPS_STATEMENTS, self.names_statements.get()) {
            let keeps = !Self::run(link, sql).await?.is_empty();
            self.names_statements.get_or_init(|| keeps);
        }
        let statement = Owned::<DB> {
            sql: AssertSqlSafe(&*query.sql).into_sql_str(),
            arguments: DB::arguments(&query.values).map(Some),
            persistent: self.names_statements.get() != Some(&false),
        };
        if query.gives_rows {
            return texts::<DB>(&link.executor().fetch_all(statement).await?, DB::bound_text);
        }
        let result = link.executor().execute(statement).await?;
        Ok(vec![vec![DB::rows_affected(&result).to_string()]])
    }

    fn describe(error: &Error) -> SqlError {
        error::describe::<DB>(error)
    }

    fn wrap(error: txn_core::Error) -> Error {
        error::wrap(error)
    }

    fn advise(error: Error, kind: txn_core::ErrorKind, advice: &'static str) -> Error {
        error::advise(error, txn_core::Error::new(kind, advice))
    }

    fn monitor(connection: &Link<DB>) -> Option<&Arc<Monitor>> {
        connection.monitor.as_ref()
    }

    /// sqlx counts a transaction if one is open after its "begin" statement, whatever that was.
    async fn set_in_transaction(link: &mut Link<DB>, is_in_one: bool) -> Result<()> {
        let is_postgres = DB::DIALECT == Dialect::Postgres;
        if is_in_one {
            // Unlike a query, this does not make PostgreSQL take its snapshot.
            let harmless = match is_postgres {
                true => "SHOW transaction_isolation".into_sql_str(),
                false => "SELECT 1".into_sql_str(),
            };
            return DB::TransactionManager::begin(&mut link.connection, Some(harmless)).await;
        }
        // Only its own rollback resets sqlx's count, and PostgreSQL warns of one that ends nothing.
        if is_postgres {
            link.executor().execute("BEGIN").await?;
        }
        while DB::TransactionManager::get_transaction_depth(&link.connection) > 0 {
            DB::TransactionManager::rollback(&mut link.connection).await?;
        }
        Ok(())
    }
}

fn texts<DB: Backend>(
    rows: &[DB::Row],
    text: fn(&DB::Row, usize) -> Result<Option<String>>,
) -> Result<Vec<txn_sql::Row>> {
    let text = |row, at| text(row, at).map(Option::unwrap_or_default);
    let texts = |row| (0..Row::len(row)).map(|at| text(row, at)).collect();
    rows.iter().map(texts).collect()
}
