//! A branch's savepoints. None is sent before a statement needs it, so a `nested` scope that does
//! not touch the database costs no round trip.

use std::sync::Arc;

use txn_core::{Error, TransactionId};

use super::hook_run::{HookRun, Hooks, InsideHooks};

#[derive(Default)]
pub(crate) struct Savepoints {
    /// Keeps the names apart from those of other transactions on a test sandbox's connection.
    pub series: u32,
    /// How many `nested` scopes are open.
    open: usize,
    /// How many of those, from the outermost, the database knows of.
    sent: usize,
    /// Statements that must run before any other.
    queued: Vec<String>,
    pub rollback_is_queued: bool,
    pub were_ever_needed: bool,
    /// In a test sandbox, how many of the sent ones are older than a callee's commit.
    pinned: usize,
    hooks: Hooks,
}

impl Savepoints {
    pub fn push(&mut self) {
        self.open += 1;
        self.were_ever_needed = true;
        self.hooks.enter(self.open);
    }

    pub fn release(&mut self) {
        if let Some(name) = self.pop() {
            self.queued.push(format!("RELEASE SAVEPOINT {name}"));
        }
    }

    /// Gives whether there is anything to undo.
    pub fn roll_back(&mut self) -> bool {
        self.hooks.undo(self.open);
        let Some(name) = self.pop() else {
            return false;
        };
        // PostgreSQL would refuse a queued `RELEASE` after an error, and this covers it anyway.
        self.queued = vec![
            format!("ROLLBACK TO SAVEPOINT {name}"),
            format!("RELEASE SAVEPOINT {name}"),
        ];
        self.rollback_is_queued = true;
        true
    }

    fn pop(&mut self) -> Option<String> {
        let was_sent = self.sent == self.open && self.open > 0;
        self.open = self.open.saturating_sub(1);
        self.sent = self.sent.min(self.open);
        self.pinned = self.pinned.min(self.open);
        self.hooks.leave_to(self.open);
        was_sent.then(|| self.name(self.open))
    }

    pub fn hook_run(&mut self, id: u64) -> HookRun {
        self.hooks.run_of(id, self.open)
    }

    /// Makes `ids` the hooks that are in force in `own` for as long as the result is kept. Code
    /// `inside` one of those that are being run changes nothing.
    pub fn claim_hooks(
        &mut self,
        ids: &[u64],
        inside: &InsideHooks,
        own: TransactionId,
    ) -> Result<Option<Arc<()>>, Error> {
        let is_inside = (inside.0.iter()).any(|&(id, it)| it == own && self.hooks.has(id));
        ((!is_inside).then(|| self.hooks.claim(ids, self.open))).transpose()
    }

    /// Has the hooks run again.
    pub fn forget_hooks(&mut self) {
        self.hooks.undo(0);
        self.hooks.enter(self.open);
    }

    pub fn pin(&mut self) {
        self.pinned = self.sent;
    }

    pub fn innermost_is_pinned(&self) -> bool {
        self.pinned > 0 && self.pinned == self.open
    }

    /// The database no longer has any of them.
    pub fn forget_sent(&mut self) {
        self.forget_hooks();
        self.queued.clear();
        (self.sent, self.pinned, self.rollback_is_queued) = (0, 0, false);
    }

    pub fn is_nested(&self) -> bool {
        self.open > 0
    }

    /// Whether the innermost scope has sent nothing, and so has nothing to wait for at its end.
    pub fn innermost_is_unused(&self) -> bool {
        self.sent < self.open && !self.rollback_is_queued
    }

    /// The SQL for the scopes that have ended, if one of them was rolled back.
    pub fn take_rollback(&mut self) -> Vec<String> {
        match std::mem::take(&mut self.rollback_is_queued) {
            true => std::mem::take(&mut self.queued),
            false => Vec::new(),
        }
    }

    /// Whether [`take_all`](Self::take_all) has nothing to give.
    pub fn are_all_sent(&self) -> bool {
        self.queued.is_empty() && self.sent == self.open
    }

    /// The SQL that must run before a statement of the innermost scope.
    pub fn take_all(&mut self) -> Vec<String> {
        self.rollback_is_queued = false;
        let mut statements = std::mem::take(&mut self.queued);
        let set = |depth| format!("SAVEPOINT {}", self.name(depth));
        statements.extend((self.sent..self.open).map(set));
        self.sent = self.open;
        statements
    }

    fn name(&self, depth: usize) -> String {
        format!("txn_nested_{}_{depth}", self.series)
    }
}
