//! Asking the server what work that txn could not see has done to the transaction.
//!
//! That is SQL whose text leaves doubt, a loan, or a statement whose end nobody saw. A savepoint is
//! set before it, and is gone afterwards if the transaction is. On MySQL the session's counts of
//! statements then say how it ended. In XA the server refuses every ending instead, but a handler
//! or a driver can swallow the refusal of a `ROLLBACK`, so there only those are counted.

use txn_core::Transaction;

use crate::dialect::{Effect, Fact, Row};
use crate::driver::{Driver, Outcome, Sight};
use crate::slot::{Health, Lease, Marker, Slot, Witness};
use crate::support::{SqlError, boxed, error, unique_number};
use crate::watchdog::Stop;

const SET_MARKER: &str = "SAVEPOINT txn_unseen";
const RELEASE_MARKER: &str = "RELEASE SAVEPOINT txn_unseen";
const UNDO_MARKER: &str = "ROLLBACK TO SAVEPOINT txn_unseen;RELEASE SAVEPOINT txn_unseen";
const FAIL_AGAIN: &str = "SELECT 1 / 0";
const MOST_UNREAD_ERRORS: usize = 7;

/// What the server says of the transaction.
#[derive(PartialEq)]
enum Answer {
    Intact,
    /// Every later answer, the commit's too, would be that of the statement before.
    OutOfStep,
    /// It refuses statements.
    Failed,
    /// The marker is gone.
    Unmarked,
    Lost,
}

impl<D: Driver> Lease<D> {
    pub(super) async fn before_loan(&mut self, scope: &Transaction) -> Outcome<D> {
        let (was_lent, sight) = self.slot.read(|it| (it.history.was_lent, it.sight()));
        // A host has adopted its own transaction.
        let is_adopted = was_lent || self.slot.route.host.is_some();
        if !is_adopted && let Some(connection) = &mut self.connection {
            D::set_in_transaction(connection, true).await?;
            self.slot.lock().history.was_lent = true;
        }
        // A blocking driver's monitor hears all. An async one may be busy when the guard is dropped.
        if !D::BLOCKING || sight == Sight::Nothing {
            // Where errors abort, the marker of any loan tells of a commit too.
            let is_script = !self.slot.dialect().quirks().errors_abort;
            boxed(|| self.set_marker(scope, is_script, sight == Sight::Nothing)).await?;
            self.slot.lock().doubt(scope, None);
        }
        Ok(())
    }

    /// Called before a script, or other work that `needs_savepoint` even where it cannot commit.
    pub(super) async fn set_marker(
        &mut self,
        scope: &Transaction,
        is_script: bool,
        needs_savepoint: bool,
    ) -> Outcome<D> {
        // SQLite's commit hook refuses for a writer, and a host guards its own transaction.
        let is_guarded = match &mut *self.slot.lock() {
            state if state.marker.is_some() => return Ok(()),
            state => {
                state.history.has_run_scripts |= is_script;
                let is_sole_writer = !self.slot.dialect().is_server() && state.history.may_write;
                is_sole_writer || state.xid.is_some() || self.slot.route.host.is_some()
            }
        };
        let counts = self.count_endings(is_guarded).await?;
        if counts.is_some() {
            // They can turn autocommit off for the session.
            self.slot.lock().degrade(Health::MaybeOpen);
        }
        let may_commit = is_script && !is_guarded;
        let has_savepoint = may_commit || needs_savepoint;
        if has_savepoint {
            self.run(SET_MARKER).await?;
        }
        self.slot.lock().marker = (has_savepoint || counts.is_some()).then(|| Marker {
            scope: scope.clone(),
            has_savepoint,
            may_commit,
            counts,
        });
        Ok(())
    }

    async fn count_endings(&mut self, is_guarded: bool) -> Outcome<D, Option<Vec<Row>>> {
        match self.slot.dialect().rules().ending_counts(is_guarded) {
            Some(sql) => self.run(sql).await.map(Some),
            None => Ok(None),
        }
    }

