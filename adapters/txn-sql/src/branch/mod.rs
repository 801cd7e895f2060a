//! One transaction on one connection. This file readies it for statements; `end` finishes it.

mod begin;
mod end;
mod judge;
mod ledger;
mod limits;
mod loan;
mod participant;
mod promoted;
mod savepoints;

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use txn_core::adapter::Loan;
use txn_core::participant::Resource;
use txn_core::{Error, Isolation, Transaction};

pub(crate) use self::begin::guard_sqlite_writes;
pub(crate) use self::ledger::Ledger;
use self::ledger::Phase;
pub(crate) use self::participant::enlist;
use crate::dialect::Script;
use crate::holdings::Holding;
use crate::request::{Purpose, Request};
use crate::runtime::boxed;
use crate::sandbox::{Actor, Stage};
use crate::session::{Holder, Session, Turn};
use crate::{Caller, Dialect, Driver, Lease, error};

pub(crate) struct Branch<D: Driver> {
    session: Arc<Session<D>>,
    pub ledger: Arc<Ledger>,
    /// The primary's, even on a replica.
    resource: Resource,
    holding: Arc<Holding>,
    /// The first user. Its suspended callers wait for the commit too.
    caller: Caller,
    isolation: Isolation,
    read_only: bool,
    xid: OnceLock<String>,
    /// Set in a test sandbox, where the transaction is a savepoint on a shared connection.
    stage: Option<Arc<Stage<D>>>,
}

impl<D: Driver> Branch<D> {
    pub fn new(
        session: Arc<Session<D>>,
        resource: &Resource,
        transaction: &Transaction,
        isolation: Isolation,
        caller: &Caller,
        stage: Option<Arc<Stage<D>>>,
    ) -> Branch<D> {
        let (pool, read_only) = (&session.pool, transaction.is_read_only());
        let holding = Arc::new(Holding {
            transaction: transaction.id(),
            root: transaction.root(),
            resource: pool.resource.clone(),
            location: Arc::clone(&pool.location),
            writes: AtomicBool::new(!read_only),
            connected: AtomicBool::new(false),
            mark: AtomicU64::new(0),
            begun: OnceLock::new(),
            owner: OnceLock::new(),
        });
        holding.register();
        let ledger = Arc::new(Ledger::new(transaction));
        if stage.is_some() {
            ledger.entries().savepoints.series = crate::unique_number() as u32;
        }
        Branch {
            ledger,
            resource: resource.clone(),
            caller: Caller {
                kept: None,
                ..caller.clone()
            },
            session,
            holding,
            isolation,
            read_only,
            xid: OnceLock::new(),
            stage,
        }
    }

    fn dialect(&self) -> Dialect {
        self.session.pool.dialect
    }

