//! A database whatever its driver, for libraries that bring their own SQL.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use txn_core::participant::{BoxFuture, Resource};
use txn_core::testing::Sandbox;
use txn_core::{Error, ErrorKind, Mode, Scope, Transaction};

use super::Database;
use crate::dialect::{Dialect, Effect, Row};
use crate::driver::{Driver, Sight};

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
        AnyDatabase {
            dialect: self.primary().dialect,
            is_blocking: D::BLOCKING,
            database: Arc::new(self.clone()),
        }
    }
}

impl Handle for AnyDatabase {
    fn any_database(&self) -> AnyDatabase {
        self.clone()
    }
}

/// A [`Database`] without its driver's type. It sends SQL as text, and gives rows as text, with
/// null as the empty string. Select only text, and integers of 32 or 64 bits.
#[derive(Clone)]
pub struct AnyDatabase {
    dialect: Dialect,
    is_blocking: bool,
    database: Arc<dyn Erased>,
}

type Rows = Result<Vec<Row>, Error>;

trait Erased: Send + Sync {
    fn resource(&self) -> &Resource;
    fn sandbox(&self) -> Option<Sandbox>;
    fn plain(&self) -> AnyDatabase;
    fn joins_statements(&self) -> bool;
    fn reserve(&self) -> BoxFuture<'_, Result<(), Error>>;
    fn run(&self, sql: String) -> BoxFuture<'_, Rows>;
    fn run_aside(&self, sql: String) -> BoxFuture<'_, Rows>;
}

impl AnyDatabase {
    /// The kind of database.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// Whether the futures block their thread.
    pub fn is_blocking(&self) -> bool {
        self.is_blocking
    }

    /// What it is to a transaction.
    pub fn resource(&self) -> &Resource {
        self.database.resource()
    }

    /// The sandbox that the calling code's work on it belongs to.
    pub fn sandbox(&self) -> Option<Sandbox> {
        self.database.sandbox()
    }

    /// The primary with no hooks and not strict, for work that is not the application's.
    #[must_use]
    pub fn plain(&self) -> AnyDatabase {
        self.database.plain()
    }

    /// `text` as an SQL string, whatever the session's settings. It must hold no NUL.
    pub fn literal(&self, text: &str) -> String {
        self.dialect.rules().literal(text)
    }

    /// For a transaction that will use this database last. If it has a coordinator and cannot
    /// prepare, it is enlisted now, so that no other has become the holder by then. This takes no connection.
    pub async fn reserve(&self) -> Result<(), Error> {
        self.database.reserve().await
    }

    /// Runs one statement as the handle would, in the caller's transaction.
    pub async fn run(&self, sql: String) -> Rows {
        self.database.run(sql).await
    }

    /// Runs statements in the caller's transaction, in one round trip where that is cheaper, and
    /// gives the rows of all.
    pub async fn run_all(&self, statements: Vec<String>) -> Rows {
        if self.database.joins_statements() {
            return self.run(statements.join(";")).await;
        }
        let mut rows = Vec::new();
        for sql in statements {
            rows.extend(self.run(sql).await?);
        }
        Ok(rows)
    }

    /// Runs a script outside the caller's transaction. On a server it gets a new connection, so it
    /// does not wait for the pool, and is outside any sandbox.
    pub async fn run_aside(&self, sql: String) -> Rows {
        match self.dialect.is_server() {
            true => self.database.run_aside(sql).await,
            false => (Scope::new(Mode::Suppress).run_async(self.plain().run(sql))).await,
        }
    }
}

impl<D: Driver> Erased for Database<D> {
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

    /// On MySQL a script must be checked for a commit, which costs more than it saves.
    fn joins_statements(&self) -> bool {
        D::SCRIPTS_GIVE_ROWS && self.primary().dialect == Dialect::Postgres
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

    fn run_aside(&self, sql: String) -> BoxFuture<'_, Rows> {
        Box::pin(async move {
            let connection = self.driver().connect_aside().await;
            let mut connection = connection.map_err(|it| self.neutral(it))?;
            let rows = D::run(&mut connection, &sql).await;
            D::discard(connection);
            rows.map_err(|it| self.neutral(it))
        })
    }
}

impl<D: Driver> Database<D> {
    /// As the adapter's guard would, so that it works beside one where the driver allows that.
    async fn run_on_loan(&self, sql: &str) -> Result<Vec<Row>, D::Error> {
        let mut lease = self.lend_blocking()?;
        let monitor = D::monitor(lease.connection())
            .filter(|it| it.sight == Sight::Statements)
            .cloned();
        if monitor.is_some() {
            lease.admit(sql)?;
        }
        let rows = D::run(lease.connection_mut(), sql).await;
        rows.map_err(|error| match monitor {
            Some(monitor) => monitor.amend::<D>(error),
            None => error,
        })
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

impl fmt::Debug for AnyDatabase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AnyDatabase").field(self.resource()).finish()
    }
}
