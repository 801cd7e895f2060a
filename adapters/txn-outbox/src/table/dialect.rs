//! The pieces of SQL that differ between databases.

use txn_sql::{AnyDatabase, Dialect};

pub(super) struct Words {
    pub ddl: &'static str,
    /// Milliseconds since 1970, constant within a statement.
    pub now: &'static str,
    /// Ends a query that waits for locked rows, and one that skips them.
    pub locks: [&'static str; 2],
    /// Go around statements that must use an index.
    pub without_scans: Option<[&'static str; 2]>,
    /// Follows an insert into the table of relays, and precedes the assignment.
    pub or_update: &'static str,
    /// Where a row lies, if a handler's transaction must find it by that.
    pub place: &'static str,
    /// The table, for each way of reading it. A queue's statistics are
    /// always out of date, so a planner that can be told is told.
    pub by_state: &'static str,
    pub by_id: &'static str,
    pub delete_by_id: &'static str,
    /// Under the name `h`.
    pub by_key: &'static str,
}

pub(super) fn words(dialect: Dialect) -> &'static Words {
    match dialect {
        Dialect::Postgres => &Words {
            ddl: include_str!("postgres.sql"),
            now: "(pg_catalog.date_part('epoch', pg_catalog.statement_timestamp()) * 1000)::int8",
            locks: ["FOR UPDATE", "FOR UPDATE SKIP LOCKED"],
            without_scans: Some([
                "SET LOCAL enable_seqscan = off",
                "SET LOCAL enable_seqscan TO DEFAULT",
            ]),
            or_update: "ON CONFLICT (id) DO UPDATE SET",
            place: "ctid::text",
            by_state: "txn_outbox",
            by_id: "txn_outbox",
            delete_by_id: "DELETE FROM txn_outbox",
            by_key: "txn_outbox h",
        },
        Dialect::MySql => &Words {
            ddl: include_str!("mysql.sql"),
            now: "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)",
            locks: ["FOR UPDATE", "FOR UPDATE SKIP LOCKED"],
            without_scans: None,
            or_update: "ON DUPLICATE KEY UPDATE",
            place: "0",
            by_state: "txn_outbox FORCE INDEX (txn_outbox_next)",
            by_id: "txn_outbox FORCE INDEX (PRIMARY)",
            delete_by_id: "DELETE txn_outbox FROM txn_outbox FORCE INDEX (PRIMARY)",
            by_key: "txn_outbox h FORCE INDEX (txn_outbox_held)",
        },
        _ => &Words {
            ddl: include_str!("sqlite.sql"),
            now: "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)",
            locks: ["", ""],
            without_scans: None,
            or_update: "ON CONFLICT (id) DO UPDATE SET",
            place: "0",
            by_state: "txn_outbox INDEXED BY txn_outbox_next",
            by_id: "txn_outbox NOT INDEXED",
            delete_by_id: "DELETE FROM txn_outbox",
            by_key: "txn_outbox h INDEXED BY txn_outbox_held",
        },
    }
}

/// `text` as a value for a column of the index. MySQL sorts every match unless it has the column's type.
pub(super) fn indexed(database: &AnyDatabase, text: &str) -> String {
    match database.dialect() {
        Dialect::MySql => format!("CAST({} AS BINARY)", database.literal(text)),
        _ => database.literal(text),
    }
}

/// Deletes the message `id` if `relay` still has it, and gives a row if so. This runs at the
/// handler's isolation level, so it must read no row and no index range but its own: otherwise
/// handlers would conflict through the outbox.
pub(super) fn removal(dialect: Dialect, id: i64, relay: i64, place: &str) -> Vec<String> {
    let own = format!("FROM txn_outbox WHERE id = {id} AND relay = {relay}");
    match dialect {
        // A scan of the table locks all of it for serialization, and one of an index locks a page.
        Dialect::Postgres => vec![format!(
            "WITH gone AS (DELETE FROM txn_outbox WHERE ctid = '{place}' AND id + 0 = {id} \
                 AND relay = {relay} RETURNING id) SELECT id FROM gone"
        )],
        Dialect::MySql => vec![
            format!("SELECT id {own} FOR UPDATE"),
            format!("DELETE {own}"),
        ],
        _ => vec![format!("SELECT id {own}"), format!("DELETE {own}")],
    }
}
