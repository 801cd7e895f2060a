//! Lending a branch's connection to user code, and finding out afterwards what that did.

use txn_core::Transaction;

use super::Branch;
use super::ledger::Suspect;
use crate::dialect::{Effect, Fact};
use crate::runtime::boxed;
use crate::session::Turn;
use crate::{Dialect, Driver, SqlError, error};

/// Set before a connection with no monitor is lent. If it is gone afterwards, so is the transaction.
const SET_MARKER: &str = "SAVEPOINT txn_lent";
const RELEASE_MARKER: &str = "RELEASE SAVEPOINT txn_lent";
const UNDO_MARKER: &str = "ROLLBACK TO SAVEPOINT txn_lent;RELEASE SAVEPOINT txn_lent";

impl<D: Driver> Branch<D> {
    pub(super) async fn prepare_loan(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
    ) -> Result<(), D::Error> {
        // A stage's transaction was adopted when it began.
        let was_adopted =
            self.stage.is_some() || std::mem::replace(&mut self.ledger.entries().adopted, true);
        if !was_adopted && let Some(connection) = &mut turn.connection {
            let adopted = boxed(|| self.session.pool.driver.adopt_transaction(connection)).await;
            adopted.inspect_err(|_| self.ledger.entries().adopted = false)?;
        }
        let marked = self.session.state.lock().monitor.is_none();
        // Where errors abort, the loan's own marker tells of a commit too.
        if (marked || !D::BLOCKING) && !self.dialect().rules().errors_abort() {
            self.expect_hidden_statements(turn, transaction).await?;
        }
        if marked {
            boxed(|| turn.run(SET_MARKER)).await?;
        }
        // An async driver may still be busy when the guard is dropped.
        if marked || !D::BLOCKING {
            self.ledger.suspect(transaction, marked);
        }
        Ok(())
    }

    /// Finds out what unseen work has done to the transaction, and records it. If that work is
    /// going to be `undone`, what is left of it is cancelled rather than awaited.
    pub(super) async fn verify(&self, turn: &mut Turn<D>, undone: bool) {
        let (suspect, undone) = {
            let mut entries = self.ledger.entries();
            (
                entries.suspect.take(),
                undone || entries.savepoints.rollback_is_queued(),
            )
        };
        if let Some(suspect) = suspect {
            self.examine(turn, suspect, undone).await;
        }
        self.check_hidden_statements(turn, undone).await;
    }

    async fn examine(&self, turn: &mut Turn<D>, suspect: Suspect, undone: bool) {
        let Suspect {
            transaction,
            marked,
            cause,
        } = suspect;
        if undone && !D::BLOCKING {
            self.session.stop();
        }
        let (dialect, driver) = (self.dialect(), &self.session.pool.driver);
        let mut unread: Option<SqlError> = None;
        // A driver answers first with the errors that user code left unread, one at a time.
        for tries_left in (0..8).rev() {
            let token = crate::unique_number();
            let (release, probe) = (
                marked.then_some(RELEASE_MARKER),
                format!("SELECT 'txn {token}'"),
            );
            let error = match turn.run_then_ask(release, &probe).await {
                Ok(rows) if rows == [[format!("txn {token}")]] => break,
                // Every later answer, the commit's too, would be that of the statement before.
                Ok(_) => {
                    turn.close();
                    let cause =
                        unread.map_or("it was left in mid-exchange".into(), |it| format!("{it}"));
                    self.ledger.fail(error::failed(
                        "the borrowed connection is out of step",
                        cause,
                    ));
                    break;
                }
                Err(error) => error,
            };
            let error = driver.describe(&error);
            let effect = dialect.effect(&error);
            if dialect.rules().errors_abort() && self.has_lost_marker(turn, marked, &error).await {
                self.ledger.fail(error::breach());
            } else if dialect.says(&error, Fact::MissingSavepoint)
                || dialect.says(&error, Fact::Aftermath)
            {
                // In XA only the server can have ended it. Outside XA that is checked next.
                let effect = if dialect == Dialect::MySql {
                    Effect::Transaction
                } else if cause.as_ref().map(|it| dialect.effect(it)) == Some(Effect::LockTimeout) {
                    Effect::LockTimeout
                } else {
                    effect
                };
                let cause = unread.or(cause).unwrap_or_else(|| unseen_failure(&error));
                self.ledger.record(&transaction, &cause, effect);
            } else if matches!(effect, Effect::Conflict | Effect::Connection) {
                self.ledger.record(&transaction, &error, effect);
            } else if tries_left == 0 {
                self.ledger
                    .record(&transaction, &error, Effect::Transaction);
            } else {
                unread.get_or_insert(error);
                continue;
            }
            break;
        }
        if undone {
            self.session.outlast_cancels().await;
        }
    }

    /// A failed PostgreSQL transaction refuses a `RELEASE` unread, even if it is one that the
    /// borrower began after committing ours. Only going back to the marker tells them apart.
    async fn has_lost_marker(&self, turn: &mut Turn<D>, marked: bool, error: &SqlError) -> bool {
        let (dialect, driver) = (self.dialect(), &self.session.pool.driver);
        if !marked || !dialect.says(error, Fact::Aftermath) {
            return dialect.says(error, Fact::MissingSavepoint);
        }
        let undone = turn.run(UNDO_MARKER).await;
        undone.is_err_and(|error| dialect.says(&driver.describe(&error), Fact::MissingSavepoint))
    }
}

fn unseen_failure(aftermath: &SqlError) -> SqlError {
    SqlError::client(format!(
        "a statement on the borrowed connection failed, and the error was ignored ({aftermath})"
    ))
}
