//! Checking a database when its coordinator starts, and finding or making its decision table.

use txn_core::adapter::report;
use txn_core::{Error, ErrorKind};

use crate::dialect::{Layout, Row};
use crate::driver::Driver;
use crate::pool::Pool;
use crate::support::SqlError;

pub(super) const NOT_A_PRIMARY: &str =
    "it is a standby or read-only; register the primary, since recovery must see every commit";
const LOOK: &str = "SELECT transaction_id FROM txn_decision WHERE 1 = 0";

async fn row<D: Driver>(on: &mut D::Connection, sql: &str) -> Result<Row, SqlError> {
    let rows = D::run(on, sql).await.map_err(|error| D::describe(&error))?;
    Ok(rows.into_iter().next().unwrap_or_default())
}

pub(super) async fn set_up<D: Driver>(pool: &Pool<D>) -> Result<Layout, SqlError> {
    // A pool may try for long, and then keep the reason to itself.
    if pool.dialect.is_server() {
        pool.ping().await?;
    }
    let on = &mut (pool.driver.acquire(None).await).map_err(|it| D::describe(&it))?;
    if let Some(server) = pool.dialect.server()
        && !row::<D>(on, server.has().is_replica).await?.is_empty()
    {
        return Err(SqlError::client(NOT_A_PRIMARY));
    }
    let requirement = &pool.dialect.quirks().requirement;
    if !pool.about.is_temporary && !row::<D>(on, requirement.unmet).await?.is_empty() {
        if !requirement.is_only_a_warning {
            return Err(SqlError::client(requirement.message));
        }
        let message = format!("{} {}", pool.resource, requirement.message);
        report(&Error::new(ErrorKind::Resource, message));
    }
    // It looks first, so that a table made by a migration needs no right to create one.
    if row::<D>(on, LOOK).await.is_err() {
        let created = row::<D>(on, pool.dialect.decision_table_ddl()).await;
        // Two instances that start together may collide, and one of them has made it.
        if let (Err(cause), Err(_)) | (Ok(_), Err(cause)) = (created, row::<D>(on, LOOK).await) {
            return Err(SqlError::client(format!(
                "the table `txn_decision` is missing and could not be made ({cause}); create it \
                 with the statement from `decision_table_ddl`"
            )));
        }
    }
    let (query, read) = pool.dialect.quirks().layout;
    Ok(read(&row::<D>(on, query).await?))
}
