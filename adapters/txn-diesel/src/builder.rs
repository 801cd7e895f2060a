//! Settings for a database's connections.

use std::sync::Arc;
use std::time::Duration;

use diesel::QueryResult;
use diesel::connection::{Instrumentation, get_default_instrumentation};

use crate::DbConnection;

type Setup<C> = dyn Fn(&mut C) -> QueryResult<()> + Send + Sync;
type Instrument = dyn Fn() -> Option<Box<dyn Instrumentation>> + Send + Sync;

/// Makes a [`Db`](crate::Db) with other settings than the defaults.
///
/// ```
/// use diesel::connection::SimpleConnection;
///
/// let db = txn_diesel::Db::<diesel::SqliteConnection>::builder()
///     .pool_size(4)
///     .on_connect(|connection| connection.batch_execute("PRAGMA cache_size = -64000"))
///     .open(":memory:")?;
/// # diesel::QueryResult::Ok(())
/// ```
#[must_use]
#[derive_where::derive_where(Clone)]
pub struct Builder<C> {
    pub(crate) pool_size: u32,
    pub(crate) busy_timeout: Duration,
    pub(crate) setups: Vec<Arc<Setup<C>>>,
    pub(crate) instrument: Arc<Instrument>,
}

impl<C> Default for Builder<C> {
    fn default() -> Builder<C> {
        Builder {
            pool_size: 10,
            busy_timeout: txn_sql::sqlite::BUSY_TIMEOUT,
            setups: Vec::new(),
            instrument: Arc::new(get_default_instrumentation),
        }
    }
}

impl<C: DbConnection> Builder<C> {
    /// The most connections that the pool opens; 10 by default.
    pub fn pool_size(mut self, size: u32) -> Builder<C> {
        self.pool_size = size;
        self
    }

    /// How long SQLite waits for another connection's lock before failing with `Conflict`; 5 s by
    /// default.
    pub fn busy_timeout(mut self, limit: Duration) -> Builder<C> {
        self.busy_timeout = limit;
        self
    }

    /// Runs `setup` on each connection that the adapter opens, after the defaults.
    pub fn on_connect(
        mut self,
        setup: impl Fn(&mut C) -> QueryResult<()> + Send + Sync + 'static,
    ) -> Self {
        self.setups.push(Arc::new(setup));
        self
    }

    /// Gives each connection an instrumentation from `make`, in place of Diesel's default one.
    /// One that is set directly on a connection would be replaced by the adapter's own.
    pub fn instrumentation<I: Instrumentation>(
        mut self,
        make: impl Fn() -> I + Send + Sync + 'static,
    ) -> Self {
        self.instrument = Arc::new(move || Some(Box::new(make())));
        self
    }
}

txn_core::__debug!(Builder<C> { pool_size, busy_timeout });
