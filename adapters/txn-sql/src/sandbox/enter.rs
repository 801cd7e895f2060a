//! Putting work on top of a test's transaction.

use std::sync::Arc;

use txn_core::{Error, TransactionId};

use super::level::Level;
use super::transaction::{TURN_LIMIT, TestTransaction};
use crate::branch::{Guest, Host};
use crate::connection::{Caller, Purpose, Turn, User};
use crate::dialect::{Extra, Fact, Script, TableUse};
use crate::driver::Driver;
use crate::support::{unique_number, within};

impl<D: Driver> TestTransaction<D> {
    pub async fn wait_for_top(
        &self,
        id: Option<TransactionId>,
        caller: &Caller,
        user: User,
    ) -> Result<Turn<D>, Error> {
        let is_clear = || {
            let stack = self.stack.lock();
            let open: Vec<_> = stack.levels.iter().filter_map(Level::id).collect();
            match id.filter(|id| open.contains(id)) {
                Some(id) => open.last() == Some(&id),
                None => open.iter().all(|other| caller.suspended.contains(other)),
            }
        };
        loop {
            let changed = self.changed.listen();
            if is_clear() {
                let turn = self.session.turn(user.clone(), caller.loan).await;
                let mut turn = turn.map_err(|_| {
                    self.fail("a connection guard was held while other work needed a connection")
                })?;
                if is_clear() {
                    self.end_autocommit(&mut turn).await?;
                    return Ok(turn);
                }
            } else if within(TURN_LIMIT, changed).await.is_none() {
                return Err(self.fail("two transactions had to run at the same time"));
            }
        }
    }

    pub async fn let_in(
        self: Arc<Self>,
        turn: &mut Turn<D>,
        guest: Option<Guest>,
        purpose: Purpose,
    ) -> Result<(), Error> {
        if !std::mem::replace(&mut self.stack.lock().has_begun, true) {
            let this = Arc::clone(&self);
            (self.sandbox).check_at_end(|runs| Box::pin(async move { this.finish(runs).await }));
            (self.begin(turn).await).map_err(|error| self.broke(turn, &error))?;
        }
        match (purpose, &guest) {
            (Purpose::Statement(it), _) if it.controls_transaction => {
                return Err(self.fail_for_own_control());
            }
            (Purpose::Statement(it), Some(guest)) => self.check_access(it, guest.read_only)?,
            (Purpose::Statement(it), None) => self.admit(it)?,
            (Purpose::Loan, _) => {}
        }
        let state = guest.as_ref().map(|it| &it.state);
        self.session.monitor_transaction(state);
        let id = guest.as_ref().map(|it| it.id);
        if id.is_none() || self.top(|top| top.id()) != Some(id) {
            self.make_room(turn).await?;
            let mut stack = self.stack.lock();
            if let Some(mut state) = state.map(|it| it.lock()) {
                state.lacks_xa |= stack.lacks_xa;
                state.savepoints.series = unique_number() as u32;
            }
            stack.levels.push(Level::new(guest.clone()));
        }
        let is_foreign = |top: &mut Level| {
            (top.guest.as_ref().zip(state))
                .is_some_and(|(one, other)| !Arc::ptr_eq(&one.state, other))
        };
        if self.top_is(is_foreign) {
            return Err(self.fail("one transaction used it through two pools"));
        }
        match purpose {
            // Its statements are noted one by one.
            Purpose::Loan if turn.is_supervised() => drop(self.top(|top| top.was_lent = true)),
            _ => self.expect(purpose),
        }
        if self.top_is(|top| !std::mem::replace(&mut top.has_savepoint, true)) {
            self.set_savepoint(turn, guest.as_ref()).await?;
        }
        Ok(())
    }

    pub fn expect(&self, purpose: Purpose) {
        let stack = &mut *self.stack.lock();
        let Some(top) = stack.levels.last_mut() else {
            return;
        };
        top.expect(self.rules, purpose, stack.inserts_read);
        let Purpose::Statement(script) = purpose else {
            return;
        };
        match script.table_use {
            Some(TableUse::MakesTemporary(table)) => drop(stack.temporary_tables.insert(table)),
            Some(TableUse::Writes(table)) if stack.temporary_tables.contains(&table) => {
                top.writes_to_temporary_tables += 1;
            }
            // A name may be a real table's again.
            Some(TableUse::Drops(Some(table))) => drop(stack.temporary_tables.remove(&table)),
            Some(TableUse::Drops(None)) => stack.temporary_tables.clear(),
            _ => {}
        }
    }

