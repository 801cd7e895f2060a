//! A test's one connection to a server, on which every transaction is a savepoint.
//!
//! Savepoints form a stack, so a transaction waits until only its own suspended callers are below
//! it. One that has written nothing steps off the stack while its callee runs. Whatever could still
//! differ from production fails the test: a rollback that would take a callee's commit with it, and
//! the clashes that `level` finds.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use event_listener::Event;
use parking_lot::Mutex;
use txn_core::testing::Sandbox;
use txn_core::{Error, TransactionId};

use super::activity::{Counts, Tables, count};
use super::level::{Actor, Level};
use crate::dialect::{Effect, Fact, Script};
use crate::pool::Pool;
use crate::request::Purpose;
use crate::runtime::within;
use crate::session::{Holder, Session, Turn};
use crate::{Caller, Dialect, Driver, SqlError};

/// How long one transaction waits for an unrelated one to leave the stage.
const PATIENCE: Duration = Duration::from_secs(5);

/// Runs the deferred checks that a real commit would, and leaves them deferred.
const CHECK_CONSTRAINTS: &str = "SAVEPOINT txn_check;SET CONSTRAINTS ALL IMMEDIATE;\
    ROLLBACK TO SAVEPOINT txn_check;RELEASE SAVEPOINT txn_check";

const MAY_DEFER: &str = "SELECT 'deferred' FROM pg_trigger WHERE tginitdeferred LIMIT 1";

/// Whether a MySQL `INSERT` can read more than its text says.
const INSERTS_READ: &str = "SELECT 'key' FROM information_schema.referential_constraints \
    WHERE constraint_schema = DATABASE() \
    UNION SELECT 'trigger' FROM information_schema.triggers WHERE trigger_schema = DATABASE() \
    UNION SELECT 'function' FROM information_schema.routines WHERE routine_schema = DATABASE()";

const NEEDS_NO_TRANSACTION: &str = "a statement cannot run inside the test's one transaction";
const LOST: &str = "the connection was lost, and with it what the test had committed";

pub(crate) struct Stage<D: Driver> {
    pub session: Arc<Session<D>>,
    sandbox: Sandbox,
    state: Mutex<State>,
    changed: Event,
}

#[derive(Default)]
struct State {
    has_begun: bool,
    inserts_read: bool,
    /// The autocommitted work on top runs on a schema with deferred constraints.
    may_defer: bool,
    levels: Vec<Level>,
    counts: Counts,
}

impl<D: Driver> Stage<D> {
    pub fn new(sandbox: &Sandbox, pool: &Arc<Pool<D>>) -> Stage<D> {
        let session = Session::new(pool, None);
        // Closing the connection is the rollback, and clears its session state too.
        session.state.lock().tainted = true;
        Stage {
            session,
            sandbox: sandbox.clone(),
            state: Mutex::default(),
            changed: Event::new(),
        }
    }

    fn dialect(&self) -> Dialect {
        self.session.pool.dialect
    }

    pub fn fail(&self, reason: &str) -> Error {
        self.sandbox
            .fail(&format!("on {}, {reason}", self.session.pool.resource))
    }

    /// Waits until `id` (or, with `None`, autocommitted work) may use the connection.
    pub async fn turn(
        &self,
        id: Option<TransactionId>,
        caller: &Caller,
        holder: Holder,
    ) -> Result<Turn<D>, Error> {
        let is_clear = || {
            let state = self.state.lock();
            let open: Vec<_> = state.levels.iter().filter_map(Level::id).collect();
            match id.filter(|id| open.contains(id)) {
                Some(id) => open.last() == Some(&id),
                None => open.iter().all(|other| caller.suspended.contains(other)),
            }
        };
        loop {
            let changed = self.changed.listen();
            if is_clear() {
                let turn = self.session.turn(holder.clone(), caller.loan).await;
                let mut turn = turn.map_err(|_| {
                    self.fail("a connection guard was held while other work needed a connection")
                })?;
                if is_clear() {
                    self.end_autocommit(&mut turn).await?;
                    return Ok(turn);
                }
            } else if within(PATIENCE, changed).await.is_none() {
                return Err(self.fail("two transactions had to run at the same time"));
            }
        }
    }

