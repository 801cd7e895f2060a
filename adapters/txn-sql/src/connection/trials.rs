//! Doing without the extras that a server refuses, whatever its error.

use super::turn::Turn;
use crate::dialect::{Extra, Row};
use crate::driver::Driver;

impl<D: Driver> Turn<D> {
    /// After a `BEGIN` that has failed: ends it, and gives whether some extra is refused.
    pub async fn find_refused_extras(&mut self, xid: Option<&str>) -> bool {
        let pool = (*self.session.pool).clone();
        let Some(server) = pool.dialect.server() else {
            return false;
        };
        // Some of its settings may have been made.
        self.session.state.lock().is_worn_out = true;
        for rollback in server.rollbacks(xid) {
            drop(self.run(&rollback).await);
        }
        let mut is_any_refused = false;
        for (extra, trial) in server.trials() {
            match self.run(&trial).await {
                Ok(_) => pool.extras.note(extra, true),
                Err(error)
                    if pool.may_have_refused(&error) && self.run("ROLLBACK").await.is_ok() =>
                {
                    pool.extras.note(extra, false);
                    is_any_refused = true;
                }
                Err(_) => return false,
            }
        }
        is_any_refused
    }

    /// Runs an extra by itself. Gives no rows if the server refuses it. In a PostgreSQL transaction it
    /// has a savepoint around it, until it has once worked.
    pub async fn run_extra(
        &mut self,
        extra: Extra,
        sql: &str,
        is_in_transaction: bool,
    ) -> Result<Option<Vec<Row>>, D::Error> {
        let pool = (*self.session.pool).clone();
        if !pool.extras.allow(extra) {
            return Ok(None);
        }
        let would_abort = is_in_transaction && pool.dialect.rules().errors_abort();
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
}
