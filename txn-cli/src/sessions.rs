//! The server sessions that keep a transaction from being finished.

use serde::Serialize;
use txn_core::Error;
use txn_core::two_phase::BranchId;
use txn_sql::{Dialect, Row};

use crate::database::Database;

#[derive(Serialize)]
pub struct Session {
    pub database: String,
    pub id: u64,
    pub client: String,
    /// If not, it is one of several that may be the one.
    pub is_certain: bool,
    /// The statement that ends it.
    pub end_with: String,
}

/// Those that have written the decision in `holder`, and have not committed it.
pub async fn deciding(holder: &Database, branch: &BranchId) -> Result<Vec<Session>, Error> {
    let (transaction, age) = (branch.transaction(), branch.age().as_secs());
    let sql = match holder.dialect() {
        // Every login sees the locks, and only some see the statements. A recovery pass has the id in
        // its own, but does not stay idle.
        Dialect::Postgres => format!(
            "SELECT pid, concat_ws(' ', usename, 'at ' || host(client_addr), nullif(application_name, '')), \
             (state IS NOT NULL)::int FROM pg_stat_activity WHERE datname = current_database() \
             AND (state IS NULL OR state <> 'active' AND query LIKE '%{transaction}%') AND pid IN (SELECT pid \
             FROM pg_locks WHERE relation = 'txn_decision'::regclass AND mode = 'RowExclusiveLock' AND granted)"
        ),
        // The server does not say who has written a row. So these are the writers that have been idle for
        // a while, and began at about the right time.
        Dialect::MySql => format!(
            "SELECT p.id, CONCAT(p.user, ' at ', p.host), 0 FROM information_schema.innodb_trx t \
             JOIN information_schema.processlist p ON p.id = t.trx_mysql_thread_id WHERE p.db = DATABASE() \
             AND p.command = 'Sleep' AND p.time BETWEEN 1 AND {age} + 60 AND t.trx_rows_modified > 0"
        ),
        _ => return Ok(Vec::new()),
    };
    Ok(read(holder, holder.ask(sql).await?))
}

/// The one that has prepared `branch` and is still open. On MySQL no other can finish it meanwhile.
pub async fn owning(database: &Database, branch: &BranchId) -> Result<Vec<Session>, Error> {
    let Some(owner) = database.dialect().owner_of(branch) else {
        return Ok(Vec::new());
    };
    let client = "SELECT CONCAT(user, ' at ', host) FROM information_schema.processlist";
    let sql = format!("SELECT {owner}, ({client} WHERE id = {owner}), 1");
    Ok(read(database, database.ask(sql).await?))
}

fn read(database: &Database, rows: Vec<Row>) -> Vec<Session> {
    let session = |row: Row| {
        let [id, client, is_certain] = <[String; 3]>::try_from(row).ok()?;
        Some(Session {
            database: database.name.clone(),
            id: id.parse().ok()?,
            client,
            is_certain: is_certain == "1",
            end_with: match database.dialect() {
                Dialect::Postgres => format!("SELECT pg_terminate_backend({id});"),
                _ => format!("KILL {id};"),
            },
        })
    };
    rows.into_iter().filter_map(session).collect()
}
