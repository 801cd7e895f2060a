//! The decision table, which is a stored format, and the SQL for it that all databases share.
//!
//! Ids and names are put into the text directly: the core lets none through that needs escaping.

use txn_core::two_phase::Decision;

/// Where a database keeps its decisions, and as whom.
#[derive(Default)]
pub(crate) struct Layout {
    /// With its schema, so that a transaction which changes its search path still finds it.
    pub table: String,
    /// The XA format id. It tells apart the databases of one MySQL server.
    pub format_id: u32,
    /// PostgreSQL's `session_user` on the pool's connections.
    pub login: String,
    /// Its `current_user`, who owns the branches.
    pub role: String,
    /// For the coordinator's own connections.
    pub session_set_up: Option<String>,
    /// For a transaction that may come to hold a decision.
    pub before_begin: Option<&'static str>,
}

impl Layout {
    fn insert(&self, rows: &str) -> String {
        let columns = "transaction_id, coordinator, version, started, branches";
        format!("INSERT INTO {} ({columns}) VALUES {rows}", self.table)
    }

    pub fn insert_decision(&self, decision: &Decision) -> String {
        let (id, coordinator) = (decision.transaction(), decision.coordinator());
        let (version, started) = (decision.version(), decision.started());
        let branches = decision.branches();
        self.insert(&format!(
            "('{id}', '{coordinator}', {version}, {started}, '{branches}')"
        ))
    }

    /// Rows that never last, and serve only for their locks. No text is empty, which a session can
    /// have MariaDB take for null.
    pub fn insert_markers(&self, receipts: &[u64]) -> String {
        let row = |it: &u64| format!("('{}', '-', 0, 0, '-')", marker_id(*it));
        self.insert(&receipts.iter().map(row).collect::<Vec<_>>().join(","))
    }

    pub fn find(&self, id: &str) -> String {
        let table = &self.table;
        format!("SELECT transaction_id FROM {table} WHERE transaction_id = '{id}'")
    }

    /// `after` is a literal, and `text` the type that numbers are read as.
    pub fn list(&self, coordinator: &str, after: &str, limit: usize, text: &str) -> String {
        format!(
            "SELECT transaction_id, CAST(version AS {text}), CAST(started AS {text}), branches FROM {} \
             WHERE coordinator = '{coordinator}' AND transaction_id > {after} \
             ORDER BY transaction_id LIMIT {limit}",
            self.table
        )
    }

    pub fn delete(&self, ids: &[String]) -> String {
        let (table, ids) = (&self.table, ids.join("','"));
        format!("DELETE FROM {table} WHERE transaction_id IN ('{ids}')")
    }
}

/// The id of the row that stands for a MySQL branch's receipt.
pub(crate) fn marker_id(receipt: u64) -> String {
    format!("marker.{receipt}")
}
