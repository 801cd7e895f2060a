//! What lets a branch's statements be stopped, and its callees find it: its mark and its limits.

use std::sync::Arc;

use txn_core::{Error, Transaction};

use super::Branch;
use super::state::Phase;
use crate::connection::{OpenBranch, Purpose, Request, Summary, Turn, User};
use crate::dialect::{Extra, Identity};
use crate::driver::{Driver, Monitored};

impl<D: Driver> Branch<D> {
    /// Whether closing the connection would not do to stop the request's statements. Asking for a
    /// transaction's mark costs a query, which most transactions are spared.
    pub(super) fn needs_mark(&self, transaction: &Transaction, request: &Request) -> bool {
        let may_be_dropped_alone = || {
            matches!(request.purpose, Purpose::Loan)
                || request.caller.kept.is_some()
                || !self.allows(Extra::HangUpCheck)
                || self.state.lock().savepoints.is_nested()
        };
        let needs_it = Self::may_be_stopped_from_outside(transaction)
            || !request.caller.suspended.is_empty()
            || !D::BLOCKING && may_be_dropped_alone();
        needs_it && self.allows(Extra::Mark)
    }

    /// The part of [`needs_mark`](Self::needs_mark) that can come to hold while a guard is kept.
    pub(super) fn may_be_stopped_from_outside(transaction: &Transaction) -> bool {
        transaction.deadline().is_some()
            || transaction.is_coordinated()
            || D::BLOCKING && transaction.has_dependents()
    }

    /// Whether [`arm`](Self::arm) may have anything to do.
    pub(super) fn may_need_arming(&self, transaction: &Transaction, needs_mark: bool) -> bool {
        needs_mark && self.session.state.lock().mark.is_none()
            || transaction.deadline().is_some()
            || self.state.lock().limits.time_is_limited()
    }

    /// Readies an open transaction for a statement that may have to be stopped.
    pub(super) async fn arm(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
        needs_mark: bool,
    ) -> Result<(), D::Error> {
        let Some(server) = self.own_server() else {
            return Ok(());
        };
        let lacks_mark = needs_mark && self.session.state.lock().mark.is_none();
        if lacks_mark && self.state.lock().history.has_snapshot {
            self.note_identity(turn.identify(Extra::Mark, server.identify(), true).await?);
        }
        let deadline = transaction.deadline();
        if self.state.lock().limits.time_suits(deadline) {
            return Ok(());
        }
        // The body may have set a stricter one since.
        if let Some(sql) = server.own_time_limit() {
            self.note_identity(turn.identify(Extra::TimeLimit, sql, true).await?);
        }
        let Some(sql) = self.state.lock().limits.limit_time(server, deadline) else {
            return Ok(());
        };
        let sent = turn.run_extra(Extra::TimeLimit, &sql, true).await;
        match sent {
            Ok(Some(_)) => {}
            Ok(None) => self.state.lock().limits.take_back_time(),
            Err(_) => self.state.lock().limits.forget_time(),
        }
        sent.map(drop)
    }

    pub(super) fn note_identity(&self, identity: Option<Identity>) {
        if let Some(identity) = identity {
            let mut state = self.state.lock();
            state.history.receipt = state.history.receipt.or(identity.receipt);
            (identity.time_limit).inspect(|&it| state.limits.note_shown_time(it));
        }
    }

    /// The SQL that limits lock waits, if the transaction is promoted and that is not yet in force.
    /// Until it is, the waits are watched from here.
    pub(super) fn limit_lock_waits(
        &self,
        transaction: &Transaction,
        may_query: bool,
    ) -> Option<String> {
        let limit = transaction.lock_wait_limit()?;
        let server = self
            .own_server()
            .filter(|it| may_query || !it.has_local_settings())?;
        self.allows(Extra::LockLimit).then_some(())?;
        self.state.lock().limits.limit_waits(server, limit)
    }

    /// Sends what [`limit_lock_waits`](Self::limit_lock_waits) gave, by itself.
    pub(super) async fn send_wait_limit(
        &self,
        turn: &mut Turn<D>,
        sql: &str,
    ) -> Result<(), D::Error> {
        if turn.run_extra(Extra::LockLimit, sql, true).await?.is_none() {
            self.state.lock().limits.take_back_waits();
        }
        Ok(())
    }

    async fn identify_if_free(self: Arc<Self>) {
        let Ok(mut turn) = self.session.try_turn(User::Txn) else {
            return;
        };
        let may_ask = {
            let state = self.state.lock();
            let is_open = state.phase == Phase::Open && state.is_sound();
            is_open && state.is_settled() && state.history.has_snapshot
        };
        if let Some(server) = self.dialect().server().filter(|_| may_ask)
            && let Err(error) = turn.identify(Extra::Mark, server.identify(), true).await
        {
            let error = self.describe(&error);
            let effect = self.dialect().effect(&error);
            self.state.record(&self.state.transaction(), &error, effect);
        }
        drop(turn);
        self.turn_ended();
    }
}

impl<D: Driver> OpenBranch for Branch<D> {
    fn summary(&self) -> Summary {
        let mark = self.session.state.lock().mark;
        let state = self.state.lock();
        Summary {
            transaction: self.id,
            root: state.transaction.root(),
            pool: self.session.pool.resource.clone(),
            writes: state.history.may_write,
            mark,
            begun: state.history.begun.clone(),
        }
    }

    fn find_mark(self: Arc<Self>) {
        self.session.runtime.clone().spawn(self.identify_if_free());
    }

    fn give_way(self: Arc<Self>, cause: Error) {
        self.state.fail(cause);
        self.roll_back_in_background();
    }
}
