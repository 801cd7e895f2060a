//! Sending what goes beyond a hand-written transaction, and doing without what a server refuses.

use std::sync::Arc;

use super::Lease;
use crate::dialect::{Extra, Row};
use crate::driver::{Driver, Outcome};
use crate::support::unique_number;

impl<D: Driver> Lease<D> {
    /// After a `BEGIN` that has failed: ends it, and gives whether some extra is refused.
    pub(crate) async fn find_refused_extras(&mut self) -> bool {
        let pool = Arc::clone(self.slot.pool());
        let Some(server) = pool.dialect.server() else {
            return false;
        };
        // Some of its settings may have been made.
        self.slot.lock().session.is_worn_out = true;
        let rollbacks = server.rollbacks(self.slot.lock().xid.as_deref());
        for rollback in rollbacks {
            drop(self.run(&rollback).await);
        }
        let mut is_any_refused = false;
        for (extra, trial) in server.trials() {
            let refusal = self.run(&trial).await.err();
            if let Some(error) = &refusal
                && !(pool.may_have_refused(error) && self.run("ROLLBACK").await.is_ok())
            {
                return false;
            }
            pool.extras.note(extra, refusal.is_none());
            is_any_refused |= refusal.is_some();
        }
        is_any_refused
    }

    /// Runs an extra by itself. Gives no rows if the server refuses it. In a PostgreSQL transaction it
    /// has a savepoint around it, until it has once worked.
    pub(crate) async fn run_extra(
        &mut self,
        extra: Extra,
        sql: &str,
        is_in_transaction: bool,
    ) -> Outcome<D, Option<Vec<Row>>> {
        let pool = Arc::clone(self.slot.pool());
        if !pool.extras.allow(extra) {
            return Ok(None);
        }
        let would_abort = is_in_transaction && pool.dialect.quirks().errors_abort;
        let is_guarded = would_abort && !pool.extras.have_worked(extra);
        if is_guarded {
            self.run("SAVEPOINT txn_extra").await?;
        }
        let answer = match self.run(sql).await {
            Err(error) if !pool.may_have_refused(&error) => return Err(error),
            answer => answer,
        };
        pool.extras.note(extra, answer.is_ok());
        let end = match (&answer, is_guarded) {
            (Ok(_), true) => "RELEASE SAVEPOINT txn_extra",
            (Err(_), true) => "ROLLBACK TO SAVEPOINT txn_extra;RELEASE SAVEPOINT txn_extra",
            (Err(_), false) if would_abort => return answer.map(Some),
            (_, false) => return Ok(answer.ok()),
        };
        self.run(end).await.map(|_| answer.ok())
    }

    /// Asks for the mark, unless it is known.
    pub(crate) async fn identify(&mut self, is_in_transaction: bool) -> Outcome<D> {
        let server = self.slot.dialect().server();
        if let Some(server) = server.filter(|_| self.slot.lock().running_mark().is_none()) {
            let rows = self.run_extra(Extra::Mark, server.has().identify, is_in_transaction);
            rows.await?.inspect(|it| self.note_identity(it));
        }
        Ok(())
    }

    /// Takes note of rows that are an identity, if there are any.
    pub(crate) fn note_identity(&self, rows: &[Row]) {
        let (slot, pool) = (&self.slot, self.slot.pool());
        let Some(server) = pool.dialect.server().filter(|_| !rows.is_empty()) else {
            return;
        };
        let values: Vec<_> = rows.iter().flatten().flat_map(|it| it.split(' ')).collect();
        let (identity, mut state) = (server.read_identity(&values), slot.lock());
        state.session.mark = identity.mark.or(state.session.mark);
        state.history.receipt = state.history.receipt.or(identity.receipt);
        (identity.time_limit).inspect(|&it| state.limits.note_shown_time(it));
        let monitor = state.session.monitor.clone();
        drop(state);
        if let Some(mark) = identity.mark.filter(|_| server.has().marks_sessions) {
            monitor.inspect(|it| _ = it.mark.set(mark));
            if identity.has_binary_log {
                pool.look_for_leftovers(mark, &slot.runtime);
            }
        }
    }

    /// Gives a session that is in no transaction a mark, if it has none.
    pub(crate) async fn mark_session(&mut self) -> Outcome<D> {
        let (server, mark) = (self.slot.dialect().server(), unique_number() >> 5);
        let unmarked = server.filter(|_| self.slot.lock().running_mark().is_none());
        let Some(rename) = unmarked.and_then(|it| it.name_session(mark)) else {
            return self.identify(false).await;
        };
        let rows =
            (self.run_extra(Extra::Mark, &rename, false).await).inspect_err(|_| self.close())?;
        let undo = rows.into_iter().flatten().flatten().next();
        self.slot.lock().session.name = undo.map(|undo| (mark, undo));
        Ok(())
    }
}
