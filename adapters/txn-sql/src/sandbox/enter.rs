//! Putting work on top of a test's transaction.

use std::sync::Arc;

use txn_core::{Error, ErrorKind};

use super::level::Level;
use super::transaction::TestTransaction;
use crate::dialect::{Fact, Script, TableUse};
use crate::driver::{Driver, Outcome, Sight};
use crate::slot::{Lease, Request};
use crate::support::{error, unique_number};

impl<D: Driver> TestTransaction<D> {
    /// A turn on the slot that has the connection, once only suspended callers are on the stack.
    pub async fn wait_for_top(self: Arc<Self>, request: &Request) -> Result<Lease<D>, Error> {
        let is_own = |it: &Level<D>| it.guest.is_some() && it.guest == request.transaction;
        if self.stack.lock().levels.iter().any(is_own) {
            return Err(self.fail("one transaction used it through two pools"));
        }
        let is_caller =
            |it: &&Level<D>| (it.guest.iter()).any(|it| request.suspended.contains(&it.id()));
        let nearest_caller = || {
            let caller =
                (self.stack.lock().levels.iter().rfind(is_caller)).map(|it| it.slot.upgrade());
            caller.flatten().unwrap_or_else(|| Arc::clone(&self.slot))
        };
        let mut home = loop {
            let slot = nearest_caller();
            let turn = slot.turn(request, false).await.inspect_err(|it| {
                if it.kind() == ErrorKind::Misuse {
                    self.fail("a connection guard was held while other work needed a connection");
                }
            });
            // That caller may have ended meanwhile.
            if Arc::ptr_eq(&slot, &nearest_caller()) {
                break turn?;
            }
        };
        if !self.stack.lock().has_begun {
            // The test can go on if its first call is dropped, or finds no connection.
            (home.connect(request).await).map_err(|it| error::adopt(it.into()))?;
            self.stack.lock().has_begun = true;
            let this = Arc::clone(&self);
            (self.sandbox).check_at_end(|runs| Box::pin(async move { this.finish(runs).await }));
            (self.begin(&mut home).await).map_err(|error| self.broke(&mut home, &error))?;
        }
        self.end_autocommit(&mut home).await.map(|()| home)
    }

    pub async fn let_in(&self, turn: &mut Lease<D>, script: Script) -> Result<(), Error> {
        let slot = Arc::clone(&turn.slot);
        match &slot.first.transaction {
            _ if script.is_loan => {}
            _ if script.controls_transaction => return Err(self.fail_for_own_control()),
            Some(guest) => self.check_access(script, guest.is_read_only())?,
            None => self.admit(script)?,
        }
        if !self.top_is(|top| top.is(&slot)) {
            self.make_room(turn).await?;
            let (stack, mut state) = (&mut *self.stack.lock(), slot.lock());
            state.lacks_xa =
                state.transaction.is_some() && (stack.lacks_xa || slot.route.without_xa);
            state.savepoints.series = unique_number() as u32;
            stack.levels.push(Level::new(&slot));
        }
        let is_supervised = script.is_loan && slot.lock().sight() == Sight::Statements;
        match is_supervised {
            // Its statements are noted one by one.
            true => drop(self.top(|top| top.was_lent = true)),
            false => self.expect(script),
        }
        if self.top_is(|top| !std::mem::replace(&mut top.has_savepoint, true)) {
            self.set_savepoint(turn).await?;
        }
        Ok(())
    }

    /// Checks an autocommitted statement.
    pub fn admit(&self, script: Script) -> Result<(), Error> {
        if script.controls_whole {
            Err(self.fail_for_own_control())
        } else if script.ends_without_xa && self.stack.lock().lacks_xa {
            Err(self.fail_for_needing_no_transaction())
        } else {
            Ok(())
        }
    }

    pub fn expect(&self, script: Script) {
        let stack = &mut *self.stack.lock();
        let Some(top) = stack.levels.last_mut() else {
            return;
        };
        top.expect(self.rules, script, stack.inserts_read);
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

    async fn begin(&self, turn: &mut Lease<D>) -> Outcome<D> {
        let (pool, lacks_xa) = (self.slot.pool(), self.stack.lock().lacks_xa);
        if let Some(wish) = self.rules.wish {
            drop(turn.run(wish).await);
        }
        if let Err(error) = turn.run(&(self.rules.begin)(!lacks_xa)).await {
            let is_unsupported = self.slot.says(&error, Fact::Unsupported);
            if !(is_unsupported && pool.dialect.quirks().has_xa) {
                return Err(error);
            }
            self.stack.lock().lacks_xa = true;
            turn.run(&(self.rules.begin)(false)).await?;
        }
        turn.identify(true).await?;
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
            Some(connection) => D::set_in_transaction(connection, true).await,
            None => Ok(()),
        }
    }

    async fn set_savepoint(&self, turn: &mut Lease<D>) -> Result<(), Error> {
        let savepoint = format!("SAVEPOINT {}", self.savepoint());
        let is_read_only = turn.slot.is_read_only();
        let rows = match (self.rules.read_only, self.rules.deferred) {
            (Some(sql), _) if is_read_only => turn.run(&format!("{savepoint};{sql}")).await,
            (_, Some((any, _))) if turn.slot.first.transaction.is_none() => {
                turn.run_then_ask(Some(&savepoint), any).await
            }
            _ => turn.run(&savepoint).await,
        };
        let rows = rows.map_err(|error| self.broke(turn, &error))?;
        self.stack.lock().may_defer = !rows.is_empty();
        Ok(())
    }

    /// Takes stock of the callers, and has those that have only read give up their savepoints.
    async fn make_room(&self, turn: &mut Lease<D>) -> Result<(), Error> {
        let errors_abort = self.slot.dialect().quirks().errors_abort;
        let rollback = self.top(|top| {
            top.with_state(|state| {
                // MySQL would let the callee's marker replace the caller's.
                if !errors_abort {
                    state.forget_loan();
                }
                state.savepoints.take_rollback()
            })
        });
        if let Some(statements) = rollback.flatten().filter(|it| !it.is_empty()) {
            self.run(turn, &statements.join(";")).await?;
        }
        let is_usable = self.take_stock(turn).await;
        if self.top_is(|top| top.step_aside(is_usable)) {
            self.undo(turn).await?;
        }
        // After a failure, only the undoing shows whether a query had written.
        if !is_usable && !self.top_is(|top| !top.has_savepoint && !top.has_written()) {
            let reason = "independent work began after a statement of its caller had failed";
            return Err(self.fail(reason));
        }
        if self.top_is(|top| top.has_savepoint && top.is_read_only()) {
            return Err(self.fail("independent work would inherit its caller's `read_only`"));
        }
        Ok(())
    }
}