    /// Waits for the connection and brings it to where the caller's statements belong.
    pub async fn lease(
        self: Arc<Self>,
        transaction: &Transaction,
        request: &Request,
    ) -> Result<Lease<D>, D::Error> {
        self.ledger.check().map_err(D::wrap)?;
        let turn = match &self.stage {
            Some(stage) => {
                let turn = || stage.turn(Some(transaction.id()), &request.caller, request.holder());
                boxed(turn).await.map_err(D::wrap)?
            }
            None => request.turn(&self.session).await?,
        };
        let mut lease = Lease::new(turn, Some((Arc::clone(&self), transaction.clone())));
        let is_idle = self.ledger.entries().phase == Phase::Idle;
        if let Some(stage) = &self.stage {
            let entered = boxed(|| self.enter(stage, &mut lease.turn, request)).await;
            entered.inspect_err(|error| {
                if is_idle {
                    self.could_not_begin(error)
                }
            })?;
        } else if is_idle {
            boxed(|| self.begin(&mut lease, request)).await?;
        }
        if self.ledger.entries().needs_verifying() {
            boxed(|| self.verify(&mut lease.turn, false)).await;
        }
        self.ledger.check().map_err(D::wrap)?;

        // Enlisting again checks, now that it is our turn, that the caller's scope is still the
        // innermost. No savepoint can come or go between that check and this plan.
        let plan = |branch: &Arc<Branch<D>>| {
            let mut entries = branch.ledger.entries();
            entries.transaction = transaction.clone();
            if let Purpose::Statement(script) = request.purpose {
                entries.sent_a_write |= !script.is_query;
                entries.has_snapshot |= !script.precedes_snapshot;
            }
            Arc::ptr_eq(branch, &self).then(|| entries.savepoints.take_all())
        };
        let planned = enlist(transaction, &self.resource, || Err(error::ended()), plan);
        let mut statements =
            (planned.and_then(|plan| plan.ok_or_else(error::ended))).map_err(D::wrap)?;
        statements.extend(self.take_lock_wait_limit(transaction));
        if !statements.is_empty() {
            let applied = boxed(|| self.apply(&mut lease.turn, statements)).await;
            applied.map_err(D::wrap)?;
        }

        let needs_mark = self.dialect().is_server() && self.needs_mark(transaction, request);
        let (is_ending, is_unsure) = match request.purpose {
            Purpose::Statement(it) => {
                let entries = self.ledger.entries();
                (entries.is_ended_by(it), entries.is_unsure_of(it))
            }
            Purpose::Loan => (false, false),
        };
        if is_ending {
            return Err(D::wrap(error::refuse_ending(transaction)));
        }
        let prepared = async {
            if self.may_need_arming(transaction, needs_mark) {
                boxed(|| self.arm(&mut lease.turn, transaction, needs_mark)).await?;
            }
            match request.purpose {
                Purpose::Loan => self.prepare_loan(&mut lease.turn, transaction).await,
                _ if is_unsure => {
                    (self.expect_hidden_statements(&mut lease.turn, transaction)).await
                }
                _ => Ok(()),
            }
        };
        prepared.await.map_err(|error| lease.failed(error))?;
        if lease.turn.connection.is_none() {
            return Err(D::wrap(self.ledger.fail(error::connection_lost())));
        }
        lease.start(request);
        Ok(lease)
    }

    /// [`lease`](Self::lease)'s part for each statement on a lent connection.
    pub async fn announce(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
        script: Script,
    ) -> Result<(), D::Error> {
        if self
            .ledger
            .entries()
            .unread
            .as_ref()
            .is_some_and(|it| it.is_marked)
        {
            self.check_hidden_statements(turn, false).await;
            self.ledger.check().map_err(D::wrap)?;
        }
        // It may be about to mend a failed transaction, or go back past a marker.
        if script.controls_transaction {
            return Ok(());
        }
        self.ledger.entries().has_snapshot |= !script.precedes_snapshot;
        let needs_mark = transaction.deadline().is_some() || transaction.is_coordinated();
        if self.may_need_arming(transaction, needs_mark) {
            self.arm(turn, transaction, needs_mark).await?;
        }
        if self.ledger.entries().is_unsure_of(script) {
            self.expect_hidden_statements(turn, transaction).await?;
        }
        Ok(())
    }

    /// A turn for our own statements.
    async fn turn(&self, holder: Holder, loan: Option<Loan>) -> Result<Turn<D>, Error> {
        match self
            .stage
            .as_ref()
            .filter(|_| self.ledger.entries().phase == Phase::Open)
        {
            Some(stage) => {
                boxed(|| stage.turn(Some(self.holding.transaction), &self.caller, holder)).await
            }
            None => self.session.turn(holder, loan).await,
        }
    }

    async fn enter(
        &self,
        stage: &Arc<Stage<D>>,
        turn: &mut Turn<D>,
        request: &Request,
    ) -> Result<(), D::Error> {
        request.connect(turn).await?;
        self.ledger.check().map_err(D::wrap)?;
        let actor = Actor {
            id: self.holding.transaction,
            ledger: Arc::clone(&self.ledger),
            isolation: self.isolation,
            read_only: self.read_only,
        };
        stage
            .enter(turn, Some(actor), request.purpose)
            .await
            .map_err(D::wrap)?;
        let mut entries = self.ledger.entries();
        entries.phase = Phase::Open;
        entries.lacks_xa |= stage.lacks_xa();
        Ok(())
    }

    /// Sends savepoint statements. If one fails, nothing says what the transaction holds.
    async fn apply(&self, turn: &mut Turn<D>, statements: Vec<String>) -> Result<(), Error> {
        if statements.is_empty() {
            return Ok(());
        }
        let Err(error) = turn.run(&statements.join(";")).await else {
            return Ok(());
        };
        self.ledger.check()?;
        Err(self.ledger.fail(error::failed("a savepoint failed", error)))
    }
}