    /// For a database that cannot make part of a transaction read-only.
    pub fn check_access(&self, script: Script, read_only: bool) -> Result<(), Error> {
        let is_harmless = match script.table_use {
            Some(TableUse::Writes(table)) => self.stack.lock().temporary_tables.contains(&table),
            _ => script.is_query || script.is_hook_setting,
        };
        match self.rules.read_only.is_none() && read_only && !is_harmless {
            true => Err(self.fail("a `read_only` transaction sent something other than a query")),
            false => Ok(()),
        }
    }

    async fn begin(&self, turn: &mut Turn<D>) -> Result<(), D::Error> {
        let (pool, lacks_xa) = (&self.session.pool, self.stack.lock().lacks_xa);
        if let Some(wish) = self.rules.wish {
            drop(turn.run(wish).await);
        }
        if let Err(error) = turn.run(&(self.rules.begin)(!lacks_xa)).await {
            let is_unsupported = pool
                .dialect
                .says(&pool.driver.describe(&error), Fact::Unsupported);
            if !(is_unsupported && pool.dialect.rules().has_xa()) {
                return Err(error);
            }
            self.stack.lock().lacks_xa = true;
            turn.run(&(self.rules.begin)(false)).await?;
        }
        if let Some(server) = pool.dialect.server() {
            turn.identify(Extra::Mark, server.identify(), true).await?;
        }
        // The counts may still hold the connection's earlier work.
        let rows = turn.run(self.rules.activity).await?;
        self.stack.lock().counts.advance(rows);
        if let Some(query) = self.rules.inserts_read {
            let rows = turn.run(query).await?;
            self.stack.lock().inserts_read = !rows.is_empty();
        }
        if let Some(requirement) = &self.rules.requirement
            && !turn.run(requirement.unmet).await?.is_empty()
        {
            self.fail(requirement.message);
        }
        match &mut turn.connection {
            Some(connection) => pool.driver.adopt_transaction(connection).await,
            None => Ok(()),
        }
    }

    async fn set_savepoint(&self, turn: &mut Turn<D>, guest: Option<&Guest>) -> Result<(), Error> {
        let savepoint = format!("SAVEPOINT {}", self.savepoint());
        let rows = match (guest, self.rules.read_only, &self.rules.deferred) {
            (Some(guest), Some(sql), _) if guest.read_only => {
                turn.run(&format!("{savepoint};{sql}")).await
            }
            (None, _, Some(deferred)) => turn.run_then_ask(Some(&savepoint), deferred.any).await,
            _ => turn.run(&savepoint).await,
        };
        let rows = rows.map_err(|error| self.broke(turn, &error))?;
        self.stack.lock().may_defer = !rows.is_empty();
        Ok(())
    }

    /// Takes stock of the callers, and has those that have only read give up their savepoints.
    async fn make_room(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        let errors_abort = self.session.pool.dialect.rules().errors_abort();
        let rollback = self.top(|top| {
            let mut state = top.guest.as_ref()?.state.lock();
            // MySQL would let the callee's marker replace the caller's.
            state.unchecked.loan.take_if(|_| !errors_abort);
            Some(state.savepoints.take_rollback()).filter(|it| !it.is_empty())
        });
        if let Some(statements) = rollback.flatten() {
            self.run(turn, &statements.join(";")).await?;
        }
        let is_usable = self.take_stock(turn).await;
        if self.top_is(|top| top.step_aside(is_usable)) {
            self.undo(turn).await?;
        }
        // After a failure, only the undoing shows whether a query had written.
        if !is_usable && !self.top_is(|top| !top.has_savepoint && !top.has_written()) {
            return Err(
                self.fail("independent work began after a statement of its caller had failed")
            );
        }
        if self.top_is(|top| top.has_savepoint && top.is_read_only()) {
            return Err(self.fail("independent work would inherit its caller's `read_only`"));
        }
        Ok(())
    }
}
