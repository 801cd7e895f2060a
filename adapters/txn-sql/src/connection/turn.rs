//! Taking turns on a session's connection.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use txn_core::Error;
use txn_core::adapter::{Loan, sleep};

use super::caller::Caller;
use super::detached::Detached;
use super::session::{Health, Session, SessionState, User};
use crate::dialect::Signal;
use crate::driver::Driver;
use crate::support::{Control, boxed, error, within};

/// How long to wait for user code to give the connection back. It may be waiting for us.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);
/// How long a connection that was left in mid-exchange stays open while its session is ended.
const FAREWELL_LIMIT: Duration = Duration::from_secs(1);

/// The right to use a session's connection.
pub(crate) struct Turn<D: Driver> {
    pub session: Arc<Session<D>>,
    pub connection: Option<D::Connection>,
    /// Set while an exchange with the database is unfinished.
    pub in_flight: bool,
    pub(super) overlapping_job: Option<Arc<dyn Control>>,
}

impl<D: Driver> Session<D> {
    /// Waits for the connection. `loan` is the newest loan to the code that asks.
    pub async fn turn(self: &Arc<Self>, user: User, loan: Option<Loan>) -> Result<Turn<D>, Error> {
        match self.try_turn(user.clone()) {
            Ok(turn) => Ok(turn),
            Err(_) => boxed(|| self.wait_for_turn(user, loan, false)).await,
        }
    }

    pub(super) async fn wait_for_turn(
        self: &Arc<Self>,
        user: User,
        own: Option<Loan>,
        may_overlap: bool,
    ) -> Result<Turn<D>, Error> {
        loop {
            let changed = self.changed.listen();
            match self.try_turn(user.clone()) {
                Ok(turn) => return Ok(turn),
                Err(Some(User::Borrower { loan, thread, .. })) => {
                    let is_own = match D::BLOCKING {
                        true => thread == thread::current().id(),
                        false => loan.is_some() && loan == own,
                    };
                    if is_own || within(PATIENCE, changed).await.is_none() {
                        return Err(error::still_lent());
                    }
                }
                Err(Some(User::Job(job))) => {
                    job.hurry();
                    match &user {
                        User::Job(own) if may_overlap => {
                            if let Some(turn) = self.join_overlap(own) {
                                return Ok(turn);
                            }
                        }
                        // Or a steady flow of statements would keep us waiting.
                        _ => self.state.lock().close_overlap(),
                    }
                    changed.await;
                }
                Err(_) => changed.await,
            }
        }
    }

    /// Takes the connection if it is free, or else gives its user.
    pub fn try_turn(self: &Arc<Self>, user: User) -> Result<Turn<D>, Option<User>> {
        let mut state = self.state.lock();
        if state.user.is_some() || state.signals_on_their_way > 0 {
            return self.share(&mut state).ok_or_else(|| state.user.clone());
        }
        state.user = Some(user);
        state.cancel_reason = None;
        state.monitor.as_ref().inspect(|it| it.resume());
        Ok(self.turn_with(state.connection.take()))
    }

    /// A second turn for the thread that has borrowed the connection, if the driver allows one.
    pub fn share(self: &Arc<Self>, state: &mut SessionState<D::Connection>) -> Option<Turn<D>> {
        match &mut state.user {
            Some(User::Borrower { thread, guards, .. }) if *thread == thread::current().id() => {
                let connection = D::share(state.connection.as_ref()?)?;
                *guards += 1;
                Some(self.turn_with(Some(connection)))
            }
            _ => None,
        }
    }

    /// Whether user code holds the connection, and we cannot use it meanwhile.
    pub fn is_lent_out_of_reach(self: &Arc<Self>) -> bool {
        let mut state = self.state.lock();
        let is_lent = matches!(state.user, Some(User::Borrower { .. }));
        let shared = self.share(&mut state);
        drop(state);
        is_lent && shared.is_none()
    }

    pub(super) fn turn_with(self: &Arc<Self>, connection: Option<D::Connection>) -> Turn<D> {
        Turn {
            session: Arc::clone(self),
            connection,
            in_flight: false,
            overlapping_job: None,
        }
    }
}

