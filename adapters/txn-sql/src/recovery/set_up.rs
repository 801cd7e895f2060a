//! Checking a database when its coordinator starts, and finding or making its decision table.

use txn_core::adapter::report;
use txn_core::{Error, ErrorKind};

use crate::dialect::{Layout, Row};
use crate::driver::Driver;
use crate::pool::Pool;
use crate::support::SqlError;

pub(super) const NOT_A_PRIMARY: &str =
    "it is a standby or read-only; register the primary, since recovery must see every commit";

/// A pooled connection, used for queries with at most one row.
struct Asker<'a, D: Driver>(&'a Pool<D>, D::Connection);

impl<D: Driver> Asker<'_, D> {
    async fn row(&mut self, sql: &str) -> Result<Row, SqlError> {
        let rows = D::run(&mut self.1, sql).await;
        let rows = rows.map_err(|error| D::describe(&error))?;
        Ok(rows.into_iter().next().unwrap_or_default())
    }

    /// Looks first, so that a table made by a migration needs no right to create one.
    async fn ensure_table(&mut self) -> Result<(), SqlError> {
        const LOOK: &str = "SELECT transaction_id FROM txn_decision WHERE 1 = 0";
        if self.row(LOOK).await.is_ok() {
            return Ok(());
        }
        let created = self.row(self.0.dialect.decision_table_ddl()).await;
        // Two instances that start together may collide, and one of them has made it.
        match (created, self.row(LOOK).await) {
            (_, Ok(_)) => Ok(()),
            (Err(cause), _) | (_, Err(cause)) => Err(SqlError::client(format!(
                "the table `txn_decision` is missing and could not be made ({cause}); create it \
                 with the statement from `decision_table_ddl`"
            ))),
        }
    }
}

pub(super) async fn set_up<D: Driver>(pool: &Pool<D>) -> Result<Layout, SqlError> {
    // A pool may try for long, and then keep the reason to itself.
    if pool.dialect.is_server() {
        pool.ping().await?;
    }
    let connection = pool.driver.acquire(None).await;
    let mut asker = Asker(pool, connection.map_err(|it| D::describe(&it))?);
    if let Some(server) = pool.dialect.server()
        && !asker.row(server.has().is_replica).await?.is_empty()
    {
        return Err(SqlError::client(NOT_A_PRIMARY));
    }
    let rules = pool.dialect.rules();
    for requirement in rules.quirks().requirements {
        if pool.about.is_temporary || asker.row(requirement.unmet).await?.is_empty() {
            continue;
        }
        if !requirement.is_only_a_warning {
            return Err(SqlError::client(requirement.message));
        }
        let message = format!("{} {}", pool.resource, requirement.message);
        report(&Error::new(ErrorKind::Resource, message));
    }
    asker.ensure_table().await?;
    let (query, read) = rules.quirks().layout;
    Ok(read(&asker.row(query).await?))
}