    /// Readies the connection for work of `actor`, or for autocommitted work.
    pub async fn enter(
        self: &Arc<Self>,
        turn: &mut Turn<D>,
        actor: Option<Actor>,
        purpose: Purpose,
    ) -> Result<(), Error> {
        if let Purpose::Statement(script) = purpose {
            if script.controls_transaction {
                return Err(self.fail_for_own_control());
            }
            self.check_access(script, actor.as_ref().is_some_and(|it| it.read_only))?;
        }
        if !std::mem::replace(&mut self.state.lock().has_begun, true) {
            let stage = Arc::clone(self);
            self.sandbox
                .check_at_end(|runs| Box::pin(async move { stage.finish(runs).await }));
            self.begin(turn).await?;
        }
        if let (Purpose::Statement(script), None) = (purpose, &actor) {
            self.check_not_ending(script)?;
        }
        if let Some(monitor) = &self.session.state.lock().monitor {
            monitor.supervise(actor.as_ref().map(|actor| &actor.ledger));
        }
        let id = actor.as_ref().map(|actor| actor.id);
        if id.is_none() || self.top(|top| top.id()) != Some(id) {
            self.make_room(turn).await?;
            self.state.lock().levels.push(Level::new(actor.clone()));
        }
        let is_foreign = |top: &mut Level| {
            (top.actor.as_ref().zip(actor.as_ref()))
                .is_some_and(|(one, other)| !Arc::ptr_eq(&one.ledger, &other.ledger))
        };
        if self.top(is_foreign) == Some(true) {
            return Err(self.fail("one transaction used it through two pools"));
        }
        let is_mysql = self.dialect() == Dialect::MySql;
        let inserts_read = self.state.lock().inserts_read;
        let is_supervised = turn.is_supervised();
        let had_savepoint = self.top(|top| {
            match purpose {
                // Its statements are noted one by one.
                Purpose::Loan if is_supervised => top.was_lent = true,
                _ => top.expect(self.dialect(), purpose, inserts_read),
            }
            std::mem::replace(&mut top.has_savepoint, true)
        });
        if had_savepoint == Some(false) {
            let savepoint = format!("SAVEPOINT {}", self.savepoint());
            let rows = match actor {
                Some(actor) if actor.read_only && !is_mysql => {
                    let sql = format!("{savepoint};SET LOCAL transaction_read_only = on");
                    turn.run(&sql).await
                }
                None if !is_mysql => turn.run_then_ask(Some(&savepoint), MAY_DEFER).await,
                _ => turn.run(&savepoint).await,
            };
            let rows = rows.map_err(|error| self.broke(turn, &error))?;
            self.state.lock().may_defer = !rows.is_empty();
        }
        Ok(())
    }

    /// Takes in a statement that is on its way on a lent connection.
    pub fn note_statement(&self, script: Script) {
        if script.controls_whole {
            self.fail_for_own_control();
        }
        // A refusal has failed the test, which is all that can still be done.
        let _ = self.check_access(script, self.top(|top| top.is_read_only()) == Some(true));
        let inserts_read = self.state.lock().inserts_read;
        self.top(|top| top.expect(self.dialect(), Purpose::Statement(script), inserts_read));
    }

    /// Whether the server has refused to make the test's transaction an XA one.
    pub fn lacks_xa(&self) -> bool {
        self.dialect() == Dialect::MySql && self.session.pool.begins_plainly.load(Ordering::Acquire)
    }

    /// Refuses for autocommitted work what XA would have.
    pub fn check_not_ending(&self, script: Script) -> Result<(), Error> {
        match self.lacks_xa() && script.ends_without_xa {
            true => Err(self.fail(NEEDS_NO_TRANSACTION)),
            false => Ok(()),
        }
    }

    pub fn fail_for_own_control(&self) -> Error {
        self.fail("a script began or ended a transaction of its own")
    }

