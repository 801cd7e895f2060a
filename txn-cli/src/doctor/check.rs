//! One thing to look for in a database.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Problem,
    /// It may be meant, or it matters only to some applications.
    Advice,
}

/// A `{0}` or `{1}` in its texts stands for that column of the row that was found.
pub struct Check {
    pub level: Level,
    pub probe: Probe,
    pub finding: String,
    pub remedy: String,
}

pub enum Probe {
    /// Each row is a finding.
    Rows(String),
    /// It is a finding if the statement is refused.
    Refused(String),
}

impl Level {
    pub fn if_rows(
        self,
        sql: impl Into<String>,
        finding: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Check {
        self.check(Probe::Rows(sql.into()), finding.into(), remedy.into())
    }

    pub fn if_refused(
        self,
        sql: impl Into<String>,
        finding: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Check {
        self.check(Probe::Refused(sql.into()), finding.into(), remedy.into())
    }

    fn check(self, probe: Probe, finding: String, remedy: String) -> Check {
        Check {
            level: self,
            probe,
            finding,
            remedy,
        }
    }
}

/// What the application seems to do with a database.
pub struct Uses {
    /// It has a decision table, or is one of several.
    pub is_coordinated: bool,
    /// Those of txn's that it has.
    pub tables: Vec<&'static str>,
}

impl Uses {
    /// A decision table is proof. Otherwise the databases may have no transaction in common.
    pub fn coordinator_level(&self) -> Level {
        match self.tables.contains(&"txn_decision") {
            true => Level::Problem,
            false => Level::Advice,
        }
    }
}

/// For stopping statements, a coordinator and a relay.
pub const EXTRA_CONNECTIONS: u32 = 6;
pub const READ_ONLY: &str =
    "it is a replica or read-only, so nothing can commit or be recovered here";
pub const USE_PRIMARY: &str = "Give the primary's URL.";
pub const NOT_SYNCHRONOUS: &str =
    "a commit does not wait for a replica, so a failover can lose or split a transaction";

pub fn one_line(statement: &str) -> String {
    Vec::from_iter(statement.trim().trim_end_matches(';').split_whitespace()).join(" ")
}
