//! Readying a branch for one piece of the user's work.

use std::sync::Arc;

use txn_core::{Error, Transaction};

use super::Branch;
use super::lease::Lease;
use super::participant::enlist;
use super::state::State;
use crate::connection::{Purpose, Request, Turn};
use crate::dialect::Script;
use crate::driver::{Driver, Monitored};
use crate::support::{boxed, error};

impl<D: Driver> Branch<D> {
    /// Waits for the connection and brings it to where the caller's statements belong.
    pub async fn lease(
        self: Arc<Self>,
        transaction: &Transaction,
        request: &Request,
    ) -> Result<Lease<D>, D::Error> {
        self.state.check().map_err(D::wrap)?;
        let may_overlap = self.may_overlap(request);
        let turn = match &self.host {
            Some(host) => (host
                .turn(Some(self.id), &request.caller, request.user())
                .await)
                .map_err(D::wrap)?,
            None => request.turn_or_overlap(&self.session, may_overlap).await?,
        };
        let mut lease = Lease::within(turn, &self, transaction);
        if lease.turn.overlaps() {
            if self.admit_beside(transaction, request).map_err(D::wrap)? {
                lease.start(request);
                return Ok(lease);
            }
            drop(lease);
            let turn = boxed(|| request.turn(&self.session)).await?;
            lease = Lease::within(turn, &self, transaction);
        }
        if self.state.is_idle() {
            boxed(|| self.begin(&mut lease, request)).await?;
        } else if let Some(host) = &self.host {
            boxed(|| self.enter(host, &mut lease.turn, request)).await?;
        }
        if self.state.lock().needs_checking() {
            boxed(|| self.check_with_server(&mut lease.turn, false)).await;
        }
        self.state.check().map_err(D::wrap)?;

        let admitted = self.admit(transaction, |state| {
            state.note_use(transaction, request.purpose);
            state.savepoints.take_all()
        });
        let statements = admitted.map_err(D::wrap)?;
        if !statements.is_empty() {
            let sent = boxed(|| self.send_savepoints(&mut lease.turn, statements)).await;
            sent.map_err(D::wrap)?;
        }
        let has_snapshot = || self.state.lock().history.has_snapshot;
        if transaction.is_coordinated()
            && let Some(sql) = self.limit_lock_waits(transaction, has_snapshot())
        {
            let sent = boxed(|| self.send_wait_limit(&mut lease.turn, &sql)).await;
            sent.map_err(|error| lease.failed(error))?;
        }
        let needs_marker = match request.purpose {
            Purpose::Statement(script) if self.state.lock().is_ended_by(script) => {
                return Err(D::wrap(error::refuse_ending(transaction)));
            }
            Purpose::Statement(script) => self.state.lock().is_unsure_of(script),
            Purpose::Loan => true,
        };
        let needs_mark = self.dialect().is_server() && self.needs_mark(transaction, request);
        if self.may_need_arming(transaction, needs_mark) {
            let armed = boxed(|| self.arm(&mut lease.turn, transaction, needs_mark)).await;
            armed.map_err(|error| lease.failed(error))?;
        }
        if needs_marker {
            let marked = match request.purpose {
                Purpose::Loan => self.before_loan(&mut lease.turn, transaction).await,
                _ => boxed(|| self.before_script(&mut lease.turn, transaction)).await,
            };
            marked.map_err(|error| lease.failed(error))?;
        }
        if lease.turn.connection.is_none() {
            return Err(D::wrap(self.state.fail(error::connection_lost())));
        }
        lease.start(request);
        if let Some(job) = request.job.as_ref().filter(|_| may_overlap) {
            lease.turn.open_to_overlap(job);
        }
        Ok(lease)
    }

    /// Checks, now that it is our turn, that the caller's scope is still open and the innermost.
    /// Calls `note` while that is so.
    pub(super) fn admit<R>(
        self: &Arc<Self>,
        transaction: &Transaction,
        note: impl FnOnce(&mut State) -> R,
    ) -> Result<R, Error> {
        transaction.check()?;
        let mut state = self.state.lock();
        if !state.savepoints.were_ever_needed() {
            return Ok(note(&mut state));
        }
        drop(state);
        // Only inside an enlistment can no `nested` scope come or go between check and note.
        let note = |it: &Arc<Branch<D>>| Arc::ptr_eq(it, self).then(|| note(&mut it.state.lock()));
        enlist(transaction, &self.resource, || Err(error::ended()), note)?.ok_or_else(error::ended)
    }

    /// [`lease`](Self::lease)'s part for each statement on a lent connection.
    pub(super) async fn announce(
        &self,
        turn: &mut Turn<D>,
        transaction: &Transaction,
        script: Script,
    ) -> Result<(), D::Error> {
        if (self.state.lock().unchecked.script.as_ref()).is_some_and(|it| it.is_marked) {
            self.check_scripts(turn, false).await;
            self.state.check().map_err(D::wrap)?;
        }
        // It may be about to mend a failed transaction, or go back past a marker.
        if script.controls_transaction {
            return Ok(());
        }
        self.state.lock().history.has_snapshot |= !script.precedes_snapshot;
        if let Some(sql) = self.limit_lock_waits(transaction, !script.precedes_snapshot) {
            self.send_wait_limit(turn, &sql).await?;
        }
        let needs_mark = Self::may_be_stopped_from_outside(transaction);
        if self.may_need_arming(transaction, needs_mark) {
            self.arm(turn, transaction, needs_mark).await?;
        }
        if self.state.lock().is_unsure_of(script) {
            self.before_script(turn, transaction).await?;
        }
        Ok(())
    }

    /// Finds out what unseen work has done to the transaction, and records it. If that work is
    /// going to be `undone`, what is left of it is cancelled rather than awaited.
    pub(super) async fn check_with_server(&self, turn: &mut Turn<D>, undone: bool) {
        let (loan, undone) = {
            let mut state = self.state.lock();
            let undone = undone || state.savepoints.rollback_is_queued();
            (state.unchecked.loan.take(), undone)
        };
        if let Some(work) = loan {
            self.check_loan(turn, work, undone).await;
        }
        self.check_scripts(turn, undone).await;
    }
}
