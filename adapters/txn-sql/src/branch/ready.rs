//! Bringing the connection to where one piece of the user's work belongs.

use std::sync::Arc;

use txn_core::{Error, Transaction};

use super::participant::enlist;
use crate::dialect::{Extra, Script};
use crate::driver::{Driver, Outcome, Sight};
use crate::slot::{Health, Lease, Phase, Request, Route, Slot, State, Step};
use crate::support::{boxed, error, until};

impl<D: Driver> Slot<D> {
    /// A turn for work of `scope`, and how many share it. The common path is: take the turn, see
    /// that no SQL of ours has to come first, and go.
    pub async fn lease(
        self: &Arc<Self>,
        scope: &Transaction,
        request: &Request,
    ) -> Outcome<D, (Lease<D>, usize)> {
        let mut lease = (self.turn(request, request.may_overlap).await).map_err(D::wrap)?;
        scope.check().map_err(D::wrap)?;
        let is_ready = |state: &mut State| {
            !state.savepoints.were_ever_needed && self.admit_if_ready(state, scope, request)
        };
        match lease.start(request, is_ready) {
            0 => boxed(|| self.lease_slowly(lease, scope, request)).await,
            users => Ok((lease, users)),
        }
    }

    async fn lease_slowly(
        self: &Arc<Self>,
        mut lease: Lease<D>,
        scope: &Transaction,
        request: &Request,
    ) -> Outcome<D, (Lease<D>, usize)> {
        if request.may_overlap && self.lock().phase == Phase::Open {
            let start = || lease.start(request, |it| self.admit_if_ready(it, scope, request));
            if let users @ 1.. = self.admit(scope, start).map_err(D::wrap)? {
                return Ok((lease, users));
            }
            // Our SQL needs the connection to itself.
            self.close_overlap();
            if lease.is_shared() {
                drop(lease);
                lease = self.turn(request, false).await.map_err(D::wrap)?;
            }
        }
        if self.lock().phase == Phase::Idle {
            lease.begin(scope, request).await?;
        } else {
            self.check().map_err(D::wrap)?;
            lease.enter_host(request.script).await?;
        }
        if self.lock().needs_checking() {
            boxed(|| lease.check_with_server(false)).await;
        }
        self.check().map_err(D::wrap)?;
        let admitted = self.admit(scope, || {
            let state = &mut *self.lock();
            state.note_use(scope, request.script);
            let savepoints = state.savepoints.take_all();
            (savepoints, self.is_armed(state, scope, request))
        });
        let (savepoints, is_armed) = admitted.map_err(D::wrap)?;
        if !savepoints.is_empty() {
            (boxed(|| lease.send_savepoints(savepoints)).await).map_err(D::wrap)?;
        }
        if !is_armed {
            boxed(|| lease.arm(scope, request)).await?;
        }
        if request.script.is_loan {
            (lease.before_loan(scope).await).map_err(|it| lease.failed(Some(scope), it))?;
        }
        if lease.connection.is_none() {
            return Err(D::wrap(self.fail(error::connection_lost())));
        }
        let users = lease.start(request, |_| true);
        Ok((lease, users))
    }

    /// Checks that `scope` is still open and the innermost, and calls `note` while that is so.
    fn admit<R>(
        self: &Arc<Self>,
        scope: &Transaction,
        note: impl FnOnce() -> R,
    ) -> Result<R, Error> {
        scope.check()?;
        // Only inside an enlistment can no `nested` scope come or go between check and note.
        let note = |it: &Arc<Slot<D>>| Arc::ptr_eq(it, self).then(note);
        let resource = &self.route.primary.resource;
        enlist(scope, resource, || Err(error::ended()), note)?.ok_or_else(error::ended)
    }