    /// Finds out what unseen work has done to the transaction, and records it. If that work is
    /// going to be `undone`, what is left of it is cancelled rather than awaited.
    pub(super) async fn check_with_server(&mut self, undone: bool) {
        let suspect = self.slot.lock().suspect.take();
        let undone = undone || self.slot.lock().savepoints.rollback_is_queued;
        let stops = undone && suspect.is_some();
        if stops && !D::BLOCKING {
            self.slot.stop(Stop::Statement);
        }
        self.check_marker(suspect, undone).await;
        if stops {
            self.slot.outlast_signals().await;
        }
    }

    /// `suspect` is the scope of statements that may have failed unseen, with any known cause.
    pub(super) async fn check_marker(
        &mut self,
        suspect: Option<(Transaction, Option<SqlError>)>,
        undone: bool,
    ) {
        let (slot, marker) = (self.slot.clone(), self.slot.lock().marker.clone());
        let errors_abort = slot.dialect().quirks().errors_abort;
        let has_savepoint = marker.as_ref().is_some_and(|it| it.has_savepoint);
        let may_commit = marker.as_ref().is_some_and(|it| it.may_commit);
        let mut unread = suspect.as_ref().map(|_| Vec::new());
        let (mut answer, mut error) =
            (self.probe(has_savepoint.then_some(RELEASE_MARKER), unread.as_mut())).await;
        // Only a token proves that the unread answers are over.
        let mut is_in_step = answer == Answer::Intact;
        // A failed PostgreSQL transaction refuses a `RELEASE` unread, even if it is one that the
        // work began after committing ours. Only going back to the marker tells them apart.
        if answer == Answer::Failed && has_savepoint && errors_abort {
            match self.probe(Some(UNDO_MARKER), unread.as_mut()).await {
                (Answer::Intact, _) => is_in_step = true,
                worse => (answer, error) = worse,
            }
            if is_in_step && may_commit && !undone {
                drop(self.run(FAIL_AGAIN).await);
            }
        }
        let unread = unread.and_then(|it| it.into_iter().next());
        if answer == Answer::OutOfStep || unread.is_some() && !is_in_step {
            self.close();
        }

        match (&answer, suspect) {
            (Answer::Unmarked, _) if errors_abort => drop(slot.fail(error::breach())),
            (Answer::Intact, _) | (_, None) => {}
            (Answer::OutOfStep, _) => {
                let cause = unread.unwrap_or(error.clone());
                let what = "the borrowed connection is out of step";
                slot.fail(error::failed(what, cause));
            }
            (Answer::Lost, Some((scope, _))) => {
                // Nothing says that the borrower had not committed before the connection broke.
                let has_broken = slot.lock().session.health == Health::Lost
                    && slot.dialect().effect(&error) == Effect::Connection;
                if has_savepoint && errors_abort && has_broken {
                    slot.fail(error::unjudged());
                }
                slot.record_loss(&scope, &error);
            }
            // The counts tell more.
            (Answer::Unmarked, _)
                if may_commit && slot.dialect().is_server() && unread.is_none() => {}
            (_, Some((scope, seen))) => slot.explain_loss(&scope, seen, unread, &error),
        }
        match marker {
            Some(marker) if may_commit && !is_in_step => {
                (self.judge_ending(marker, answer == Answer::Unmarked, &error)).await;
            }
            Some(marker) if !may_commit && !undone && marker.counts.is_some() => {
                match self.count_endings(true).await {
                    Ok(counts) if counts == marker.counts => {}
                    Ok(_) => (marker.scope).abort_scope(error::would_end()),
                    Err(error) => slot.record_loss(&marker.scope, &D::describe(&error)),
                }
            }
            _ => {}
        }
        // Not before, so that a check which is cut short still counts as missing.
        slot.lock().marker = None;
        if errors_abort {
            self.check_witness(false).await;
        }
    }

