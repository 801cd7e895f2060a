//! Each database's SQL, error codes and quirks, in a file of its own. Nothing here does I/O.

mod decisions;
mod kind;
mod mysql;
pub mod opaque;
#[cfg_attr(not(feature = "library"), allow(dead_code))]
mod place;
mod postgres;
#[cfg_attr(not(feature = "library"), allow(dead_code))]
mod query;
mod rules;
mod script;
mod sqlite;
mod tokens;

use std::borrow::Cow;
use std::sync::OnceLock;

use txn_core::two_phase::{BranchId, Resolution};

pub(crate) use self::decisions::{Layout, marker_id};
pub use self::kind::{Dialect, Row};
pub(crate) use self::mysql::{is_primary, read_lone_xid};
pub use self::place::Place;
#[cfg(feature = "library")]
pub(crate) use self::place::{AS_OWNER, BACK, OWN_SETTINGS, Standing};
#[cfg(feature = "library")]
pub use self::query::{Argument, padded};
pub use self::query::{Query, Value};
pub(crate) use self::rules::{
    Begin, Effect, Extra, Fact, Mark, Role, SandboxRules, ServerRules, Signal,
};
use self::rules::{Quirks, Rules};
pub(crate) use self::script::{Script, TableUse};
pub(crate) use self::sqlite::query_only;
use crate::support::{Origin, SqlError};

impl Dialect {
    /// Whether `sql` is a single statement that is sent for its rows.
    pub fn is_query(self, sql: &str) -> bool {
        self.read(sql).gives_rows
    }

    /// Whether `sql` starts as a query or a write of rows, which any transaction can hold.
    pub fn reads_or_writes_rows(self, sql: &str) -> bool {
        let script = self.read(sql);
        script.is_query || script.writes_rows
    }

    /// The statement that makes the decision table, for applications that make their tables by
    /// migration. A coordinator runs it at start if the table is missing.
    pub const fn decision_table_ddl(self) -> &'static str {
        match self {
            Dialect::Postgres => include_str!("table.postgres.sql"),
            Dialect::MySql => include_str!("table.mysql.sql"),
            Dialect::Sqlite => include_str!("table.sqlite.sql"),
        }
    }

    /// If only the session that has prepared `branch` can finish it while that lasts: an SQL expression
    /// for the session's id, which is null once it has gone.
    pub fn owner_of(self, branch: &BranchId) -> Option<String> {
        self.server()?.owner_of(branch)
    }

    pub(crate) fn rules(self) -> &'static dyn Rules {
        match self.server() {
            Some(server) => server,
            None => &sqlite::Sqlite,
        }
    }

    #[inline]
    pub(crate) fn quirks(self) -> &'static Quirks {
        match self {
            Dialect::Postgres => &postgres::QUIRKS,
            Dialect::MySql => &mysql::QUIRKS,
            Dialect::Sqlite => &sqlite::QUIRKS,
        }
    }

    /// The text that names no branch and asks for nothing is made once.
    pub(crate) fn begin(self, it: Begin<'_>) -> Cow<'static, str> {
        static TEXTS: [[OnceLock<String>; 64]; 3] = [const { [const { OnceLock::new() }; 64] }; 3];
        let level = it.isolation.map_or(0, |it| it as usize);
        let make = || self.rules().begin(it);
        let options = [it.read_only, it.may_hang_up, it.leaves_witness];
        let place = (options.into_iter()).fold(level, |at, it| 2 * at + usize::from(it));
        let text = (TEXTS[self as usize].get(place)).filter(|_| it.xid.is_none() && !it.identifies);
        text.map_or_else(|| make().into(), |text| text.get_or_init(make).into())
    }

    #[inline]
    pub(crate) fn server(self) -> Option<&'static dyn ServerRules> {
        match self {
            Dialect::Postgres => Some(&postgres::Postgres),
            Dialect::MySql => Some(&mysql::MySql),
            Dialect::Sqlite => None,
        }
    }

    pub(crate) fn is_server(self) -> bool {
        self.server().is_some()
    }

    pub(crate) fn effect(self, error: &SqlError) -> Effect {
        match &error.origin {
            Origin::Database { code, .. } => self.rules().effect(code, error),
            Origin::Connection => Effect::Connection,
            Origin::Client if self.quirks().errors_abort => Effect::Unknown,
            Origin::Client | Origin::Unsent => Effect::None,
        }
    }

    pub(crate) fn says(self, error: &SqlError, fact: Fact) -> bool {
        self.rules().says(error, fact)
    }

    /// Whether `error` may be the server's way of saying that it cannot run such SQL at all.
    pub(crate) fn may_be_refusal(self, error: &SqlError) -> bool {
        let is_of_statement = matches!(self.effect(error), Effect::None | Effect::Scope);
        let other_causes = [Fact::Passing, Fact::Aftermath, Fact::KeptWrites];
        is_of_statement && !other_causes.iter().any(|&it| self.says(error, it))
    }

    /// What a failure to commit or roll back a prepared branch says about the branch, if anything.
    pub(crate) fn resolution(self, error: &SqlError) -> Option<Resolution> {
        let meanings = [
            (Fact::NoSuchBranch, Resolution::NotFound),
            (Fact::BusyBranch, Resolution::Busy),
            (Fact::EmptyBranch, Resolution::Done),
        ];
        let found = meanings.into_iter().find(|it| self.says(error, it.0));
        found.map(|(_, resolution)| resolution)
    }
}
