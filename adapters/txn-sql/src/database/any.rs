//! A database whatever its driver, for libraries that bring their own SQL.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::TryFutureExt;
use txn_core::adapter::unobserved;
use txn_core::participant::{BoxFuture, Resource};
use txn_core::testing::Sandbox;
use txn_core::{Error, ErrorKind, Isolation, Scope, Transaction};

use super::Database;
use crate::dialect::{Dialect, Effect, Query, Row};
use crate::driver::{Driver, Monitor, Outcome, Sight};
use crate::pool::{KnownPlace, Spare};
use crate::slot::Lease;
use crate::support::{boxed, error};

/// A larger write waits for its answer, so that those in line take little memory.
const LARGEST_DEFERRED: usize = 64 << 10;

/// An adapter's handle. Libraries that work on every adapter, such as the outbox, take one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a txn database handle",
    note = "pass a reference to an adapter's `Db`, such as `txn_sqlx::Db::new(pool)`"
)]
pub trait Handle {
    /// The same database, with the same settings.
    fn any_database(&self) -> AnyDatabase;
}

impl<D: Driver> Handle for Database<D> {
    fn any_database(&self) -> AnyDatabase {
        Arc::new(self.clone())
    }
}

impl Handle for AnyDatabase {
    fn any_database(&self) -> AnyDatabase {
        self.clone()
    }
}

/// A [`Database`] without its driver's type.
pub type AnyDatabase = Arc<dyn Untyped>;

type Rows = Result<Vec<Row>, Error>;

/// What a library can do with any database. It gives rows as text, with null as the empty string.
/// Select only text, and integers of 32 or 64 bits.
pub trait Untyped: Debug + Send + Sync {
    /// The kind of database.
    fn dialect(&self) -> Dialect;

    /// Whether the futures block their thread.
    fn is_blocking(&self) -> bool;

    /// What it is to a transaction.
    fn resource(&self) -> &Resource;

    /// The sandbox that the calling code's work on it belongs to.
    fn sandbox(&self) -> Option<Sandbox>;

    /// The primary with no hooks and not strict, for work that is not the application's.
    fn plain(&self) -> AnyDatabase;

    /// Where a library's tables are on this pool, once they have been found.
    #[doc(hidden)]
    fn place_of(&self, library: &'static str, schema: Option<&str>) -> KnownPlace;

    /// For a transaction that will use this database last. If it has a coordinator and cannot
    /// prepare, it is enlisted now, so that no other has become the holder by then. This takes no connection.
    fn reserve(&self) -> BoxFuture<'_, Result<(), Error>>;

    /// Runs one statement as the handle would, in the caller's transaction.
    fn run(&self, sql: String) -> BoxFuture<'_, Rows>;

    /// Runs statements in the caller's transaction, with nothing between them, and gives the rows of each.
    /// A caller with none gets one, since a pooler could part an unnamed statement from its values.
    fn query(&self, queries: Vec<Query>) -> BoxFuture<'_, Result<Vec<Vec<Row>>, Error>>;

    /// [`query`](Self::query) for one write, which does not wait for its answer if the driver can defer it.
    fn write(&self, query: Query) -> BoxFuture<'_, Result<(), Error>>;

    /// Runs a script on a new connection, so that it does not wait for the pool, and is outside any
    /// transaction or sandbox. To limit the wait, drop it.
    fn run_aside(&self, sql: String) -> BoxFuture<'_, Rows>;

    /// Describes the commits with no coordinator that earlier releases left prepared on MariaDB, after
    /// rolling back those that it can if told to. From then on the pool does not do that by itself.
    fn leftovers(&self, rolls_back: bool) -> BoxFuture<'_, Result<Vec<String>, Error>>;
}

impl<D: Driver> Untyped for Database<D> {
    fn dialect(&self) -> Dialect {
        self.primary().dialect
    }

    fn is_blocking(&self) -> bool {
        D::BLOCKING
    }

    fn resource(&self) -> &Resource {
        &self.primary().resource
    }

    fn sandbox(&self) -> Option<Sandbox> {
        self.request(None).sandbox
    }

    fn plain(&self) -> AnyDatabase {
        let plain = self.changed(|it| {
            (it.hooks, it.is_strict) = (Vec::new(), false);
            Arc::make_mut(&mut it.route).replica = None;
        });
        plain.any_database()
    }

    fn place_of(&self, library: &'static str, schema: Option<&str>) -> KnownPlace {
        let mut places = self.primary().places.lock();
        Arc::clone(
            places
                .entry((library, schema.map(str::to_owned)))
                .or_default(),
        )
    }

    fn query(&self, queries: Vec<Query>) -> BoxFuture<'_, Result<Vec<Vec<Row>>, Error>> {
        Box::pin(self.query_in_transaction(queries, false))
    }

