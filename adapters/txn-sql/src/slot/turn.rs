//! Taking turns on a slot's connection.
//!
//! Several users have one turn together in two cases, each through a second handle that the first
//! leaves in the slot: guards on one thread of a blocking driver, and statements that overlap.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::thread;
use std::time::Duration;

use futures_util::FutureExt;
use txn_core::Error;
use txn_core::adapter::{Loan, explain_failure, sleep};

use super::request::Request;
use super::state::{Health, Seen, State, User};
use super::{Inner, Lease, Slot};
use crate::dialect::Signal;
use crate::driver::{Amendment, Driver};
use crate::pool::Detached;
use crate::support::job::ABANDONED;
use crate::support::{Job, error, until, within};

/// How long to wait for user code to give the connection back. It may be waiting for us.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// How long a connection that was left in mid-exchange stays open while its session is ended.
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);

impl<D: Driver> Inner<D> {
    /// Whether a newcomer can have the present turn too.
    fn can_share(&self, may_overlap: bool) -> bool {
        let state = &self.state;
        let admits = match state.user() {
            Some(User::Borrower(holder, _)) => D::BLOCKING && *holder == thread::current().id(),
            // The newcomer may be the code that dropped one, and that may not have been sent yet.
            Some(User::Job(_)) if may_overlap => {
                let is_calm = state.signals_on_their_way == 0 && !state.is_lost();
                is_calm && !state.jobs().any(|it| it.is(ABANDONED))
            }
            _ => false,
        };
        admits && self.connection.is_some()
    }

    fn close_overlap(&mut self) -> Option<D::Connection> {
        let is_open = matches!(self.state.user(), Some(User::Job(_)));
        self.connection.take_if(|_| is_open)
    }
}

impl<D: Driver> Slot<D> {
    /// A turn for our own statements.
    pub fn own_turn(self: &Arc<Self>) -> impl Future<Output = Result<Lease<D>, Error>> {
        self.turn(&self.first, false)
    }

    /// Waits for the connection, and has whatever runs on it go on without its owner.
    pub fn turn(
        self: &Arc<Self>,
        request: &Request,
        may_overlap: bool,
    ) -> impl Future<Output = Result<Lease<D>, Error>> {
        let mut patience = None;
        let wait = poll_fn(move |cx| {
            let (user, epoch) = match self.try_turn(request, may_overlap, Some(cx.waker())) {
                Ok(lease) => return Poll::Ready(Ok(lease)),
                Err(busy) => busy,
            };
            if request.job.is_some() || request.script.is_loan {
                self.check()?;
            }
            let is_own = match &user {
                Some(User::Borrower(holder, _)) if D::BLOCKING => *holder == thread::current().id(),
                Some(User::Borrower(_, loan)) => loan.is_some() && *loan == request.loan,
                Some(User::Guest) => false,
                _ => return Poll::Pending,
            };
            patience.take_if(|(since, _)| *since != epoch);
            let (_, limit) = patience.get_or_insert_with(|| (epoch, sleep(PATIENCE)));
            if !is_own && limit.poll_unpin(cx).is_pending() {
                return Poll::Pending;
            }
            Poll::Ready(Err(match (user, &request.sandbox) {
                (Some(User::Guest), Some(it)) => error::two_at_once(it, &self.pool().resource),
                _ => error::still_lent(),
            }))
        });
        until(request.abandoned(), wait).map(|it| it.unwrap_or_else(|| Err(error::ended())))
    }

    /// Takes a turn if that needs no wait. Otherwise gives the present user and epoch, and has any
    /// `waker` told of the next change.
    pub fn try_turn(
        self: &Arc<Self>,
        request: &Request,
        may_overlap: bool,
        waker: Option<&Waker>,
    ) -> Result<Lease<D>, (Option<User>, u64)> {
        let mut inner = self.inner.lock();
        let is_free = inner.state.users.is_empty() && inner.state.signals_on_their_way == 0;
        let connection = match (is_free, inner.can_share(may_overlap)) {
            (true, _) => Some(inner.connection.take()),
            (_, true) => Some(inner.connection.as_ref().and_then(D::duplicate)),
            _ => None,
        };
        let (state, is_waiting) = (&mut inner.state, connection.is_none());
        let ticket = state.last_ticket.checked_add(1).unwrap_or(1);
        if !is_waiting {
            let user = request.job.clone().map_or(User::Txn, User::Job);
            state.users.push((ticket, user));
            state.last_ticket = ticket;
        }
        let (mut jobs, mut present) = (Vec::new(), (None, state.epoch));
        if is_free {
            state.set_interrupted(false);
        } else if let Some(waker) = waker {
            // Answers come in order, so one that nobody reads would hold up the rest.
            jobs.extend(state.jobs().cloned());
            present.0 = state.user().cloned();
            if is_waiting {
                let _: Poll<()> = state.listen(waker);
                // Or a steady flow of statements would keep us waiting.
                if !may_overlap {
                    inner.close_overlap();
                }
            }
        }
        drop(inner);
        jobs.iter().for_each(Job::hurry);
        Ok(Lease {
            connection: connection.ok_or(present)?,
            slot: Arc::clone(self),
            ticket,
            in_flight: false,
            afterwards: None,
        })
    }

    /// Lets no more statements join those that have the connection.
    pub fn close_overlap(&self) {
        self.inner.lock().close_overlap();
    }

