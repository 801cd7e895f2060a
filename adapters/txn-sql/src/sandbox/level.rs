//! One transaction in a sandbox, and whether it and its callers would have met in production.

use std::sync::{Arc, Weak};

use txn_core::{Isolation, Transaction};

use super::activity::{ANY, Activity, SCHEMA, Tables};
use crate::dialect::{SandboxRules, Script};
use crate::driver::Driver;
use crate::slot::{Slot, State};

#[derive_where::derive_where(Default)]
pub(super) struct Level<D: Driver> {
    pub slot: Weak<Slot<D>>,
    /// `None` for autocommitted work.
    pub guest: Option<Transaction>,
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

impl<D: Driver> Level<D> {
    pub fn new(slot: &Arc<Slot<D>>) -> Level<D> {
        Level {
            slot: Arc::downgrade(slot),
            guest: slot.first.transaction.clone(),
            ..Level::default()
        }
    }

    pub fn is(&self, slot: &Slot<D>) -> bool {
        std::ptr::eq(self.slot.as_ptr(), slot)
    }

    pub fn with_state<R>(&self, change: impl FnOnce(&mut State) -> R) -> Option<R> {
        let slot = self.slot.upgrade().filter(|_| self.guest.is_some())?;
        Some(change(&mut slot.lock()))
    }

    pub fn is_read_only(&self) -> bool {
        self.guest.as_ref().is_some_and(Transaction::is_read_only)
    }

    fn isolation_is(&self, holds: fn(Isolation) -> bool) -> bool {
        self.guest.as_ref().is_some_and(|it| holds(it.isolation()))
    }

    pub fn has_written(&self) -> bool {
        self.sent_a_write || !self.written.is_empty()
    }

    /// Gives up its savepoint for the sake of a callee, if undoing that loses nothing.
    pub fn step_aside(&mut self, is_usable: bool) -> bool {
        let is_empty = !self.has_written() && !self.covers_a_commit;
        let can = self.has_savepoint && is_empty && (is_usable || !self.was_lent);
        if can {
            self.has_savepoint = false;
            self.with_state(|state| {
                state.savepoints.forget_sent();
                state.forget_loan();
            });
        }
        can
    }

    /// Notes what the counts will not show. `inserts_read` is for a MySQL schema with foreign keys,
    /// triggers or functions.
    pub fn expect(&mut self, rules: &SandboxRules, script: Script, inserts_read: bool) {
        self.was_lent |= script.is_loan;
        if script.is_hook_setting {
            return;
        }
        self.sent_a_write |= !script.is_query && !script.is_loan;
        self.may_have_locked |= script.takes_locks;
        if script.takes_locks && !script.is_query && !script.starts_with_write {
            // `LOCK TABLE` shuts others out as DDL does.
            self.written.insert(SCHEMA.to_owned());
        }
        if !rules.sees_tables && (inserts_read || !script.is_blind_insert) {
            self.may_have_read = true;
            self.may_have_locked |= self.isolation_is(rules.reads_lock);
        }
    }

    /// Takes in what has happened since the last look. Gives the reason if production could differ.
    pub fn account(
        &mut self,
        rules: &SandboxRules,
        mut since: Activity,
        callers: &[Level<D>],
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
        if let Some(clash) = callers.iter().find_map(|it| self.clash_with(rules, it)) {
            return Some(clash);
        } else if rules.read_only.is_none() && self.is_read_only() && !self.written.is_empty() {
            return Some("a `read_only` transaction wrote".to_owned());
        }
        let hidden = self.written_by_callees.intersection(&since.read).next();
        let table = hidden.filter(|_| self.isolation_is(rules.keeps_snapshot))?;
        Some(format!(
            "a transaction read {table}, and could see a callee's commit that its snapshot would hide"
        ))
    }

    fn clash_with(&self, rules: &SandboxRules, caller: &Level<D>) -> Option<String> {
        if let Some(table) = caller.written.intersection(&self.read).next() {
            return Some(format!(
                "independent work read {table}, and could see its caller's uncommitted writes there"
            ));
        }
        let saw_error = self.with_state(|it| it.history.saw_error) == Some(true);
        if let Some(table) = caller.written.intersection(&self.written).next()
            && (self.has_failed || saw_error)
        {
            return Some(format!(
                "a write to {table} may have failed on its caller's uncommitted rows"
            ));
        }
        // MySQL's plain reads lock too, but those locks are shared.
        let mut contested = Vec::from_iter(caller.locked.intersection(&self.written));
        contested.extend((caller.locked.intersection(&self.locked)).filter(|_| rules.sees_tables));
        if let Some(table) = contested.first() {
            return Some(format!(
                "independent work might have waited for its caller's locks on {table}"
            ));
        }
        let shuts_out = |one: &Self, other: &Self| {
            one.written.contains(SCHEMA) && !(other.read.is_empty() && other.written.is_empty())
        };
        (shuts_out(self, caller) || shuts_out(caller, self)).then(|| {
            "DDL, `TRUNCATE` or `LOCK` came between a caller and its independent callee".to_owned()
        })
    }
}
