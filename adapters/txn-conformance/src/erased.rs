//! The fixture's traits as objects, so that the cases are compiled once and not for each adapter.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use txn_core::two_phase::Recoverable;
use txn_core::{BoxError, Error, FromError};

use crate::outcome::Result;
use crate::{Fixture, Handle, Settings, Sql};

pub(crate) type Db = Arc<dyn AnyHandle>;
pub(crate) type Outsider = Arc<dyn AnySql>;

pub(crate) trait AnyFixture: Send + Sync {
    fn open(&self, settings: Settings) -> BoxFuture<'_, Db>;
    fn wrap_again(&self, db: &Db) -> Db;
    /// A second database of the same kind.
    fn another(&self) -> BoxFuture<'_, Arc<dyn AnyFixture>>;
    fn outsider(&self) -> BoxFuture<'_, Outsider>;
    fn default_handle(&self) -> Result<Db>;
    fn destroy(&self) -> BoxFuture<'_, ()>;
}

pub(crate) trait AnySql: Any + Send + Sync {
    fn run<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result>;
    fn integers<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<Vec<i64>>>;

    fn integer<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<i64>> {
        Box::pin(async move {
            let rows = self.integers(sql).await?;
            assert_eq!(rows.len(), 1, "`{sql}` should give one row");
            Ok(rows[0])
        })
    }

    fn insert(&self, id: i64) -> BoxFuture<'_, Result> {
        Box::pin(async move { self.run(&format!("INSERT INTO item VALUES ({id})")).await })
    }

    fn items(&self) -> BoxFuture<'_, Result<Vec<i64>>> {
        self.integers("SELECT id AS n FROM item ORDER BY id")
    }

    fn balance(&self, account: i64) -> BoxFuture<'_, Result<i64>> {
        let sql = format!("SELECT cents AS n FROM account WHERE id = {account}");
        Box::pin(async move { self.integer(&sql).await })
    }

    fn deposit(&self, account: i64, cents: i64) -> BoxFuture<'_, Result> {
        let sql = format!("UPDATE account SET cents = cents + {cents} WHERE id = {account}");
        Box::pin(async move { self.run(&sql).await })
    }
}

pub(crate) trait AnyHandle: AnySql {
    fn strict(&self) -> Db;
    fn unsandboxed(&self) -> Option<Db>;
    fn recoverable(&self) -> &dyn Recoverable;
    fn set_default(&self);
    fn with_default<'a>(&'a self, body: BoxFuture<'a, ()>) -> BoxFuture<'a, ()>;
    fn holding_a_guard<'a>(
        &'a self,
        sql: &'a str,
        meanwhile: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result>;
    fn holding_a_stream<'a>(
        &'a self,
        sql: &'a str,
        meanwhile: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result>;
    /// What a function that returns the driver's error would give its caller.
    fn as_driver_error(&self, error: Error) -> BoxError;
}

impl<F: Fixture> AnyFixture for F {
    fn open(&self, settings: Settings) -> BoxFuture<'_, Db> {
        Box::pin(async move { Arc::new(Fixture::open(self, settings).await) as Db })
    }

    fn another(&self) -> BoxFuture<'_, Arc<dyn AnyFixture>> {
        Box::pin(async { Arc::new(F::create().await) as Arc<dyn AnyFixture> })
    }

    fn wrap_again(&self, db: &Db) -> Db {
        let handle = (&**db as &dyn Any).downcast_ref();
        let handle = handle.expect("every handle of a case comes from its fixture");
        Arc::new(Fixture::wrap_again(self, handle))
    }

    fn outsider(&self) -> BoxFuture<'_, Outsider> {
        Box::pin(async { Arc::new(Fixture::outsider(self).await) as Outsider })
    }

    fn default_handle(&self) -> Result<Db> {
        Ok(Arc::new(F::Handle::current()?))
    }

    fn destroy(&self) -> BoxFuture<'_, ()> {
        Box::pin(Fixture::destroy(self))
    }
}

impl<S: Sql> AnySql for S {
    fn run<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result> {
        Box::pin(async { Ok(Sql::run(self, sql).await?) })
    }

    fn integers<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<Vec<i64>>> {
        Box::pin(async { Ok(Sql::integers(self, sql).await?) })
    }
}

impl<H: Handle> AnyHandle for H {
    fn strict(&self) -> Db {
        Arc::new(Handle::strict(self))
    }

    fn unsandboxed(&self) -> Option<Db> {
        Some(Arc::new(Handle::unsandboxed(self)?))
    }

    fn recoverable(&self) -> &dyn Recoverable {
        Handle::recoverable(self)
    }

    fn set_default(&self) {
        Handle::set_default(self);
    }

    fn with_default<'a>(&'a self, body: BoxFuture<'a, ()>) -> BoxFuture<'a, ()> {
        Box::pin(Handle::with_default(self, body))
    }

    fn holding_a_guard<'a>(
        &'a self,
        sql: &'a str,
        meanwhile: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result> {
        Box::pin(async { Ok(Handle::holding_a_guard(self, sql, meanwhile).await?) })
    }

    fn holding_a_stream<'a>(
        &'a self,
        sql: &'a str,
        meanwhile: BoxFuture<'a, ()>,
    ) -> BoxFuture<'a, Result> {
        Box::pin(async { Ok(Handle::holding_a_stream(self, sql, meanwhile).await?) })
    }

    fn as_driver_error(&self, error: Error) -> BoxError {
        Box::new(<H::Error as FromError<H::Marker>>::from_error(error))
    }
}
