//! An r2d2 pool of Diesel connections as a [`Driver`].

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use diesel::QueryResult;
use diesel::connection::{
    AnsiTransactionManager, TransactionDepthChange, TransactionManager, TransactionManagerStatus,
};
use diesel::result::Error;
use either::Either;
use txn_sql::{About, Dialect, Driver, Monitor, Query, Row, SqlError};

use crate::source::{self, Pooled, Source};
use crate::watcher::Watcher;
use crate::{DbConnection, backend, error};

/// In the adapter's own pools, a connection that was last taken this long ago is tested first.
const STALE_AFTER: Duration = Duration::from_secs(30);

struct LastTaken(Instant);

pub(crate) struct Diesel<C: DbConnection>(pub Arc<Source<C>>);

pub(crate) struct Link<C: DbConnection> {
    /// A connection of the pool's, or one outside it.
    pub raw: Either<Pooled<C>, Box<C>>,
    pub monitor: Arc<Monitor>,
}

impl<C: DbConnection> Link<C> {
    /// How many transactions and savepoints Diesel believes to be open.
    pub fn depth(&mut self) -> u32 {
        let depth = status(&mut *self.raw).transaction_depth();
        depth.ok().flatten().map_or(0, u32::from)
    }

    /// Has Diesel count one open transaction or none, and forget its failures, with no SQL.
    pub fn set_in_transaction(&mut self, is_in_one: bool) {
        *status(&mut *self.raw) = status_of(is_in_one);
    }
}

/// What Diesel notes of a connection that is in one transaction, or in none.
pub fn status_of(is_in_transaction: bool) -> TransactionManagerStatus {
    let mut status = TransactionManagerStatus::default();
    if let (Ok(state), true) = (status.transaction_state(), is_in_transaction) {
        // It fails only past `u32::MAX`.
        let _ = state.change_transaction_depth(TransactionDepthChange::IncreaseDepth);
    }
    status
}

fn status<C: DbConnection>(connection: &mut C) -> &mut TransactionManagerStatus {
    AnsiTransactionManager::transaction_manager_status_mut(connection)
}

impl<C: DbConnection> Diesel<C> {
    /// Gives the connection's monitor, which is made at its first use and stays on it.
    fn watch(&self, connection: &mut C) -> QueryResult<Arc<Monitor>> {
        if let Some(watcher) = Watcher::of(connection) {
            return Ok(Arc::clone(&watcher.monitor));
        }
        let (settings, monitor) = (&self.0.recipe.settings, Arc::new(Monitor::of_statements()));
        connection.attach(&monitor, settings.busy_timeout)?;
        connection.set_instrumentation(Watcher {
            monitor: Arc::clone(&monitor),
            next: (settings.instrument)(),
            describe: backend::describe::<C>,
        });
        Ok(monitor)
    }

    fn is_stale(&self, connection: &mut Pooled<C>) -> bool {
        let last = Pooled::extensions_mut(connection).insert(LastTaken(Instant::now()));
        self.0.is_own && last.is_some_and(|last| last.0.elapsed() > STALE_AFTER)
    }
}

impl<C: DbConnection> Driver for Diesel<C> {
    type Connection = Link<C>;
    type Error = Error;

    const BLOCKING: bool = true;
    const SCRIPTS_GIVE_ROWS: bool = false;

    fn about(&self) -> About {
        let target = &self.0.recipe.target;
        let mut about = About::new(C::DIALECT, self.0.location.clone(), target.name.clone());
        about.writers_block_readers =
            C::DIALECT == Dialect::Sqlite && target.url.contains("cache=shared");
        about.is_temporary = target.is_temporary();
        about
    }

    fn capacity(&self) -> usize {
        self.0.pool.max_size() as usize
    }

    fn on_file(&self, path: &Path) -> Option<QueryResult<Diesel<C>>> {
        let settings = (self.0.recipe.settings.clone()).pool_size(self.0.pool.max_size());
        let source = Source::open(settings, path.to_str()?, false);
        Some(source.map(|source| Diesel(Arc::new(source))))
    }

    async fn acquire(&self, deadline: Option<Instant>) -> QueryResult<Link<C>> {
        let mut tries_left = self.0.pool.max_size();
        loop {
            let mut connection = source::take(&self.0.pool, deadline)?;
            if !matches!(status(&mut *connection).transaction_depth(), Ok(None)) {
                return Err(error::already_in_transaction());
            }
            let tested = match self.is_stale(&mut connection) {
                true => connection.ping(),
                false => Ok(()),
            };
            match tested.and_then(|()| self.watch(&mut connection)) {
                Ok(monitor) => {
                    let raw = Either::Left(connection);
                    return Ok(Link { raw, monitor });
                }
                Err(error) => {
                    status(&mut *connection).set_in_error();
                    tries_left = tries_left.checked_sub(1).ok_or(error)?;
                }
            }
        }
    }

    async fn connect_aside(&self) -> QueryResult<Link<C>> {
        let mut connection = self.0.recipe.connect()?;
        Ok(Link {
            monitor: self.watch(&mut connection)?,
            raw: Either::Right(Box::new(connection)),
        })
    }

    /// r2d2 closes a connection whose transaction manager is broken.
    fn discard(mut connection: Link<C>) {
        status(&mut *connection.raw).set_in_error();
    }

    async fn run(connection: &mut Link<C>, sql: &str) -> QueryResult<Vec<Row>> {
        match C::DIALECT.is_query(sql) {
            true => connection.raw.rows(sql),
            false => connection.raw.batch_execute(sql).map(|()| Vec::new()),
        }
    }

    async fn query(
        &self,
        link: &mut Link<C>,
        query: &Query,
        _: impl FnOnce(),
    ) -> QueryResult<Vec<Row>> {
        link.raw.query(query)
    }

    fn describe(error: &Error) -> SqlError {
        backend::describe::<C>(error)
    }

    fn wrap(error: txn_core::Error) -> Error {
        error::wrap(error)
    }

    fn monitor(connection: &Link<C>) -> Option<&Arc<Monitor>> {
        Some(&connection.monitor)
    }

    async fn set_in_transaction(connection: &mut Link<C>, is_in_one: bool) -> QueryResult<()> {
        connection.set_in_transaction(is_in_one);
        Ok(())
    }
}
