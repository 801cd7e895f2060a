//! Asking the server whether SQL that we could not read for sure has ended the transaction.
//!
//! A savepoint is set before such SQL, and is gone afterwards if the transaction is. In XA the
//! server refuses every ending instead, but a handler or a driver can swallow the refusal of a
//! `ROLLBACK`, so there the session's count of those is read before and after.

use std::sync::atomic::Ordering;

use txn_core::Transaction;

use super::Branch;
use super::ledger::Unread;
use crate::dialect::{Effect, Fact};
use crate::runtime::boxed;
use crate::session::Turn;
use crate::{Driver, Row, SqlError, error};

const SET_MARKER: &str = "SAVEPOINT txn_unread";
const RELEASE_MARKER: &str = "RELEASE SAVEPOINT txn_unread";
const UNDO_MARKER: &str = "ROLLBACK TO SAVEPOINT txn_unread;RELEASE SAVEPOINT txn_unread";
const FAIL_AGAIN: &str = "SELECT 1 / 0";

impl<D: Driver> Branch<D> {
    /// Called before work whose statements we do not see.
    pub async fn expect_hidden_statements(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
    ) -> Result<(), D::Error> {
        if self.ledger.entries().unread.is_some() {
            return Ok(());
        }
        // SQLite's commit hook refuses for a writer, and a sandbox guards its own transaction.
        let is_guarded = match self.dialect().is_server() {
            true => self.xid().is_some() || self.stage.is_some(),
            false => self.holding.writes.load(Ordering::Acquire),
        };
        let counts = boxed(|| self.count_endings(turn, is_guarded)).await?;
        if counts.is_some() {
            // They can turn autocommit off for the session.
            self.session.state.lock().unsupervised = true;
        } else if is_guarded {
            return Ok(());
        }
        if !is_guarded {
            boxed(|| turn.run(SET_MARKER)).await?;
        }
        self.ledger.entries().unread = Some(Unread {
            transaction: transaction.clone(),
            counts,
            is_marked: !is_guarded,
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
    pub(super) async fn check_hidden_statements(&self, turn: &mut Turn<D>, undone: bool) {
        let unread = self.ledger.entries().unread.clone();
        match unread {
            Some(unread) if unread.is_marked => self.check_marker(turn, unread, undone).await,
            Some(unread) if !undone => self.check_refusals(turn, unread).await,
            _ => {}
        }
        // Not before, so that a check which is cut short still counts as missing.
        self.ledger.entries().unread = None;
        if self.dialect().rules().errors_abort() {
            self.check_witness(turn, false).await;
        }
    }

    async fn check_refusals(&self, turn: &mut Turn<D>, unread: Unread) {
        match self.count_endings(turn, true).await {
            Ok(counts) if counts == unread.counts => {}
            Ok(_) => (unread.transaction).abort_scope(error::misuse(error::ENDING_ADVICE)),
            Err(failure) => {
                let failure = self.session.pool.driver.describe(&failure);
                self.record_loss(&unread.transaction, &failure);
            }
        }
    }

    async fn check_marker(&self, turn: &mut Turn<D>, unread: Unread, undone: bool) {
        let dialect = self.dialect();
        let Err(mut failure) = self.try_to(turn, RELEASE_MARKER).await else {
            return;
        };
        // A failed transaction refuses a `RELEASE` unread, even if it is a new one.
        if dialect.rules().errors_abort() && dialect.says(&failure, Fact::Aftermath) {
            match self.try_to(turn, UNDO_MARKER).await {
                Ok(_) if undone => return,
                Ok(_) => return drop(turn.run(FAIL_AGAIN).await),
                Err(second) => failure = second,
            }
        }
        let is_missing = dialect.says(&failure, Fact::MissingSavepoint);
        let committed_nothing = !dialect.is_server()
            || unread.counts.is_some()
                && (self.count_endings(turn, false).await).is_ok_and(|it| it == unread.counts);
        match (committed_nothing, is_missing) {
            (true, true) => drop(self.ledger.fail(error::ended_by_script())),
            (true, false) => self.record_loss(&unread.transaction, &failure),
            (false, true) => drop(self.ledger.fail(error::breach())),
            (false, false) => drop(self.ledger.fail(error::unjudged())),
        }
    }

    /// Looks for what `BEGIN` left behind, if a statement that could not be marked may have
    /// committed, or if an error may have rolled back a transaction that is to `commit`. On MySQL
    /// this releases every savepoint.
    pub(super) async fn check_witness(&self, turn: &mut Turn<D>, commits: bool) {
        let (is_unjudged, is_due) = {
            let entries = self.ledger.entries();
            let may_be_gone = commits && entries.lacks_xa && entries.saw_error;
            let is_due = entries.has_witness && (entries.is_unjudged || may_be_gone);
            (entries.is_unjudged, is_due)
        };
        let witness = self.dialect().rules().witness();
        let Some((sql, values)) = witness.filter(|_| is_due) else {
            return;
        };
        match self.try_to(turn, sql).await {
            Ok(rows) if rows.concat() == values => {}
            Ok(_) => drop(self.ledger.fail(error::breach())),
            Err(_) if is_unjudged => drop(self.ledger.fail(error::unjudged())),
            Err(failure) => {
                let transaction = self.ledger.entries().transaction.clone();
                self.record_loss(&transaction, &failure);
            }
        }
        let mut entries = self.ledger.entries();
        entries.is_unjudged = false;
        entries.has_witness = !entries.lacks_xa;
    }

    /// For the end of a rollback: says so if the server was never heard on such SQL.
    pub(super) fn admit_doubt(&self) {
        let entries = self.ledger.entries();
        let is_open = entries.is_unjudged || entries.unread.as_ref().is_some_and(|it| it.is_marked);
        drop(entries);
        if is_open && self.dialect().is_server() {
            self.ledger.fail(error::unjudged());
        }
    }

    fn record_loss(&self, transaction: &Transaction, failure: &SqlError) {
        let effect = match self.dialect().effect(failure) {
            effect @ (Effect::Conflict | Effect::Connection) => effect,
            _ => Effect::Transaction,
        };
        self.ledger.record(transaction, failure, effect);
    }

    async fn try_to(&self, turn: &mut Turn<D>, sql: &str) -> Result<Vec<Row>, SqlError> {
        (turn.run(sql).await).map_err(|error| self.session.pool.driver.describe(&error))
    }
}
