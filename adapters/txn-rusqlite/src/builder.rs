//! Settings for a database's connections.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::{Connection, Result};
use txn_sql::Monitor;
use txn_sql::sqlite::{self, Place};

use crate::error::describe;
use crate::hooks::{self, Hooked};

type Setup = dyn Fn(&mut Connection) -> Result<()> + Send + Sync;

/// Opens a [`Db`](crate::Db) with other settings than the defaults, which are: write-ahead logging,
/// `synchronous = FULL`, foreign keys enforced, and a wait of up to 5 s for a lock.
///
/// ```
/// use std::time::Duration;
///
/// let db = txn_rusqlite::Db::builder()
///     .busy_timeout(Duration::from_secs(1))
///     .on_connect(|connection| connection.pragma_update(None, "cache_size", -64_000))
///     .open(":memory:")?;
/// # Ok::<(), rusqlite::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    busy_timeout: Duration,
    setups: Vec<Arc<Setup>>,
}

impl Default for Builder {
    fn default() -> Builder {
        Builder {
            busy_timeout: sqlite::BUSY_TIMEOUT,
            setups: Vec::new(),
        }
    }
}

impl Builder {
    /// How long to wait for another connection's lock before failing with `Conflict`.
    pub fn busy_timeout(mut self, limit: Duration) -> Builder {
        self.busy_timeout = limit;
        self
    }

    /// Runs `setup` on each new connection, after the defaults. The adapter then sets the commit,
    /// rollback, busy, progress and authorizer hooks for itself.
    pub fn on_connect(
        mut self,
        setup: impl Fn(&mut Connection) -> Result<()> + Send + Sync + 'static,
    ) -> Builder {
        self.setups.push(Arc::new(setup));
        self
    }

    pub(crate) fn connect(&self, place: &Place, monitor: &Arc<Monitor>) -> Result<Hooked> {
        let mut connection = Connection::open(place.path())?;
        connection.busy_timeout(self.busy_timeout)?;
        let run = |sql: &str| connection.query_row(sql, [], |_| Ok(()));
        sqlite::enable_wal(self.busy_timeout, run, describe)?;
        connection.execute_batch(place.pragmas())?;
        for setup in &self.setups {
            setup(&mut connection)?;
        }
        let mut hooked = Hooked(connection);
        hooks::install(&mut hooked.0, monitor, self.busy_timeout).map(|()| hooked)
    }
}

txn_core::__debug!(Builder { busy_timeout });