    /// MySQL cannot make part of a transaction read-only.
    fn check_access(&self, script: Script, read_only: bool) -> Result<(), Error> {
        match self.dialect() == Dialect::MySql && read_only && !script.is_query {
            true => Err(self.fail("a `read_only` transaction sent something other than a query")),
            false => Ok(()),
        }
    }

    async fn begin(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        let begin = match self.dialect() {
            Dialect::MySql => format!(
                "SET TRANSACTION ISOLATION LEVEL READ COMMITTED;XA START 'txn.sandbox','{}'",
                crate::unique_number()
            ),
            // A stray `COMMIT` has to run the cursor's query, and so fails. After that, nothing
            // can write.
            _ => "BEGIN;SET default_transaction_read_only = on;COMMIT;\
                  BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;\
                  DECLARE txn_sandbox CURSOR WITH HOLD FOR SELECT 1 / (random() * 0)::int"
                .to_owned(),
        };
        let begun = async {
            let pool = &self.session.pool;
            if let Err(error) = turn.run(&begin).await {
                let refusal = pool.driver.describe(&error);
                if pool.dialect != Dialect::MySql || !pool.dialect.says(&refusal, Fact::Unsupported)
                {
                    return Err(error);
                }
                pool.begins_plainly.store(true, Ordering::Release);
                turn.run("SET autocommit = 0;START TRANSACTION").await?;
            }
            if let Some(server) = pool.dialect.server() {
                turn.run_for_identity(server.identify()).await?;
            }
            // The counts may still hold the connection's earlier work.
            let rows = turn.run(count(self.dialect())).await?;
            self.state.lock().counts.advance(rows);
            if self.dialect() == Dialect::MySql {
                let rows = turn.run(INSERTS_READ).await?;
                self.state.lock().inserts_read = !rows.is_empty();
            } else if turn.run("SHOW track_counts").await? != [["on"]] {
                self.fail("`track_counts` is off, so nothing says what a transaction has touched");
            }
            match &mut turn.connection {
                Some(connection) => self.session.pool.driver.adopt_transaction(connection).await,
                None => Ok(()),
            }
        };
        begun.await.map_err(|error| self.broke(turn, &error))
    }

    /// Takes stock of the callers, and has those that have only read give up their savepoints.
    async fn make_room(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        let ended = self.top(|top| {
            let mut entries = top.actor.as_ref()?.ledger.entries();
            // MySQL would let the callee's marker replace the caller's.
            entries
                .suspect
                .take_if(|_| self.dialect() == Dialect::MySql);
            entries
                .savepoints
                .rollback_is_queued()
                .then(|| entries.savepoints.take_ended())
        });
        if let Some(statements) = ended.flatten() {
            self.run(turn, &statements.join(";")).await?;
        }
        let is_usable = self.take_stock(turn).await;
        let step_aside = |top: &mut Level| {
            let is_empty = !top.has_written() && !top.covers_a_commit;
            let can = top.has_savepoint && is_empty && (is_usable || !top.was_lent);
            if let Some(actor) = top.actor.as_ref().filter(|_| can) {
                let mut entries = actor.ledger.entries();
                entries.savepoints.forget_sent();
                entries.suspect = None;
                top.has_savepoint = false;
            }
            can
        };
        if self.top(step_aside) == Some(true) {
            self.run(turn, &self.undo()).await?;
            self.take_stock(turn).await;
        }
        // After a failure, only the undoing shows whether a query had written.
        if !is_usable && self.top(|top| top.has_savepoint || top.has_written()) != Some(false) {
            return Err(
                self.fail("independent work began after a statement of its caller had failed")
            );
        }
        if self.top(|top| top.has_savepoint && top.is_read_only()) == Some(true) {
            return Err(self.fail("independent work would inherit its caller's `read_only`"));
        }
        Ok(())
    }