    fn admit_if_ready(&self, state: &mut State, scope: &Transaction, request: &Request) -> bool {
        let is_lendable = D::BLOCKING && state.history.was_lent && state.sight() != Sight::Nothing;
        let is_ready = (state.phase == Phase::Open && state.is_sound() && !state.is_lost())
            && (self.route.host.is_none() && state.savepoints.are_all_sent())
            && (!state.needs_checking() && (is_lendable || !request.script.is_loan))
            && self.is_armed(state, scope, request);
        if is_ready {
            state.note_use(scope, request.script);
        }
        is_ready
    }

    /// Whether [`Lease::arm`] has nothing to do.
    pub(super) fn is_armed(&self, state: &State, scope: &Transaction, request: &Request) -> bool {
        let is_limited = || {
            state.limits.time_suits(scope.deadline())
                && (state.limits.waits_are_limited || scope.lock_wait_limit().is_none())
                && (state.session.mark.is_some() || !self.needs_mark(state, scope, request))
        };
        state.is_safe_from(request.script) && (self.own_server().is_none() || is_limited())
    }

    /// Whether closing the connection would not do to stop the request's statements. Asking for a
    /// transaction's mark costs a query, which most transactions are spared.
    pub(super) fn needs_mark(&self, state: &State, scope: &Transaction, request: &Request) -> bool {
        let is_hard_to_stop = match D::BLOCKING {
            // It may be in the middle of a statement when either of them comes to matter.
            true => scope.is_coordinated() || scope.has_dependents(),
            false => {
                (request.script.is_loan || request.kept.is_some())
                    || (state.savepoints.is_nested() || !self.allows(Extra::HangUpCheck))
            }
        };
        let has_others = scope.is_promoted() || !request.suspended.is_empty();
        (is_hard_to_stop || has_others || scope.deadline().is_some()) && self.allows(Extra::Mark)
    }

    /// The SQL that limits lock waits, if the transaction is promoted and that is not yet in force.
    /// Until it is, the watchdog enforces the limit.
    pub(super) fn limit_lock_waits(
        &self,
        state: &mut State,
        scope: &Transaction,
        may_query: bool,
    ) -> Option<String> {
        let limit = scope.lock_wait_limit()?;
        let server = (self.own_server()).filter(|it| may_query || !it.has().has_local_settings)?;
        (self.allows(Extra::LockLimit)).then(|| state.limits.limit_waits(server, limit))?
    }

    /// A turn for autocommitted work.
    pub async fn lease_outside(route: &Arc<Route<D>>, request: &Request) -> Outcome<D, Lease<D>> {
        let mut lease = loop {
            let slot = Slot::kept(route, &route.primary, request).unwrap_or_else(|| {
                let lone = Slot::new(Arc::clone(route), request.origin());
                lone.lock().is_done = true;
                Arc::new(lone)
            });
            // A transaction may claim a kept slot during the wait.
            let turn = until(slot.when(|it| it.is_claimed), slot.turn(request, false)).await;
            if let Some(lease) = turn.filter(|_| !slot.lock().is_claimed) {
                break lease.map_err(D::wrap)?;
            }
        };
        lease.connect(request).await?;
        match &route.host {
            Some(_) => lease.enter_host(request.script).await?,
            None => lease.ready_to_autocommit(request).await?,
        }
        lease.start(request, |_| true);
        Ok(lease)
    }
}

impl<D: Driver> Lease<D> {
    pub(super) async fn enter_host(&mut self, script: Script) -> Outcome<D> {
        let Some(host) = self.slot.route.host.clone() else {
            return Ok(());
        };
        (host.step(self, Step::Enter(script)).await).map_err(|it| D::wrap(error::adopt(it)))
    }

