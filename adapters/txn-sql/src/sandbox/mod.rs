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
use std::sync::Arc;

use txn_core::testing::Sandbox;

use self::copy::copy_of;
use self::transaction::TestTransaction;
use crate::branch::Host;
use crate::connection::Pool;
use crate::driver::Driver;

/// The pool that the test's work goes to in place of `pool`, and what hosts its transactions.
pub(crate) async fn stand_in<D: Driver>(
    sandbox: &Sandbox,
    pool: &Arc<Pool<D>>,
    without_xa: bool,
) -> Result<(Arc<Pool<D>>, Option<Arc<dyn Host<D>>>), D::Error> {
    let Some(server) = pool.dialect.server() else {
        return Ok((copy_of(sandbox, pool).await?, None));
    };
    // All pools on one database share a host, or they would not see each other's commits.
    let key = pool.resource.to_string();
    if *sandbox.keep(&key, TypeId::of::<D>).map_err(D::wrap)? != TypeId::of::<D>() {
        let reason = format!("it uses {key} through two drivers, which cannot share a connection");
        return Err(D::wrap(sandbox.fail(&reason)));
    }
    let make = || TestTransaction::new(sandbox, pool, server.sandbox(), without_xa);
    let host = sandbox.keep(&key, make).map_err(D::wrap)?;
    Ok((Arc::clone(pool), Some(host)))
}