    /// Runs `script`. A driver answers first with the errors that user code left `unread`, so where
    /// there may be any it asks for a token too, until that comes.
    async fn probe(
        &mut self,
        script: Option<&str>,
        mut unread: Option<&mut Vec<SqlError>>,
    ) -> (Answer, SqlError) {
        let dialect = self.slot.dialect();
        loop {
            let token = format!("txn {}", unique_number());
            let is_in_step = match (&unread, script) {
                (Some(_), _) => {
                    let question = format!("SELECT '{token}'");
                    (self.run_then_ask(script, &question).await).map(|rows| rows == [[token]])
                }
                (None, Some(script)) => self.run(script).await.map(|_| true),
                (None, None) => Ok(true),
            };
            let no_error = || SqlError::client("it was left in mid-exchange");
            let error = match is_in_step {
                Ok(true) => return (Answer::Intact, no_error()),
                Ok(false) => return (Answer::OutOfStep, no_error()),
                Err(error) => D::describe(&error),
            };
            let is_fatal = [Effect::Conflict, Effect::Connection].contains(&dialect.effect(&error));
            match unread.as_mut().filter(|it| it.len() < MOST_UNREAD_ERRORS) {
                _ if dialect.says(&error, Fact::MissingSavepoint) => {
                    return (Answer::Unmarked, error);
                }
                // A failed transaction does accept a rollback, so this would be an earlier answer.
                _ if dialect.says(&error, Fact::Aftermath) && script != Some(UNDO_MARKER) => {
                    return (Answer::Failed, error);
                }
                Some(unread) if !is_fatal && self.connection.is_some() => unread.push(error),
                _ => return (Answer::Lost, error),
            }
        }
    }

    /// For a transaction whose marker `is_missing`, or could not be asked for because of `error`.
    async fn judge_ending(&mut self, marker: Marker, is_missing: bool, error: &SqlError) {
        let counts = (marker.counts).zip(self.count_endings(false).await.ok().flatten());
        let is_unchanged = counts.iter().any(|(before, after)| before == after);
        let but_rollbacks = |rows: Vec<Row>| {
            (rows.into_iter()).filter(|it| it.first().is_none_or(|it| it != "Com_rollback"))
        };
        let committed_nothing = !self.slot.dialect().is_server()
            || counts.is_some_and(|(before, after)| but_rollbacks(before).eq(but_rollbacks(after)));
        self.slot.fail(match (committed_nothing, is_missing) {
            (true, false) => return self.slot.record_loss(&marker.scope, error),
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
    pub(super) async fn check_witness(&mut self, commits: bool) {
        let (witness, lacks_xa) = self.slot.read(|it| (it.witness, it.lacks_xa));
        let may_be_gone = witness == Witness::Present
            && commits
            && lacks_xa
            && self.slot.lock().history.saw_error;
        let question = self.slot.dialect().quirks().witness;
        let Some((sql, values)) = question.filter(|_| witness == Witness::Needed || may_be_gone)
        else {
            return;
        };
        match (boxed(|| self.run(sql)).await, self.slot.transaction()) {
            (Ok(rows), _) if rows.concat() == values => {}
            (Ok(_), _) => drop(self.slot.fail(error::breach())),
            (Err(it), Ok(scope)) if may_be_gone => self.slot.record_loss(&scope, &D::describe(&it)),
            (Err(_), _) => drop(self.slot.fail(error::unjudged())),
        }
        self.slot.lock().witness = match lacks_xa {
            true => Witness::Absent,
            false => Witness::Present,
        };
    }
}

impl<D: Driver> Slot<D> {
    /// For a transaction that gave `answer` in place of the token.
    fn explain_loss(
        &self,
        scope: &Transaction,
        seen: Option<SqlError>,
        unread: Option<SqlError>,
        answer: &SqlError,
    ) {
        let effect = match seen.as_ref().map(|it| self.dialect().effect(it)) {
            _ if !self.dialect().quirks().errors_abort => Effect::Transaction,
            Some(Effect::LockTimeout) => Effect::LockTimeout,
            _ => Effect::Scope,
        };
        let cause = unread.or(seen).unwrap_or_else(|| {
            // It may be one that would repeat on this connection.
            self.lock().session.is_worn_out = true;
            SqlError::client(format!(
                "a statement on the borrowed connection failed, and the error was ignored ({answer})"
            ))
        });
        self.record(scope, &cause, effect);
    }
}
