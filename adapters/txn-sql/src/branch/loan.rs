//! Lending a branch's connection to user code, and finding out afterwards what that did.

use txn_core::Transaction;

use super::Branch;
use super::state::UnseenWork;
use crate::connection::{Health, Turn};
use crate::dialect::{Effect, Fact};
use crate::driver::{Driver, Monitored};
use crate::support::{SqlError, boxed, error, unique_number};

/// Set before a connection with no monitor is lent. If it is gone afterwards, so is the transaction.
const SET_MARKER: &str = "SAVEPOINT txn_lent";
const RELEASE_MARKER: &str = "RELEASE SAVEPOINT txn_lent";
const UNDO_MARKER: &str = "ROLLBACK TO SAVEPOINT txn_lent;RELEASE SAVEPOINT txn_lent";
const MOST_UNREAD_ERRORS: usize = 7;

/// What the server says of a transaction whose connection has come back.
enum Answer {
    Intact,
    /// Every later answer, the commit's too, would be that of the statement before.
    OutOfStep,
    /// The transaction refuses statements.
    Failed(SqlError),
    /// The marker is gone.
    Unmarked(SqlError),
    Lost(SqlError),
}

impl<D: Driver> Branch<D> {
    pub(super) async fn before_loan(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
    ) -> Result<(), D::Error> {
        // A host has adopted its own transaction.
        let is_adopted =
            self.host.is_some() || std::mem::replace(&mut self.state.lock().history.was_lent, true);
        if !is_adopted && let Some(connection) = &mut turn.connection {
            let adopted = boxed(|| self.session.pool.driver.adopt_transaction(connection)).await;
            adopted.inspect_err(|_| self.state.lock().history.was_lent = false)?;
        }
        let is_marked = self.session.state.lock().monitor.is_none();
        // A blocking driver's monitor hears all. An async one may be busy when the guard is dropped.
        if D::BLOCKING && !is_marked {
            return Ok(());
        }
        // Where errors abort, the loan's own marker tells of a commit too.
        if !self.dialect().rules().errors_abort() {
            boxed(|| self.before_script(turn, transaction)).await?;
        }
        if is_marked {
            boxed(|| turn.run(SET_MARKER)).await?;
        }
        self.state.suspect(transaction, is_marked, None);
        Ok(())
    }

    pub(super) async fn check_loan(&self, turn: &mut Turn<D>, work: UnseenWork, undone: bool) {
        if undone && !D::BLOCKING {
            self.session.stop();
        }
        let dialect = self.dialect();
        let (answer, unread) = self
            .ask(turn, work.is_marked.then_some(RELEASE_MARKER))
            .await;
        // A failed PostgreSQL transaction refuses a `RELEASE` unread, even if it is one that the
        // borrower began after committing ours. Only going back to the marker tells them apart.
        let undoing = match &answer {
            Answer::Failed(_) if work.is_marked && dialect.rules().errors_abort() => {
                Some(self.ask(turn, Some(UNDO_MARKER)).await.0)
            }
            _ => None,
        };
        // Only a token proves that the unread answers are over.
        if unread.is_some() && !matches!(undoing.as_ref().unwrap_or(&answer), Answer::Intact) {
            turn.close();
        }
        match (answer, undoing) {
            (Answer::Intact, _) => {}
            (Answer::OutOfStep, _) | (_, Some(Answer::OutOfStep)) => {
                turn.close();
                let cause = unread.unwrap_or(SqlError::client("it was left in mid-exchange"));
                (self.state).fail(error::failed(
                    "the borrowed connection is out of step",
                    cause,
                ));
            }
            (Answer::Unmarked(_), _) | (_, Some(Answer::Unmarked(_)))
                if dialect.rules().errors_abort() =>
            {
                self.state.fail(error::breach());
            }
            (Answer::Lost(error), _) | (_, Some(Answer::Lost(error))) => {
                // Nothing says that the borrower had not committed before the connection broke.
                if work.is_marked
                    && dialect.rules().errors_abort()
                    && self.session.state.lock().health == Health::Lost
                    && dialect.effect(&error) == Effect::Connection
                {
                    self.state.fail(error::unjudged());
                }
                self.state.record_loss(&work.transaction, &error, dialect);
            }
            // Outside XA the script's marker is asked next, and its counts tell more.
            (Answer::Unmarked(_), _)
                if dialect.is_server() && unread.is_none() && self.has_unasked_script() => {}
            (Answer::Failed(error) | Answer::Unmarked(error), _) => {
                self.explain_loss(work, &error, unread)
            }
        }
        if undone {
            self.session.outlast_signals().await;
        }
    }

    /// Runs `script`, and asks for a token. A driver answers first with the errors that user code
    /// left unread. Gives the first of those too.
    async fn ask(&self, turn: &mut Turn<D>, script: Option<&str>) -> (Answer, Option<SqlError>) {
        let (dialect, mut unread) = (self.dialect(), Vec::new());
        let answer = loop {
            let token = format!("txn {}", unique_number());
            let probe = format!("SELECT '{token}'");
            let error = match turn.run_then_ask(script, &probe).await {
                Ok(rows) if rows == [[token]] => break Answer::Intact,
                Ok(_) => break Answer::OutOfStep,
                Err(error) => self.describe(&error),
            };
            if dialect.says(&error, Fact::MissingSavepoint) {
                break Answer::Unmarked(error);
            }
            // A failed transaction does accept a rollback, so this would be an earlier answer.
            if dialect.says(&error, Fact::Aftermath) && script != Some(UNDO_MARKER) {
                break Answer::Failed(error);
            }
            let is_fatal = matches!(
                dialect.effect(&error),
                Effect::Conflict | Effect::Connection
            );
            if is_fatal || turn.connection.is_none() || unread.len() == MOST_UNREAD_ERRORS {
                break Answer::Lost(error);
            }
            unread.push(error);
        };
        (answer, unread.into_iter().next())
    }

    fn explain_loss(&self, work: UnseenWork, answer: &SqlError, unread: Option<SqlError>) {
        let dialect = self.dialect();
        let effect = if !dialect.rules().errors_abort() {
            Effect::Transaction
        } else {
            let seen = work.cause.as_ref().map(|it| dialect.effect(it));
            seen.filter(|it| *it == Effect::LockTimeout)
                .unwrap_or(Effect::Scope)
        };
        let cause = unread.or(work.cause).unwrap_or_else(|| {
            // It may be one that would repeat on this connection.
            self.session.state.lock().is_worn_out = true;
            SqlError::client(format!(
                "a statement on the borrowed connection failed, and the error was ignored ({answer})"
            ))
        });
        self.state.record(&work.transaction, &cause, effect);
    }
}
