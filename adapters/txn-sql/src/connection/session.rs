//! One connection, taken from the pool on first use, and what is known of it.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::thread::ThreadId;

use event_listener::Event;
use parking_lot::Mutex;
use txn_core::adapter::{KeptConnection, Loan};
use txn_core::{Error, TransactionId};

use super::caller::Caller;
use super::pool::Pool;
use super::replica::Source;
use crate::dialect::{Fact, Mark};
use crate::driver::{CancelRequest, Driver, Monitor, Monitored};
use crate::support::{Control, Runtime, SqlError};

pub(crate) struct Session<D: Driver> {
    pub pool: Source<D>,
    pub runtime: Runtime,
    pub state: Mutex<SessionState<D::Connection>>,
    pub changed: Event,
}

pub(crate) struct SessionState<C> {
    /// The connection between turns, or a second handle to it while it is lent or open to overlap.
    pub(super) connection: Option<C>,
    pub monitor: Option<Arc<Monitor>>,
    pub health: Health,
    /// It is left to its present user, and then closed, because a new one may do better.
    pub is_worn_out: bool,
    pub user: Option<User>,
    /// The statements that have the connection together. `user` is one of them.
    pub(super) overlapping: Vec<Arc<dyn Control>>,
    pub(super) cancel_request: Option<CancelRequest>,
    /// The transaction that is open on the connection, or about to be.
    pub claim: Option<TransactionId>,
    pub mark: Option<Mark>,
    /// What marks its autocommitted work instead, and the SQL that takes that back.
    pub(super) name: Option<(Mark, String)>,
    pub(super) query_only: bool,
    /// It was lent by a driver that pipelines, whose streams can outlive the guard and block it.
    pub(super) may_have_leftovers: bool,
    /// Changes whenever what is running does, so that a late signal can see that it is late.
    pub(super) epoch: u64,
    /// Nothing new may be sent until these have landed.
    pub(super) signals_on_their_way: u32,
    pub cancel_reason: Option<Error>,
    /// Wakes our own SQL, if it has to stop waiting for an answer.
    waker: Option<Waker>,
}

/// From best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Clean,
    /// User code may have left a transaction of its own open.
    MaybeOpen,
    /// It is closed, or will be when its user gives it back.
    Lost,
    /// Nor is any answer that it owes waited for.
    Severed,
}

/// Who has the connection.
#[derive(Clone)]
pub(crate) enum User {
    /// Our own code, which gives it back without help.
    Txn,
    Job(Arc<dyn Control>),
    /// User code, through `guards` guards on one thread.
    Borrower {
        loan: Option<Loan>,
        thread: ThreadId,
        guards: u32,
    },
}

impl<C> SessionState<C> {
    pub fn is_lost(&self) -> bool {
        self.health >= Health::Lost
    }

    /// What a signal finds the running statement by.
    pub(super) fn running_mark(&self) -> Option<Mark> {
        let name = self.name.as_ref().filter(|_| self.claim.is_none());
        self.mark.or(name.map(|(mark, _)| *mark))
    }
}

impl<D: Driver> Session<D> {
    pub fn new(pool: &Arc<Pool<D>>, claim: Option<TransactionId>) -> Arc<Self> {
        Arc::new(Session {
            pool: Source::new(pool),
            runtime: Runtime::current(D::BLOCKING),
            state: Mutex::new(SessionState {
                connection: None,
                monitor: None,
                health: Health::Clean,
                is_worn_out: false,
                user: None,
                overlapping: Vec::new(),
                cancel_request: None,
                claim,
                mark: None,
                name: None,
                query_only: false,
                may_have_leftovers: false,
                epoch: 0,
                signals_on_their_way: 0,
                cancel_reason: None,
                waker: None,
            }),
            changed: Event::new(),
        })
    }

    /// The caller's kept session on `pool` if it is in no transaction, otherwise a new one.
    pub fn find(pool: &Arc<Pool<D>>, caller: &Caller, claim: Option<TransactionId>) -> Arc<Self> {
        let suits = |session: &Arc<Self>| {
            let mut state = session.state.lock();
            let free = Arc::ptr_eq(&session.pool, pool) && state.claim.is_none();
            if free {
                state.claim = claim;
            }
            free
        };
        let make = || Session::new(pool, claim);
        match (&caller.kept, &caller.affinity) {
            (Some(kept), _) => kept.find_or_keep(suits, make),
            (None, Some(affinity)) => affinity.find_or_replace(suits, make),
            (None, None) => make(),
        }
    }

    pub fn user(&self) -> Option<User> {
        self.state.lock().user.clone()
    }

    /// Drops the statements that have the connection, which closes it.
    pub fn kill_jobs(&self) {
        let state = self.state.lock();
        let jobs = match &state.user {
            Some(User::Job(job)) if state.overlapping.is_empty() => vec![Arc::clone(job)],
            _ => state.overlapping.clone(),
        };
        drop(state);
        jobs.iter().for_each(|job| job.kill());
    }

    pub fn degrade(&self, to: Health) {
        let mut state = self.state.lock();
        state.health = state.health.max(to);
    }

    /// Keeps the connection out of its pool if `error` may repeat for as long as it lasts.
    pub fn note_failure(&self, error: &SqlError, is_read_only: bool) {
        let says = |fact| self.pool.dialect.says(error, fact);
        if says(Fact::Outdated) || says(Fact::ReadOnly) && !is_read_only {
            self.state.lock().is_worn_out = true;
        }
    }

    /// The server has shown that user code left no transaction open.
    pub fn note_nothing_open(&self) {
        let mut state = self.state.lock();
        if state.health == Health::MaybeOpen {
            state.health = Health::Clean;
        }
    }

    /// Lets a session that lost a connection before using it take another.
    pub fn start_over(&self) {
        let mut state = self.state.lock();
        (state.health, state.is_worn_out) = (Health::Clean, false);
    }

    /// Tells the connection's hooks whose statements they see.
    pub fn monitor_transaction<T: Monitored + 'static>(&self, transaction: Option<&Arc<T>>) {
        if let Some(monitor) = &self.state.lock().monitor {
            monitor.watch(transaction.map(|it| Arc::downgrade(it) as _));
        }
    }

    pub fn release_claim(&self, transaction: TransactionId) {
        let mut state = self.state.lock();
        if state.claim.take_if(|it| *it == transaction).is_some() {
            state.monitor.as_ref().inspect(|it| it.watch(None));
        }
    }

    /// Loses the connection, and ends any wait for the answer to our own SQL.
    pub(super) fn sever(&self) {
        self.degrade(Health::Severed);
        let waker = self.state.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    pub(super) fn poll_severed(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut state = self.state.lock();
        if state.health == Health::Severed {
            return Poll::Ready(());
        }
        if !(state.waker.as_ref()).is_some_and(|it| it.will_wake(cx.waker())) {
            state.waker = Some(cx.waker().clone());
        }
        Poll::Pending
    }

    pub(super) fn discard(&self, connection: Option<D::Connection>) {
        if let Some(connection) = connection {
            self.runtime.enter(|| self.pool.driver.discard(connection));
        }
    }
}

impl<D: Driver> KeptConnection for Session<D> {
    fn abandon(&self) {
        self.state.lock().is_worn_out = true;
    }
}
