//! Asking the server whether SQL that we could not read for sure has ended the transaction.
//!
//! A savepoint is set before such SQL, and is gone afterwards if the transaction is. In XA the
//! server refuses every ending instead, but a handler or a driver can swallow the refusal of a
//! `ROLLBACK`, so there the session's count of those is read before and after.

use txn_core::Transaction;

use super::Branch;
use super::state::{UnsureScript, Witness};
use crate::connection::{Health, Turn};
use crate::dialect::{Fact, Row};
use crate::driver::{Driver, Monitored};
use crate::support::error;

const SET_MARKER: &str = "SAVEPOINT txn_unread";
const RELEASE_MARKER: &str = "RELEASE SAVEPOINT txn_unread";
const UNDO_MARKER: &str = "ROLLBACK TO SAVEPOINT txn_unread;RELEASE SAVEPOINT txn_unread";
const FAIL_AGAIN: &str = "SELECT 1 / 0";

impl<D: Driver> Branch<D> {
    /// Called before work whose statements we do not see.
    pub(super) async fn before_script(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
    ) -> Result<(), D::Error> {
        if self.state.lock().unchecked.script.is_some() {
            return Ok(());
        }
        self.state.lock().history.has_run_scripts = true;
        // SQLite's commit hook refuses for a writer, and a host guards its own transaction.
        let is_guarded = match self.dialect().is_server() {
            true => self.uses_xa() || self.host.is_some(),
            false => self.state.lock().history.may_write,
        };
        let counts = self.count_endings(turn, is_guarded).await?;
        if counts.is_some() {
            // They can turn autocommit off for the session.
            self.session.degrade(Health::MaybeOpen);
        } else if is_guarded {
            return Ok(());
        }
        if !is_guarded {
            turn.run(SET_MARKER).await?;
        }
        self.state.lock().unchecked.script = Some(UnsureScript {
            transaction: transaction.clone(),
            is_marked: !is_guarded,
            counts,
        });
        Ok(())
    }

    async fn count_endings(
        &self,
        turn: &mut Turn<D>,
        is_guarded: bool,
    ) -> Result<Option<Vec<Row>>, D::Error> {
        match self.dialect().rules().ending_counts(is_guarded) {
            Some(sql) => turn.run(sql).await.map(Some),
            None => Ok(None),
        }
    }

    /// Records what that work has done. If it is going to be `undone`, only a commit matters.
    pub(super) async fn check_scripts(&self, turn: &mut Turn<D>, undone: bool) {
        let script = self.state.lock().unchecked.script.clone();
        match script {
            Some(script) if script.is_marked => self.check_marker(turn, script, undone).await,
            Some(script) if !undone => self.check_refusals(turn, script).await,
            _ => {}
        }
        // Not before, so that a check which is cut short still counts as missing.
        self.state.lock().unchecked.script = None;
        if self.dialect().rules().errors_abort() {
            self.check_witness(turn, false).await;
        }
    }

    async fn check_refusals(&self, turn: &mut Turn<D>, script: UnsureScript) {
        match self.count_endings(turn, true).await {
            Ok(counts) if counts == script.counts => {}
            Ok(_) => (script.transaction).abort_scope(error::misuse(error::ENDING_ADVICE)),
            Err(it) => {
                (self.state).record_loss(&script.transaction, &self.describe(&it), self.dialect())
            }
        }
    }

    async fn check_marker(&self, turn: &mut Turn<D>, script: UnsureScript, undone: bool) {
        let dialect = self.dialect();
        let Err(mut failure) = turn.ask(RELEASE_MARKER).await else {
            return;
        };
        // A failed transaction refuses a `RELEASE` unread, even if it is a new one.
        if dialect.rules().errors_abort() && dialect.says(&failure, Fact::Aftermath) {
            match turn.ask(UNDO_MARKER).await {
                Ok(_) if undone => return,
                Ok(_) => return drop(turn.run(FAIL_AGAIN).await),
                Err(second) => failure = second,
            }
        }
        let is_missing = dialect.says(&failure, Fact::MissingSavepoint);
        let counts = match script.counts {
            Some(before) => {
                (self.count_endings(turn, false).await.ok().flatten()).map(|it| (before, it))
            }
            None => None,
        };
        let is_unchanged = counts
            .as_ref()
            .is_some_and(|(before, after)| before == after);
        let but_rollbacks = |rows: Vec<Row>| {
            rows.into_iter()
                .filter(|it| it.first().is_none_or(|it| it != "Com_rollback"))
        };
        let committed_nothing = !dialect.is_server()
            || counts.is_some_and(|(before, after)| but_rollbacks(before).eq(but_rollbacks(after)));
        self.state.fail(match (committed_nothing, is_missing) {
            (true, false) => {
                return (self.state).record_loss(&script.transaction, &failure, dialect);
            }
            // No statement ended it, so the server did.
            (true, true) if is_unchanged => error::hidden_conflict(),
            (true, true) => error::ended_by_script(),
            (false, true) => error::breach(),
            (false, false) => error::unjudged(),
        });
    }

    /// Looks for what `BEGIN` left behind, if a statement that could not be marked may have
    /// committed, or if an error may have rolled back a transaction that is to `commit`. On MySQL
    /// this releases every savepoint.
    pub(super) async fn check_witness(&self, turn: &mut Turn<D>, commits: bool) {
        let (witness, lacks_xa, saw_error) = {
            let state = self.state.lock();
            (
                state.unchecked.witness,
                state.lacks_xa,
                state.history.saw_error,
            )
        };
        let may_be_gone = witness == Witness::Present && commits && lacks_xa && saw_error;
        let question = self.dialect().rules().witness();
        let Some((sql, values)) = question.filter(|_| witness == Witness::Needed || may_be_gone)
        else {
            return;
        };
        match turn.ask(sql).await {
            Ok(rows) if rows.concat() == values => {}
            Ok(_) => drop(self.state.fail(error::breach())),
            Err(_) if witness == Witness::Needed => drop(self.state.fail(error::unjudged())),
            Err(it) => (self.state).record_loss(&self.state.transaction(), &it, self.dialect()),
        }
        self.state.lock().unchecked.witness = match lacks_xa {
            true => Witness::Absent,
            false => Witness::Present,
        };
    }

    /// For the end of a rollback: says so if the server was never heard on such SQL.
    pub(super) fn admit_doubt(&self) {
        if self.has_unasked_script() && self.dialect().is_server() {
            self.state.fail(match self.session.is_lent_out_of_reach() {
                true => error::unjudged_loan(),
                false => error::unjudged(),
            });
        }
    }

    pub(super) fn has_unasked_script(&self) -> bool {
        let unchecked = &self.state.lock().unchecked;
        let is_marked = unchecked.script.as_ref().is_some_and(|it| it.is_marked);
        is_marked || unchecked.witness == Witness::Needed
    }
}
