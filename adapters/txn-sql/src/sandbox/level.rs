//! One transaction in a sandbox, and whether it and its callers would have met in production.

use txn_core::TransactionId;

use super::activity::{ANY, Activity, SCHEMA, Tables};
use crate::branch::Guest;
use crate::connection::Purpose;
use crate::dialect::SandboxRules;

#[derive(Default)]
pub(super) struct Level {
    /// `None` for autocommitted work, which is ended by whoever comes next.
    pub guest: Option<Guest>,
    pub has_savepoint: bool,
    pub was_lent: bool,
    pub has_failed: bool,
    /// Its savepoint is older than a callee's commit.
    pub covers_a_commit: bool,
    /// What its callees have committed.
    pub written_by_callees: Tables,
    pub written: Tables,
    read: Tables,
    locked: Tables,
    sent_a_write: bool,
    /// What the statements' text says about the time since the last look.
    may_have_read: bool,
    may_have_locked: bool,
    pub writes_to_temporary_tables: u64,
}

impl Level {
    pub fn new(guest: Option<Guest>) -> Level {
        Level {
            guest,
            ..Level::default()
        }
    }

    pub fn id(&self) -> Option<TransactionId> {
        self.guest.as_ref().map(|guest| guest.id)
    }

    pub fn is_read_only(&self) -> bool {
        self.guest.as_ref().is_some_and(|guest| guest.read_only)
    }

    pub fn has_written(&self) -> bool {
        self.sent_a_write || !self.written.is_empty()
    }

    /// Gives up its savepoint for the sake of a callee, if undoing that loses nothing.
    pub fn step_aside(&mut self, is_usable: bool) -> bool {
        let is_empty = !self.has_written() && !self.covers_a_commit;
        let can = self.has_savepoint && is_empty && (is_usable || !self.was_lent);
        if let Some(guest) = self.guest.as_ref().filter(|_| can) {
            let mut state = guest.state.lock();
            state.savepoints.forget_sent();
            state.unchecked.loan = None;
            self.has_savepoint = false;
        }
        can
    }

    /// Notes what the counts will not show. `inserts_read` is for a MySQL schema with foreign keys,
    /// triggers or functions.
    pub fn expect(&mut self, rules: &SandboxRules, purpose: Purpose, inserts_read: bool) {
        let reads = match purpose {
            Purpose::Statement(script) if script.is_hook_setting => false,
            Purpose::Statement(script) => {
                self.sent_a_write |= !script.is_query;
                self.may_have_locked |= script.takes_locks;
                if script.takes_locks && !script.is_query && !script.starts_with_write {
                    // `LOCK TABLE` shuts others out as DDL does.
                    self.written.insert(SCHEMA.to_owned());
                }
                inserts_read || !script.is_blind_insert
            }
            Purpose::Loan => {
                self.was_lent = true;
                true
            }
        };
        if !rules.sees_tables && reads {
            self.may_have_read = true;
            self.may_have_locked |=
                (self.guest.as_ref()).is_some_and(|it| (rules.reads_lock)(it.isolation));
        }
    }

    /// Takes in what has happened since the last look. Gives the reason if production could differ.
    pub fn account(
        &mut self,
        rules: &SandboxRules,
        mut since: Activity,
        callers: &[Level],
    ) -> Option<String> {
        if std::mem::take(&mut self.may_have_read) {
            since.read.insert(ANY.to_owned());
        }
        if std::mem::take(&mut self.may_have_locked) {
            self.locked.extend(since.read.iter().cloned());
        }
        // The count of rows includes those of temporary tables, the server's own among them.
        let temporary = std::mem::take(&mut self.writes_to_temporary_tables);
        if !rules.sees_tables && since.writing_statements <= temporary {
            since.written.clear();
        }
        self.read.extend(since.read.iter().cloned());
        self.written.append(&mut since.written);
        if !rules.sees_tables && self.has_failed && self.sent_a_write {
            self.written.insert(ANY.to_owned());
        }
        if let Some(clash) = callers
            .iter()
            .find_map(|caller| self.clash_with(rules, caller))
        {
            return Some(clash);
        }
        if rules.read_only.is_none() && self.is_read_only() && !self.written.is_empty() {
            return Some("a `read_only` transaction wrote".to_owned());
        }
        let hidden = self.written_by_callees.intersection(&since.read).next();
        let table = hidden.filter(|_| {
            (self.guest.as_ref()).is_some_and(|it| (rules.keeps_snapshot)(it.isolation))
        })?;
        Some(format!(
            "a transaction read {table}, and could see a callee's commit that its snapshot would hide"
        ))
    }

    fn clash_with(&self, rules: &SandboxRules, caller: &Level) -> Option<String> {
        if let Some(table) = caller.written.intersection(&self.read).next() {
            return Some(format!(
                "independent work read {table}, and could see its caller's uncommitted writes there"
            ));
        }
        let saw_error = (self.guest.as_ref()).is_some_and(|it| it.state.lock().history.saw_error);
        if let Some(table) = caller.written.intersection(&self.written).next()
            && (self.has_failed || saw_error)
        {
            return Some(format!(
                "a write to {table} may have failed on its caller's uncommitted rows"
            ));
        }
        // MySQL's plain reads lock too, but those locks are shared.
        let locked_by_both = caller
            .locked
            .intersection(&self.locked)
            .filter(|_| rules.sees_tables);
        if let Some(table) = caller
            .locked
            .intersection(&self.written)
            .chain(locked_by_both)
            .next()
        {
            return Some(format!(
                "independent work might have waited for its caller's locks on {table}"
            ));
        }
        let shuts_out = |one: &Level, other: &Level| {
            one.written.contains(SCHEMA) && !(other.read.is_empty() && other.written.is_empty())
        };
        (shuts_out(self, caller) || shuts_out(caller, self)).then(|| {
            "DDL, `TRUNCATE` or `LOCK` came between a caller and its independent callee".to_owned()
        })
    }
}
