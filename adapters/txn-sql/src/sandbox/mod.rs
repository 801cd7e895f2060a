//! How a database takes part in a test sandbox.
//!
//! An SQLite database is copied, and the test runs on the copy exactly as it would on the original.
//! On a server the test gets one connection and one transaction that is never committed.

mod activity;
mod copy;
mod end;
mod enter;
mod host;
mod level;
mod transaction;

use std::any::TypeId;

use txn_core::testing::Sandbox;

use self::copy::copy_of;
use self::transaction::TestTransaction;
use crate::driver::{Driver, Outcome};
use crate::slot::Route;

/// Where the test's work goes in place of `route`.
pub(crate) async fn wrap<D: Driver>(sandbox: &Sandbox, route: &Route<D>) -> Outcome<D, Route<D>> {
    let (pool, without_xa) = (&route.primary, route.without_xa);
    let Some(server) = pool.dialect.server() else {
        return Ok(Route::to(&copy_of(sandbox, pool).await?));
    };
    // All pools on one database share a host, or they would not see each other's commits.
    let key = pool.resource.to_string();
    if *sandbox.keep(&key, TypeId::of::<D>).map_err(D::wrap)? != TypeId::of::<D>() {
        let reason = format!("it uses {key} through two drivers, which cannot share a connection");
        return Err(D::wrap(sandbox.fail(&reason)));
    }
    let make = || TestTransaction::new(sandbox, route, &server.has().sandbox);
    let host = Some(sandbox.keep(&key, make).map_err(D::wrap)? as _);
    Ok(Route {
        host,
        without_xa,
        ..Route::to(pool)
    })
}
