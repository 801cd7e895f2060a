//! The pieces of SQL that differ between databases.

use txn_sql::Dialect;

pub(super) struct Words {
    /// End a query that waits for locked rows, and one that skips them.
    pub lock: &'static str,
    pub lock_or_skip: &'static str,
    /// Follows an insert into the table of relays, and precedes the assignment.
    pub or_update: &'static str,
    /// Where a row lies, if a handler's transaction must find it by that.
    pub place: &'static str,
    /// The bytes in a row's body.
    pub size: &'static str,
    /// Follow the table's name, for each way of reading it. A queue's statistics are always out of
    /// date, so a planner that can be told is told.
    pub by_state: &'static str,
    pub by_id: &'static str,
    pub by_key: &'static str,
    pub delete_by_id: &'static str,
    /// The condition for the rows from a lane and an id on. It takes the lane twice, and then the id.
    pub from_position: &'static str,
    /// Ends the query for the rows `f` in the lane of `m`, so that they come in order with no sort.
    pub in_lane: &'static str,
    /// 1 if a prepared transaction may have messages that cannot be seen.
    pub may_hide: &'static str,
}

pub(super) fn words(dialect: Dialect) -> &'static Words {
    match dialect {
        Dialect::Postgres => &Words {
            lock: "FOR UPDATE",
            lock_or_skip: "FOR UPDATE SKIP LOCKED",
            or_update: "ON CONFLICT (id) DO UPDATE SET",
            place: "ctid::text",
            size: "pg_catalog.octet_length(body)",
            by_state: "",
            by_id: "",
            by_key: "",
            delete_by_id: "DELETE FROM txn_outbox",
            from_position: "(lane >= ?) IS TRUE AND (lane, id) >= (?, ?)",
            // Given an equal lane, it may read the whole table by id.
            in_lane: "f.lane >= m.lane AND f.lane <= m.lane ORDER BY f.lane, f.id",
            may_hide: "(EXISTS (SELECT FROM pg_catalog.pg_prepared_xact()))::int",
        },
        Dialect::MySql => &Words {
            lock: "FOR UPDATE",
            lock_or_skip: "FOR UPDATE SKIP LOCKED",
            or_update: "ON DUPLICATE KEY UPDATE",
            place: "0",
            size: "LENGTH(body)",
            by_state: "FORCE INDEX (txn_outbox_next)",
            by_id: "FORCE INDEX (PRIMARY)",
            by_key: "FORCE INDEX (txn_outbox_held)",
            delete_by_id: "DELETE txn_outbox FROM txn_outbox FORCE INDEX (PRIMARY)",
            from_position: "(lane > ? OR lane = ? AND id >= ?)",
            // Asked for the order that the index has, it may sort the whole lane.
            in_lane: "f.lane = m.lane",
            may_hide: "1",
        },
        _ => &Words {
            lock: "",
            lock_or_skip: "",
            or_update: "ON CONFLICT (id) DO UPDATE SET",
            place: "0",
            size: "LENGTH(CAST(body AS BLOB))",
            by_state: "INDEXED BY txn_outbox_next",
            by_id: "NOT INDEXED",
            by_key: "INDEXED BY txn_outbox_held",
            delete_by_id: "DELETE FROM txn_outbox",
            from_position: "(lane >= ?) IS TRUE AND (lane, id) >= (?, ?)",
            in_lane: "f.lane = m.lane ORDER BY f.id",
            may_hide: "0",
        },
    }
}