    fn write(&self, query: Query) -> BoxFuture<'_, Result<(), Error>> {
        let may_defer = query.size() <= LARGEST_DEFERRED;
        Box::pin(
            self.query_in_transaction(vec![query], may_defer)
                .map_ok(drop),
        )
    }

    fn reserve(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            let (pool, caller) = (self.primary(), self.request(None));
            let lacks_xa = self.is_without_xa() || pool.lacks_xa.load(Ordering::Relaxed);
            if (lacks_xa || !pool.dialect.is_server()) && pool.resource.is_coordinated() {
                let slot = self.slot(&Transaction::require()?, &caller).await;
                slot.map_err(|it| self.neutral(it))?;
            }
            Ok(())
        })
    }

    fn run(&self, sql: String) -> BoxFuture<'_, Rows> {
        Box::pin(async move {
            if !D::BLOCKING {
                let rows = (self.statement(None, &sql))
                    .run(|connection| Box::pin(async move { D::run(connection, &sql).await }));
                return rows.await.map_err(|it| self.neutral(it));
            }
            let lent = async { self.run_on_loan(&sql).await.map_err(|it| self.neutral(it)) };
            // The transaction that hooks give a lone loan has no way to return its commit's error.
            let is_hooked = !self.0.hooks.is_empty() && !self.0.is_strict;
            match is_hooked && Transaction::current().is_none() {
                true => Scope::default().run_async(lent).await,
                false => lent.await,
            }
        })
    }

    fn leftovers(&self, rolls_back: bool) -> BoxFuture<'_, Result<Vec<String>, Error>> {
        let pool = self.primary();
        pool.belongs_to_a_tool.store(true, Ordering::Release);
        Box::pin(async move {
            match pool.dialect.quirks().has_xa {
                true => (pool.leftovers(rolls_back).await)
                    .map_err(|it| error::failed("could not list the XA transactions", it)),
                false => Ok(Vec::new()),
            }
        })
    }

    fn run_aside(&self, sql: String) -> BoxFuture<'_, Rows> {
        let pool = self.primary();
        Box::pin(async move {
            let spare = Spare::new(&pool.driver, pool.dialect, 1, Duration::ZERO);
            let what = || format!("a statement failed on {}", pool.resource);
            (spare.run(None, &sql).await).map_err(|it| error::failed(&what(), it))
        })
    }
}

impl<D: Driver> Database<D> {
    async fn query_in_transaction(
        &self,
        queries: Vec<Query>,
        may_defer: bool,
    ) -> Result<Vec<Vec<Row>>, Error> {
        let is_lone = Transaction::current().is_none() && !self.0.is_strict;
        let answers = (self.send_queries(queries, may_defer)).map_err(|it| self.neutral(it));
        match is_lone {
            true => {
                boxed(|| {
                    unobserved(Scope::default().isolation(Isolation::Unspecified))
                        .run_async(answers)
                })
                .await
            }
            false => answers.await,
        }
    }

    async fn send_queries(
        &self,
        queries: Vec<Query>,
        may_defer: bool,
    ) -> Outcome<D, Vec<Vec<Row>>> {
        let mut answers = Vec::new();
        if D::BLOCKING {
            let mut lease = self.lend_blocking()?;
            for query in &queries {
                let monitor = admit(&mut lease, &query.sql)?;
                let rows = self
                    .driver()
                    .query(lease.connection_mut(), query, || ())
                    .await;
                answers.push(rows.map_err(|it| amend::<D>(monitor, it))?);
            }
            return Ok(answers);
        }
        // The transaction has to know if any of them writes.
        let write = queries.iter().find(|it| !it.sql.starts_with("SELECT"));
        let sql = write.or(queries.first()).map_or("", |it| &it.sql);
        let statement = match self.statement(None, sql) {
            statement if may_defer => statement.overlapping(),
            statement => statement,
        };
        let driver = Arc::clone(&self.primary().driver);
        let started = statement.start(move |connection, mut output| {
            Box::pin(async move {
                for query in &queries {
                    answers.push(
                        driver
                            .query(connection, query, || output.defer(Vec::new()))
                            .await?,
                    );
                }
                Ok(answers)
            })
        });
        started.await?.result().await
    }

    async fn run_on_loan(&self, sql: &str) -> Outcome<D, Vec<Row>> {
        let mut lease = self.lend_blocking()?;
        let monitor = admit(&mut lease, sql)?;
        (D::run(lease.connection_mut(), sql).await).map_err(|it| amend::<D>(monitor, it))
    }

    fn neutral(&self, error: D::Error) -> Error {
        if let Some(ours) = Error::find(&error) {
            return ours.clone();
        }
        let kind = match self.primary().dialect.effect(&D::describe(&error)) {
            Effect::Conflict => ErrorKind::Conflict,
            _ => ErrorKind::Resource,
        };
        let what = format!("a statement failed on {}", self.primary().resource);
        Error::with_cause(kind, &what, error)
    }
}

/// Announces `sql` as the adapter's guard would, so that it works beside one where the driver allows
/// that. Gives the monitor that will see it.
fn admit<D: Driver>(lease: &mut Lease<D>, sql: &str) -> Outcome<D, Option<Arc<Monitor>>> {
    let monitor = D::monitor(lease.connection()).filter(|it| it.sight == Sight::Statements);
    monitor
        .cloned()
        .map(|it| lease.admit(sql).map(|()| it))
        .transpose()
}

fn amend<D: Driver>(monitor: Option<Arc<Monitor>>, error: D::Error) -> D::Error {
    match monitor {
        Some(monitor) => monitor.amend::<D>(error),
        None => error,
    }
}
