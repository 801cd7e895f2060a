//! What lets a branch's statements be stopped, and its callees find it: its mark and its limits.

use std::sync::Arc;

use txn_core::{Error, Transaction};

use super::Branch;
use super::state::Phase;
use crate::connection::{OpenBranch, Purpose, Request, Summary, Turn, User};
use crate::driver::{Driver, Monitored};

impl<D: Driver> Branch<D> {
    /// Whether closing the connection would not do to stop the request's statements. Asking for a
    /// transaction's mark costs a query, which most transactions are spared.
    pub(super) fn needs_mark(&self, transaction: &Transaction, request: &Request) -> bool {
        let may_be_dropped_alone = || {
            matches!(request.purpose, Purpose::Loan)
                || request.caller.kept.is_some()
                || self.session.pool.begins_plainly()
                || self.state.lock().savepoints.is_nested()
        };
        transaction.deadline().is_some()
            || !request.caller.suspended.is_empty()
            || transaction.is_coordinated()
            || !D::BLOCKING && may_be_dropped_alone()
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
            self.identify(turn, server.identify()).await?;
        }
        let deadline = transaction.deadline();
        if let Some(sql) = server.own_time_limit()
            && deadline.is_some()
            && !self.state.lock().limits.knows_own_time()
        {
            self.identify(turn, sql).await?;
        }
        let Some(sql) = self.state.lock().limits.limit_time(server, deadline) else {
            return Ok(());
        };
        let sent = turn.run(&sql).await.map(drop);
        sent.inspect_err(|_| self.state.lock().limits.forget_time())
    }

    /// Runs SQL whose rows, if any, are an identity.
    pub(super) async fn identify(&self, turn: &mut Turn<D>, sql: &str) -> Result<(), D::Error> {
        if let Some(identity) = turn.run_for_identity(sql).await? {
            let mut state = self.state.lock();
            state.history.receipt = state.history.receipt.or(identity.receipt);
            if let Some(own) = identity.time_limit {
                state.limits.note_own_time(own);
            }
        }
        Ok(())
    }

    /// The SQL that limits lock waits, if the transaction is promoted and that is not yet in force.
    pub(super) fn limit_lock_waits(&self, transaction: &Transaction) -> Option<String> {
        let limit = transaction.lock_wait_limit()?;
        (self.state.lock().limits).limit_waits(self.own_server()?, limit)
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
            && let Err(error) = self.identify(&mut turn, server.identify()).await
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