    /// Puts what has happened since the last look down to the top level, and checks it.
    /// Gives `false` if PostgreSQL is refusing statements after a failure.
    async fn take_stock(&self, turn: &mut Turn<D>) -> bool {
        let Ok(rows) = turn.run(count(self.dialect())).await else {
            self.top(|top| top.has_failed = true);
            return false;
        };
        let state = &mut *self.state.lock();
        let since = state.counts.advance(rows);
        if let Some((top, callers)) = state.levels.split_last_mut()
            && let Some(reason) = top.account(self.dialect(), since, callers)
        {
            self.fail(&reason);
        }
        true
    }

    /// Fails the test if a statement's error may be the sandbox's doing.
    pub fn note_failure(&self, error: &SqlError, effect: Effect) {
        let autocommits = self.top(|top| {
            top.has_failed = true;
            top.actor.is_none()
        });
        let has_code = |code| error.code() == Some(code);
        let needs_no_transaction =
            self.dialect().says(error, Fact::RefusedEnding) || has_code("25001");
        let reason = match effect {
            Effect::Connection => LOST,
            _ if autocommits == Some(true) && needs_no_transaction => NEEDS_NO_TRANSACTION,
            // At this isolation level, only the application raises it.
            _ if self.dialect() == Dialect::Postgres && has_code("40001") => return,
            Effect::Conflict | Effect::LockTimeout => {
                "a statement lost a fight for a lock, perhaps with another test"
            }
            _ => return,
        };
        self.fail(reason);
    }

    /// Stopping the transaction `id` would stop other work, or other work has held it up.
    pub fn note_interrupt(&self, id: TransactionId) {
        let is_busy = self.session.state.lock().holder.is_some();
        if self.top(|top| top.id().map_or(is_busy, |top| top != id)) == Some(true) {
            self.fail("a transaction was interrupted while other work had the connection");
        }
    }

    /// Ends the last autocommitted work, which nothing comes after to check.
    async fn finish(&self, executor_runs: bool) {
        if self.top(|top| top.actor.is_none()) != Some(true) {
            return;
        }
        if executor_runs || D::BLOCKING {
            let work = async {
                let mut turn = self.session.turn(Holder::Internal, None).await?;
                self.end_autocommit(&mut turn).await
            };
            // What it finds has failed the test already.
            within(PATIENCE, work).await;
            return;
        }
        let may_defer = self.state.lock().may_defer;
        if may_defer && self.top(|top| top.has_written() || top.was_lent) == Some(true) {
            self.fail("the test's runtime ended before its last statement's deferred constraints were checked");
        }
    }

    async fn end_autocommit(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        let Some((None, was_lent)) = self.top(|top| (top.id(), top.was_lent)) else {
            return Ok(());
        };
        if !self.take_stock(turn).await {
            // A failed statement undoes only itself, but this takes back the whole loan.
            self.run(turn, &self.undo()).await?;
            self.take_stock(turn).await;
            let monitor = self.session.state.lock().monitor.clone();
            let is_exact =
                !was_lent || monitor.is_some_and(|monitor| !monitor.loan_has_succeeded());
            self.pop(false);
            return match is_exact {
                true => Ok(()),
                false => Err(self.fail("a statement failed among others on a connection borrowed outside a transaction")),
            };
        }
        if self.check_constraints(turn).await.is_err() {
            return Err(self.broke(
                turn,
                &"an autocommitted statement broke a deferred constraint",
            ));
        }
        self.release(turn).await
    }

    async fn check_constraints(&self, turn: &mut Turn<D>) -> Result<(), D::Error> {
        if self.dialect() == Dialect::Postgres
            && self.top(|top| top.has_savepoint && top.has_written()) == Some(true)
        {
            let checked = turn.run(CHECK_CONSTRAINTS).await;
            let callers_wrote: Tables = {
                let levels = &self.state.lock().levels;
                levels
                    .iter()
                    .rev()
                    .skip(1)
                    .flat_map(|it| it.written.clone())
                    .collect()
            };
            // PostgreSQL runs the callers' pending checks too.
            let mixed = "deferred constraints were checked on a caller's uncommitted rows";
            if checked.is_err() && !callers_wrote.is_empty() {
                self.fail(mixed);
            }
            checked?;
            // The checks' scans are not the transaction's own reads.
            let rows = turn.run(count(Dialect::Postgres)).await?;
            let since = self.state.lock().counts.advance(rows);
            if !since.read.is_disjoint(&callers_wrote) {
                self.fail(mixed);
            } else if !since.written.is_empty() {
                self.fail("a deferred trigger wrote, which takes a real commit");
            }
        }
        Ok(())
    }

