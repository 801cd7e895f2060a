//! A database whatever its driver, for libraries that bring their own SQL.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::{StreamExt, TryStreamExt, stream};
use txn_core::participant::{BoxFuture, Resource};
use txn_core::testing::Sandbox;
use txn_core::{Error, ErrorKind, Mode, Scope, Transaction};

use super::Database;
use crate::dialect::{Dialect, Effect, Row};
use crate::driver::{Driver, Outcome, Sight};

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

/// What a library can do with any database. It sends SQL as text, and gives rows as text, with null
/// as the empty string. Select only text, and integers of 32 or 64 bits.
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

    /// `text` as an SQL string, whatever the session's settings. It must hold no NUL.
    fn literal(&self, text: &str) -> String {
        self.dialect().rules().literal(text)
    }

    /// For a transaction that will use this database last. If it has a coordinator and cannot
    /// prepare, it is enlisted now, so that no other has become the holder by then. This takes no connection.
    fn reserve(&self) -> BoxFuture<'_, Result<(), Error>>;

    /// Runs one statement as the handle would, in the caller's transaction.
    fn run(&self, sql: String) -> BoxFuture<'_, Rows>;

    /// Runs statements in the caller's transaction, in one round trip where that is cheaper, and
    /// gives the rows of all.
    fn run_all(&self, statements: Vec<String>) -> BoxFuture<'_, Rows>;

    /// Runs a script outside the caller's transaction. On a server it gets a new connection, so it
    /// does not wait for the pool, and is outside any sandbox.
    fn run_aside(&self, sql: String) -> BoxFuture<'_, Rows>;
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

    fn run_all(&self, statements: Vec<String>) -> BoxFuture<'_, Rows> {
        // On MySQL a script must be checked for a commit, which costs more than it saves.
        if D::SCRIPTS_GIVE_ROWS && self.dialect() == Dialect::Postgres {
            return self.run(statements.join(";"));
        }
        let answers = stream::iter(statements).then(|it| self.run(it));
        Box::pin(answers.try_concat())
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
            if !self.dialect().is_server() {
                return (Scope::new(Mode::Suppress).run_async(self.plain().run(sql))).await;
            }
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
    async fn run_on_loan(&self, sql: &str) -> Outcome<D, Vec<Row>> {
        let mut lease = self.lend_blocking()?;
        let monitor = D::monitor(lease.connection()).cloned();
        let monitor = monitor.filter(|it| it.sight == Sight::Statements);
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