    /// Whether only deferred writes have the connection, and more can be sent behind them.
    pub fn can_follow_deferred_writes(&self) -> bool {
        let inner = self.inner.lock();
        inner.state.has_only_deferred_users() && inner.can_share(true)
    }

    /// A handle for the last thing to be sent behind such writes.
    pub fn follow_deferred_writes(&self) -> Option<D::Connection> {
        let mut inner = self.inner.lock();
        (inner.state.has_only_deferred_users() && inner.can_share(true))
            .then(|| inner.close_overlap())?
    }

    /// `None` unless user code holds the connection, and then whether this thread can use it too.
    pub fn loan_is_in_reach(&self) -> Option<bool> {
        let inner = self.inner.lock();
        matches!(inner.state.user(), Some(User::Borrower(..))).then(|| inner.can_share(false))
    }
}

impl<D: Driver> Lease<D> {
    /// Called last before the user's SQL runs, with `admit` under the same lock. Gives how many have
    /// the turn now, or 0 if `admit` says no.
    pub(crate) fn start(&mut self, request: &Request, admit: impl Fn(&mut State) -> bool) -> usize {
        let mut inner = self.slot.inner.lock();
        if !admit(&mut inner.state) {
            return 0;
        }
        let state = &mut inner.state;
        state.note_callee(request);
        self.in_flight = !request.script.is_loan;
        state.loan = Seen {
            is_latest: request.script.is_loan,
            is_doomed_unseen: state.loan.is_doomed_unseen,
            ..Seen::default()
        };
        let users = state.users.len();
        if request.may_overlap && users == 1 {
            inner.connection = self.connection.as_ref().and_then(D::duplicate);
            self.slot.settle(inner);
        }
        users
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.slot.lock().users.len() > 1
    }

    pub(crate) fn pass_to(&self, user: User) {
        self.slot.update(|state| self.set_user(state, user));
    }

    fn set_user(&self, state: &mut State, user: User) {
        if let Some(own) = state.users.iter_mut().find(|it| it.0 == self.ticket) {
            own.1 = user;
        }
    }

    /// Marks the connection as being in the hands of user code on this thread.
    pub(crate) fn lend(&self, loan: Option<Loan>) {
        let user = User::Borrower(thread::current().id(), loan);
        let second_handle = self.connection.as_ref().and_then(D::duplicate);
        let mut inner = self.slot.inner.lock();
        inner.state.session.may_have_leftovers = !D::BLOCKING && second_handle.is_some();
        inner.connection = second_handle.filter(|_| D::BLOCKING);
        let is_autocommitted = inner.state.transaction.is_none();
        (inner.home.as_ref().filter(|_| is_autocommitted)).inspect(|it| it.pass_to(user.clone()));
        self.set_user(&mut inner.state, user);
        self.slot.settle(inner);
    }

    /// Closes the connection, which rolls back whatever is open on it. One that user code can still
    /// reach is closed when it comes back.
    pub(crate) fn close(&mut self) {
        let (slot, mut inner) = (&self.slot, self.slot.inner.lock());
        inner.state.degrade(Health::Lost);
        if matches!(inner.state.user(), Some(User::Borrower(..))) {
            return;
        }
        let handles = [inner.connection.take(), self.connection.take()];
        let mark = inner.state.session.mark.take();
        drop(inner);
        let handles = handles.map(|it| Detached::<D>::new(it, &slot.runtime));
        let (pool, was_in_flight) = (Arc::clone(slot.pool()), std::mem::take(&mut self.in_flight));
        // The server may be busy, or the network silent, so that it would keep the locks.
        if let Some((server, mark)) = pool.dialect.server().zip(mark).filter(|_| was_in_flight) {
            slot.runtime.spawn(async move {
                let terminate = async {
                    while !pool.finds(FAREWELL_LIMIT, mark).await.unwrap_or(false) {
                        sleep(FAREWELL_LIMIT / 8).await;
                    }
                    pool.ask(&server.signal(mark, Signal::Terminate)).await
                };
                within(FAREWELL_LIMIT, terminate).await;
                // Until now, no proxy could pass the session on.
                drop(handles);
            });
        }
    }
}

impl State {
    pub fn note_callee(&mut self, request: &Request) {
        self.callee = (!request.suspended.is_empty()).then(|| Box::new(request.origin()));
    }

    /// Gives what the borrower has not been told of why its statement was stopped.
    fn end_loan(&mut self) -> Option<Error> {
        if self.loan.has_begun || self.loan.is_obscure {
            self.degrade(Health::MaybeOpen);
        }
        match std::mem::take(&mut self.loan.amendment) {
            Amendment::Replace(reason) => Some(reason),
            _ => self.cancel_reason.take(),
        }
    }
}

impl<D: Driver> Drop for Lease<D> {
    fn drop(&mut self) {
        if self.in_flight {
            self.close();
        }
        let mut inner = self.slot.inner.lock();
        let state = &mut inner.state;
        let own = state.users.iter().position(|it| it.0 == self.ticket);
        let user = own.map(|at| state.users.remove(at).1);
        let unexplained = matches!(user, Some(User::Borrower(..))).then(|| state.end_loan());
        // The last to leave has the only handle.
        let connection = self.connection.take();
        if state.users.is_empty() {
            state.next_epoch();
            (state.cancel_reason, state.callee, state.own_sql) = (None, None, None);
            inner.connection = connection;
        } else {
            drop(connection);
        }
        self.slot.settle(inner);
        unexplained.flatten().into_iter().for_each(explain_failure);
    }
}
