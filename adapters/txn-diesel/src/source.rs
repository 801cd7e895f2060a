//! Where a database's connections come from: its pool, and its URL for those outside the pool.

use std::sync::Arc;
use std::time::Instant;

use diesel::QueryResult;
use diesel::r2d2::{self, ConnectionManager, CustomizeConnection, PooledConnection};
use txn_core::ErrorKind;

use crate::backend::Target;
use crate::{Builder, DbConnection, error};

/// The pool behind a [`Db`](crate::Db).
pub type Pool<C> = r2d2::Pool<ConnectionManager<C>>;

pub(crate) type Pooled<C> = PooledConnection<ConnectionManager<C>>;

pub(crate) struct Source<C: DbConnection> {
    pub pool: Pool<C>,
    // After the pool, so that a temporary file is closed before it is removed.
    pub recipe: Arc<Recipe<C>>,
    pub location: String,
    /// Whether the adapter made the pool.
    pub is_own: bool,
    /// Whether it came from `Db::open`, and so serves whoever opens the same database that way.
    pub is_default: bool,
}

/// How to open one more connection.
pub(crate) struct Recipe<C> {
    pub target: Target,
    pub settings: Builder<C>,
}

impl<C: DbConnection> Source<C> {
    /// `sets_journal` lets it change how an SQLite file is journalled, which outlasts the process.
    pub fn open(settings: Builder<C>, url: &str, sets_journal: bool) -> QueryResult<Source<C>> {
        if settings.pool_size == 0 {
            return Err(error::misuse(
                "a pool of no connections cannot work; give `pool_size` at least 1",
            ));
        }
        let target = C::target(url)?;
        let recipe = Arc::new(Recipe { target, settings });
        let mut first = recipe.establish()?;
        if sets_journal {
            first.set_up_database(recipe.settings.busy_timeout)?;
        }
        recipe.set_up(&mut first)?;
        let pool = Pool::builder()
            .max_size(recipe.settings.pool_size)
            .min_idle(Some(0))
            // `BEGIN` is the test, at no extra round trip.
            .test_on_check_out(false)
            .connection_customizer(Box::new(Customizer(Arc::clone(&recipe))))
            .build_unchecked(ConnectionManager::new(&recipe.target.url));
        Ok(Source {
            pool,
            location: first.location(&recipe.target)?,
            recipe,
            is_own: true,
            is_default: false,
        })
    }

    pub fn wrap(settings: Builder<C>, pool: Pool<C>, url: &str) -> QueryResult<Source<C>> {
        let target = C::target(url)?;
        if target.is_temporary() {
            return Err(error::misuse(
                "the connections of a pool on `:memory:` cannot share a database; use `Db::open`",
            ));
        }
        let recipe = Arc::new(Recipe { target, settings });
        let mut aside = recipe.connect()?;
        // On another server, cancelling would stop strangers and recovery would find no decisions.
        if aside.rows(C::IDENTITY)? != take(&pool, None)?.rows(C::IDENTITY)? {
            return Err(error::misuse(
                "the URL leads to another database than the pool does; give the pool's own URL",
            ));
        }
        Ok(Source {
            pool,
            location: aside.location(&recipe.target)?,
            recipe,
            is_own: false,
            is_default: false,
        })
    }
}

/// Waits for a connection until `deadline`, or for as long as the pool allows.
pub(crate) fn take<C: DbConnection>(
    pool: &Pool<C>,
    deadline: Option<Instant>,
) -> QueryResult<Pooled<C>> {
    let left = deadline.map(|at| at.saturating_duration_since(Instant::now()));
    let (limit, kind) = match left.filter(|&left| left < pool.connection_timeout()) {
        Some(left) => (left, ErrorKind::TimedOut),
        None => (pool.connection_timeout(), ErrorKind::Resource),
    };
    let message = "the pool gave no connection in time; check that the database is up, or make \
                   the pool larger";
    (pool.get_timeout(limit)).map_err(|cause| error::failed(kind, message, cause))
}

impl<C: DbConnection> Recipe<C> {
    pub fn connect(&self) -> QueryResult<C> {
        let mut connection = self.establish()?;
        self.set_up(&mut connection).map(|()| connection)
    }

    fn establish(&self) -> QueryResult<C> {
        let message = "could not connect; check the URL, and that the database is up";
        C::establish(&self.target.url)
            .map_err(|cause| error::failed(ErrorKind::Resource, message, cause))
    }

    fn set_up(&self, connection: &mut C) -> QueryResult<()> {
        connection.set_defaults(&self.target, self.settings.busy_timeout)?;
        (self.settings.setups.iter()).try_for_each(|setup| setup(connection))
    }
}

struct Customizer<C>(Arc<Recipe<C>>);

impl<C: DbConnection> CustomizeConnection<C, r2d2::Error> for Customizer<C> {
    fn on_acquire(&self, connection: &mut C) -> Result<(), r2d2::Error> {
        self.0.set_up(connection).map_err(r2d2::Error::QueryError)
    }
}

txn_core::__debug!(Customizer<C>);