impl<D: Driver> Turn<D> {
    /// Takes a connection from the pool if the session has none.
    pub async fn connect(&mut self, caller: &Caller) -> Result<(), D::Error> {
        if self.session.state.lock().is_lost() {
            return Err(D::wrap(error::connection_lost()));
        }
        if self.connection.is_none() {
            let connection = self.session.pool.take(caller).await?;
            let cancel_request = self.session.pool.driver.cancel_request(&connection);
            let (monitor, mut state) = (D::monitor(&connection), self.session.state.lock());
            // Sending it costs the connection, which a caller that keeps it still needs.
            state.cancel_request = cancel_request.filter(|_| caller.kept.is_none());
            let known = D::session_id(&connection).or(monitor.as_ref().map(|it| &it.mark));
            state.mark = known.and_then(|id| id.get().copied());
            state.monitor = monitor;
            self.connection = Some(connection);
        }
        Ok(())
    }

    pub(super) fn detach(&mut self) -> Detached<D> {
        let Session { pool, runtime, .. } = &*self.session;
        Detached::new(&pool.driver, runtime.clone(), self.connection.take())
    }

    /// Closes the connection, which rolls back whatever is open on it. One that user code can still
    /// reach is closed when it comes back.
    pub fn close(&mut self) {
        self.session.degrade(Health::Lost);
        let mut state = self.session.state.lock();
        if matches!(state.user, Some(User::Borrower { .. })) {
            return;
        }
        let (second_handle, mark) = (state.connection.take(), state.mark.take());
        drop(state);
        self.session.discard(second_handle);
        let (connection, pool) = (self.detach(), Arc::clone(&self.session.pool));
        let was_in_flight = std::mem::take(&mut self.in_flight);
        // The server may be busy, or the network silent, so that it would keep the locks.
        if let Some((server, mark)) = pool.dialect.server().zip(mark).filter(|_| was_in_flight) {
            self.session.runtime.spawn(async move {
                let terminate = async {
                    while !pool.finds(mark).await {
                        sleep(FAREWELL_LIMIT / 8).await;
                    }
                    pool.ask(&server.signal(mark, Signal::Terminate)).await
                };
                within(FAREWELL_LIMIT, terminate).await;
                // Until now, no proxy could pass the session on.
                drop(connection);
            });
        }
    }

    /// Marks the connection as being in the hands of user code on this thread.
    pub fn lend(&self, loan: Option<Loan>) {
        let mut state = self.session.state.lock();
        let guards = match state.user {
            Some(User::Borrower { guards, .. }) => guards,
            _ => 1,
        };
        let thread = thread::current().id();
        state.user = Some(User::Borrower {
            loan,
            thread,
            guards,
        });
        state.connection = self.connection.as_ref().and_then(D::share);
        state.may_have_leftovers = self.connection.as_ref().and_then(D::overlap).is_some();
        drop(state);
        self.session.changed.notify(usize::MAX);
    }

    /// Whether the connection's monitor hears of every statement.
    pub fn is_supervised(&self) -> bool {
        let monitor = self.connection.as_ref().and_then(D::monitor);
        monitor.is_some_and(|monitor| monitor.sees_statements())
    }

    /// Whether a guard holds the connection besides this turn.
    pub fn is_shared(&self) -> bool {
        matches!(
            self.session.state.lock().user,
            Some(User::Borrower { guards: 2.., .. })
        )
    }
}

impl<D: Driver> Drop for Turn<D> {
    fn drop(&mut self) {
        if self.in_flight {
            self.close();
        }
        if self.overlaps() && self.leave_overlap() {
            return;
        }
        let mut state = self.session.state.lock();
        if let Some(User::Borrower {
            guards: guards @ 2..,
            ..
        }) = &mut state.user
        {
            *guards -= 1;
            return;
        }
        let lost = self.connection.take_if(|_| state.is_lost());
        let replaced = (
            std::mem::replace(&mut state.connection, self.connection.take()),
            state.user.take(),
        );
        state.epoch += 1;
        drop(state);
        drop(replaced);
        self.session.discard(lost);
        self.session.changed.notify(usize::MAX);
    }
}
