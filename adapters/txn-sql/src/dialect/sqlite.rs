//! SQLite.

use super::decisions::Layout;
use super::rules::{Begin, Effect, Fact, Quirks, Requirement, Rules};
use crate::support::SqlError;

pub(super) struct Sqlite;

const BUSY: u32 = 5;
const LOCKED: u32 = 6;
const READ_ONLY: u32 = 8;
const IO_ERROR: u32 = 10;
const CORRUPT: u32 = 11;
const CONSTRAINT: u32 = 19;
const LOCKED_SHARED_CACHE: u32 = 262;
const FILE_HAS_MOVED: u32 = 1032;

pub(super) const QUIRKS: Quirks = Quirks {
    errors_abort: false,
    has_xa: false,
    replicas_are_serializable: true,
    rollback_is_proof: true,
    reset: "ROLLBACK",
    transaction_probe: (&["BEGIN;ROLLBACK"], None),
    witness: None,
    requirement: Requirement {
        unmet: "SELECT 'lax' FROM pragma_synchronous, pragma_journal_mode, pragma_database_list \
                    WHERE name = 'main' AND file <> '' \
                    AND (synchronous < 2 OR journal_mode IN ('off', 'memory'))",
        message: "its commits are not durable, so a crash could lose a decision; set `PRAGMA \
                      synchronous = FULL`, and keep a journal on disk",
        is_only_a_warning: false,
    },
    // Removing a `DELETE` journal is what commits, and only `EXTRA` syncs that.
    layout: ("SELECT journal_mode FROM pragma_journal_mode", |row| {
        let extra = (row == ["delete"]).then_some("PRAGMA synchronous = EXTRA");
        Layout {
            table: "main.txn_decision".to_owned(),
            session_set_up: extra.map(str::to_owned),
            before_begin: extra,
            ..Layout::default()
        }
    }),
    begin_recovery: "BEGIN IMMEDIATE",
    text_type: "TEXT",
};

impl Rules for Sqlite {
    fn effect(&self, code: &str, _: &SqlError) -> Effect {
        match code.parse::<u32>() {
            Ok(code) if code == LOCKED_SHARED_CACHE || code & 0xff == BUSY => Effect::Conflict,
            Ok(code) if matches!(code & 0xff, IO_ERROR | CORRUPT) => Effect::Connection,
            _ => Effect::None,
        }
    }

    fn says(&self, error: &SqlError, fact: Fact) -> bool {
        let code = (error.code().and_then(|code| code.parse().ok())).unwrap_or(0_u32);
        let mentions = |words| error.to_string().contains(words);
        match fact {
            Fact::NotCommitted => {
                matches!(code & 0xff, BUSY | LOCKED | READ_ONLY | CONSTRAINT)
                    || self.says(error, Fact::NothingToRollBack)
            }
            Fact::NothingToRollBack => mentions("no transaction is active"),
            Fact::MissingSavepoint => mentions("no such savepoint"),
            Fact::InTransaction => mentions("within a transaction"),
            Fact::RefusedWrite => code == READ_ONLY,
            Fact::Outdated => code == FILE_HAS_MOVED,
            Fact::Duplicate => matches!(code, 1555 | 2067),
            _ => false,
        }
    }

    fn begin(&self, begin: Begin<'_>) -> String {
        match begin.read_only {
            true => "BEGIN".into(),
            // A reader that upgrades gets `SQLITE_BUSY` without waiting, so writers lock first.
            false => "BEGIN IMMEDIATE".into(),
        }
    }

    fn commit(&self, _: bool) -> &'static str {
        "COMMIT"
    }

    fn literal(&self, text: &str) -> String {
        format!("'{}'", text.replace('\'', "''"))
    }
}

pub(crate) fn query_only(on: bool) -> &'static str {
    match on {
        true => "PRAGMA query_only = ON",
        false => "PRAGMA query_only = OFF",
    }
}