    async fn ready_to_autocommit(&mut self, request: &Request) -> Outcome<D> {
        self.check_nothing_left_open().await?;
        let (script, dialect) = (request.script, self.slot.dialect());
        let has_monitor = {
            let mut state = self.slot.lock();
            let is_unseen = script.is_loan && state.sight() != Sight::Statements;
            if is_unseen || script.controls_transaction || script.is_unsure {
                state.degrade(Health::MaybeOpen);
            }
            state.session.monitor.is_some()
        };
        match dialect.server() {
            None => self.guard_writes(request).await.map(drop),
            // A mark that is asked for once lets a read that nobody wants be ended on the server.
            Some(it) if it.has().marks_sessions && has_monitor && !D::BLOCKING => {
                self.mark_session().await
            }
            Some(_) if !request.suspended.is_empty() => self.mark_session().await,
            Some(_) => Ok(()),
        }
    }

    /// Readies an open transaction for a statement that may have to be stopped, or may end it.
    pub(super) async fn arm(&mut self, scope: &Transaction, request: &Request) -> Outcome<D> {
        let script = request.script;
        if self.slot.lock().is_ended_by(script) {
            return Err(D::wrap(error::refuse_ending(scope)));
        }
        let armed = async {
            let has_snapshot = self.slot.lock().history.has_snapshot;
            let script_of_ours = self.mark_and_limit(scope, request, has_snapshot).await?;
            if !script_of_ours.is_empty() {
                let rows = self.run(&script_of_ours.join(";")).await?;
                self.note_identity(&rows);
            }
            self.limit_time(scope).await?;
            let is_unsure = self.slot.lock().is_unsure_of(script);
            match is_unsure {
                true => self.set_marker(scope, true, false).await,
                false => Ok(()),
            }
        };
        armed.await.map_err(|error| match Error::find(&error) {
            Some(_) if D::BLOCKING => error,
            _ => self.failed(Some(scope), error),
        })
    }

    /// Sees to the mark and the limit on lock waits. What the server is known to accept is left for
    /// the caller to send, which can then save a round trip, and has to note any identity.
    pub(super) async fn mark_and_limit(
        &mut self,
        scope: &Transaction,
        request: &Request,
        may_query: bool,
    ) -> Outcome<D, Vec<String>> {
        let slot = Arc::clone(&self.slot);
        let (limit, lacks_mark) = {
            let state = &mut *slot.lock();
            let lacks_mark = state.session.mark.is_none() && slot.needs_mark(state, scope, request);
            (slot.limit_lock_waits(state, scope, may_query), lacks_mark)
        };
        let (mut script, extras) = (Vec::new(), &slot.pool().extras);
        match slot.own_server().filter(|_| lacks_mark && may_query) {
            Some(it) if D::SCRIPTS_GIVE_ROWS && extras.have_worked(Extra::Mark) => {
                script.push(it.has().identify.to_owned())
            }
            Some(_) => self.identify(true).await?,
            None => {}
        }
        match limit {
            Some(sql) if !extras.have_worked(Extra::LockLimit) => {
                let answer = self.run_extra(Extra::LockLimit, &sql, true).await?;
                if answer.is_none() {
                    slot.lock().limits.take_back_waits();
                }
            }
            limit => script.extend(limit),
        }
        Ok(script)
    }

    async fn limit_time(&mut self, scope: &Transaction) -> Outcome<D> {
        let (server, deadline) = (self.slot.own_server(), scope.deadline());
        let Some(server) = server.filter(|_| !self.slot.lock().limits.time_suits(deadline)) else {
            return Ok(());
        };
        // The body may have set a stricter one since.
        if let Some(sql) = server.has().own_time_limit {
            let rows = self.run_extra(Extra::TimeLimit, sql, true).await?;
            rows.inspect(|it| self.note_identity(it));
        }
        let Some(sql) = self.slot.lock().limits.limit_time(server, deadline) else {
            return Ok(());
        };
        let sent = self.run_extra(Extra::TimeLimit, &sql, true).await;
        match sent {
            Ok(Some(_)) => {}
            Ok(None) => self.slot.lock().limits.take_back_time(),
            Err(_) => self.slot.lock().limits.forget_time(),
        }
        sent.map(drop)
    }
}