    /// Fails where a real commit of the transaction on top would.
    pub async fn vote(&self, turn: &mut Turn<D>) -> Result<(), D::Error> {
        self.take_stock(turn).await;
        self.check_constraints(turn).await
    }

    /// Commits the transaction on top. After an error it is still there, to be rolled back.
    pub async fn commit(&self, turn: &mut Turn<D>) -> Result<(), D::Error> {
        self.vote(turn).await?;
        self.release(turn).await.map_err(D::wrap)
    }

    async fn release(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        if self.top(|top| top.has_savepoint) == Some(true) {
            self.run(turn, &format!("RELEASE SAVEPOINT {}", self.savepoint()))
                .await?;
        }
        self.pop(true);
        Ok(())
    }

    /// Rolls back the transaction on top.
    pub async fn roll_back(&self, turn: &mut Turn<D>) -> Result<(), Error> {
        if self.top(|top| top.covers_a_commit) == Some(true) {
            self.fail_for_lost_commit();
        }
        if self.top(|top| top.has_savepoint) == Some(true) {
            self.run(turn, &self.undo()).await?;
            self.take_stock(turn).await;
        }
        self.pop(false);
        Ok(())
    }

    pub fn fail_for_lost_commit(&self) {
        self.fail("a `requires_new` or `suppress` commit had to outlive the rollback of a caller that had written");
    }

    /// Takes a transaction off the stack that could not be ended, as when the connection is lost.
    pub fn leave(&self, id: TransactionId) {
        let mut state = self.state.lock();
        if let Some(place) = state.levels.iter().position(|level| level.id() == Some(id)) {
            state.levels.truncate(place);
            self.session.state.lock().lost = true;
            self.fail(LOST);
            self.changed.notify(usize::MAX);
        }
    }

    fn pop(&self, committed: bool) {
        let mut state = self.state.lock();
        if let Some(level) = state
            .levels
            .pop()
            .filter(|level| committed && level.has_written())
        {
            for caller in &mut state.levels {
                caller
                    .written_by_callees
                    .extend(level.written.iter().cloned());
                caller.covers_a_commit |= caller.has_savepoint;
                if let Some(actor) = &caller.actor {
                    let savepoints = &mut actor.ledger.entries().savepoints;
                    savepoints.pin();
                    // Autocommitted work is ended late, maybe after its `nested` caller.
                    if savepoints.rollback_is_queued() {
                        self.fail_for_lost_commit();
                    }
                }
            }
        }
        self.changed.notify(usize::MAX);
    }

    fn top<R>(&self, read: impl FnOnce(&mut Level) -> R) -> Option<R> {
        self.state.lock().levels.last_mut().map(read)
    }

    fn savepoint(&self) -> String {
        format!("txn_sandbox_{}", self.state.lock().levels.len())
    }

    fn undo(&self) -> String {
        format!(
            "ROLLBACK TO SAVEPOINT {0};RELEASE SAVEPOINT {0}",
            self.savepoint()
        )
    }

    async fn run(&self, turn: &mut Turn<D>, sql: &str) -> Result<(), Error> {
        turn.run(sql)
            .await
            .map(drop)
            .map_err(|error| self.broke(turn, &error))
    }

    fn broke(&self, turn: &mut Turn<D>, cause: &dyn std::fmt::Display) -> Error {
        turn.close();
        self.state.lock().levels.clear();
        self.changed.notify(usize::MAX);
        self.fail(&format!("the test's one transaction has ended ({cause})"))
    }
}
