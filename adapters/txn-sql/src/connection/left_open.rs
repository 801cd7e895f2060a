//! Finds a transaction that user code left open. Its statements, and later ones on a kept
//! connection, would report success and be rolled back when the connection is released.

use std::sync::Arc;

use txn_core::Error;

use super::session::{Health, Session, User};
use super::turn::Turn;
use crate::dialect::Fact;
use crate::driver::Driver;
use crate::support::{boxed, error};

impl<D: Driver> Session<D> {
    /// For the end of an autocommitted script: checks that its work is committed.
    pub async fn confirm_commit(self: Arc<Self>) -> Result<(), Error> {
        let mut turn = (self.turn(User::Txn, None).await).map_err(|_| error::unjudged())?;
        if turn
            .is_in_transaction()
            .await
            .map_err(|_| error::unjudged())?
        {
            return Err(error::left_open_by_script());
        }
        self.note_nothing_open();
        Ok(())
    }
}

impl<D: Driver> Turn<D> {
    /// Closes the connection and fails if it is in a transaction that is not ours.
    pub async fn check_nothing_left_open(&mut self) -> Result<(), D::Error> {
        // A guard that is still held may yet end what it began.
        let health = self.session.state.lock().health;
        if health != Health::MaybeOpen || self.is_shared() {
            return Ok(());
        }
        // An error may be one that user code left unread, and then every answer would come late.
        if (boxed(|| self.is_in_transaction()).await).inspect_err(|_| self.close())? {
            self.close();
            return Err(D::wrap(error::left_open()));
        }
        self.session.note_nothing_open();
        Ok(())
    }

    async fn is_in_transaction(&mut self) -> Result<bool, D::Error> {
        if let Some(known) = self.connection.as_ref().and_then(D::in_transaction) {
            return Ok(known);
        }
        let dialect = self.session.pool.dialect;
        let (probes, values_if_open) = dialect.rules().transaction_probe();
        let mut rows = Vec::new();
        for sql in probes {
            rows = match self.run(sql).await {
                Ok(rows) => rows,
                Err(error) => {
                    let described = self.session.pool.driver.describe(&error);
                    let is_open = dialect.says(&described, Fact::InTransaction);
                    let tells = is_open || dialect.says(&described, Fact::MissingSavepoint);
                    return if tells { Ok(is_open) } else { Err(error) };
                }
            };
        }
        Ok(values_if_open.is_some_and(|values| rows.concat() == values))
    }
}
