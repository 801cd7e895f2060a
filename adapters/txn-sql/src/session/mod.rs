//! One connection, taken from the pool on first use, and whose turn it is to use it.

mod left_open;
mod release;
mod turn;

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::thread::{self, ThreadId};
use std::time::Duration;

use event_listener::Event;
use parking_lot::Mutex;
use txn_core::adapter::{KeptConnection, Loan};
use txn_core::{Error, TransactionId};

pub(crate) use self::turn::Turn;
use crate::dialect::Mark;
use crate::job::Control;
use crate::pool::Pool;
use crate::runtime::{Runtime, boxed, within};
use crate::{Caller, Driver, Monitor, error};

/// How long to wait for user code to give the connection back. It may be waiting for us.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Session<D: Driver> {
    pub pool: Arc<Pool<D>>,
    pub runtime: Runtime,
    pub state: Mutex<State<D::Connection>>,
    pub changed: Event,
}

pub(crate) struct State<C> {
    /// The connection between turns, or a second handle to it while it is lent.
    connection: Option<C>,
    pub holder: Option<Holder>,
    /// Changes whenever what is running does, so that a late cancel can see that it is late.
    pub epoch: u64,
    /// A cancel request is on its way. Nothing new may be sent until it has landed.
    pub cancelling: u32,
    /// The transaction that is open on the connection, or about to be.
    pub claim: Option<TransactionId>,
    pub mark: Option<Mark>,
    /// Takes back the name that marks the session, if it has one.
    pub unname: Option<String>,
    /// Our own SQL must stop waiting for an answer. Until then, what wakes it.
    severed: Result<(), Option<Waker>>,
    pub monitor: Option<Arc<Monitor>>,
    /// Why the running statement was cancelled.
    pub verdict: Option<Error>,
    pub lost: bool,
    /// The connection must be closed, not reused.
    pub tainted: bool,
    /// User code may have left a transaction of its own open.
    pub unsupervised: bool,
    pub query_only: bool,
}

#[derive(Clone)]
pub(crate) enum Holder {
    /// Our own code, which gives the connection back without help.
    Internal,
    Job(Arc<dyn Control>),
    /// User code, through `guards` guards on one thread.
    Lent {
        loan: Option<Loan>,
        thread: ThreadId,
        guards: u32,
    },
}

impl<D: Driver> Session<D> {
    pub fn new(pool: &Arc<Pool<D>>, claim: Option<TransactionId>) -> Arc<Self> {
        Arc::new(Session {
            pool: Arc::clone(pool),
            runtime: Runtime::current(D::BLOCKING),
            state: Mutex::new(State {
                connection: None,
                holder: None,
                epoch: 0,
                cancelling: 0,
                claim,
                mark: None,
                unname: None,
                severed: Err(None),
                monitor: None,
                verdict: None,
                lost: false,
                tainted: false,
                unsupervised: false,
                query_only: false,
            }),
            changed: Event::new(),
        })
    }

    /// The caller's kept session on `pool` if it is in no transaction, otherwise a new one.
    pub fn find(pool: &Arc<Pool<D>>, caller: &Caller, claim: Option<TransactionId>) -> Arc<Self> {
        let Some(kept) = &caller.kept else {
            return Session::new(pool, claim);
        };
        let suits = |session: &Arc<Self>| {
            let mut state = session.state.lock();
            let free = Arc::ptr_eq(&session.pool, pool) && state.claim.is_none();
            if free {
                state.claim = claim;
            }
            free
        };
        kept.find_or_keep(suits, || Session::new(pool, claim))
    }

    /// Waits for the connection. `loan` is the newest loan to the code that asks.
    pub async fn turn(
        self: &Arc<Self>,
        holder: Holder,
        loan: Option<Loan>,
    ) -> Result<Turn<D>, Error> {
        match self.try_turn(holder.clone()) {
            Ok(turn) => Ok(turn),
            Err(_) => boxed(|| self.wait_for_turn(holder, loan)).await,
        }
    }

    async fn wait_for_turn(
        self: &Arc<Self>,
        holder: Holder,
        loan: Option<Loan>,
    ) -> Result<Turn<D>, Error> {
        loop {
            let changed = self.changed.listen();
            match self.try_turn(holder.clone()) {
                Ok(turn) => return Ok(turn),
                Err(Some(Holder::Lent {
                    loan: lent, thread, ..
                })) => {
                    let own = lent.is_some() && lent == loan && !D::BLOCKING
                        || D::BLOCKING && thread == thread::current().id();
                    if own || within(PATIENCE, changed).await.is_none() {
                        return Err(still_lent());
                    }
                }
                Err(Some(Holder::Job(job))) => {
                    job.hurry();
                    changed.await;
                }
                Err(_) => changed.await,
            }
        }
    }

    /// Takes the connection if it is free, or else gives its holder.
    pub fn try_turn(self: &Arc<Self>, holder: Holder) -> Result<Turn<D>, Option<Holder>> {
        let mut state = self.state.lock();
        if state.holder.is_some() || state.cancelling > 0 {
            return self.share(&mut state).ok_or_else(|| state.holder.clone());
        }
        state.holder = Some(holder);
        state.verdict = None;
        if let Some(monitor) = &state.monitor {
            monitor.resume();
        }
        Ok(self.turn_with(state.connection.take()))
    }

    /// A second turn for the thread that has borrowed the connection, if the driver allows one.
    pub fn share(self: &Arc<Self>, state: &mut State<D::Connection>) -> Option<Turn<D>> {
        match &mut state.holder {
            Some(Holder::Lent { thread, guards, .. }) if *thread == thread::current().id() => {
                let connection = D::share(state.connection.as_ref()?)?;
                *guards += 1;
                Some(self.turn_with(Some(connection)))
            }
            _ => None,
        }
    }

    fn turn_with(self: &Arc<Self>, connection: Option<D::Connection>) -> Turn<D> {
        Turn {
            session: Arc::clone(self),
            connection,
            in_flight: false,
        }
    }

    pub fn release_claim(&self, transaction: TransactionId) {
        let mut state = self.state.lock();
        if state.claim == Some(transaction) {
            state.claim = None;
            if let Some(monitor) = &state.monitor {
                monitor.supervise(None);
            }
        }
    }

    /// Loses the connection, and ends any wait for the answer to our own SQL. Gives its holder.
    pub fn sever(&self) -> Option<Holder> {
        let mut state = self.state.lock();
        state.lost = true;
        let (waiter, holder) = (
            std::mem::replace(&mut state.severed, Ok(())),
            state.holder.clone(),
        );
        drop(state);
        waiter.err().flatten().into_iter().for_each(Waker::wake);
        holder
    }

    fn poll_severed(&self, cx: &mut Context<'_>) -> Poll<()> {
        match &mut self.state.lock().severed {
            Ok(()) => Poll::Ready(()),
            Err(waiter) => {
                *waiter = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    /// Lets a session that lost a connection before using it take another.
    pub fn start_over(&self) {
        let mut state = self.state.lock();
        (state.lost, state.severed) = (false, Err(None));
    }

    fn discard(&self, connection: Option<D::Connection>) {
        if let Some(connection) = connection {
            self.runtime.enter(|| self.pool.driver.discard(connection));
        }
    }
}

impl<D: Driver> KeptConnection for Session<D> {
    fn abandon(&self) {
        self.state.lock().tainted = true;
    }
}

pub(crate) fn still_lent() -> Error {
    error::misuse(
        "the connection is still borrowed through a guard; drop the guard before other code uses \
         the database, a `nested` scope starts or the scope ends",
    )
}
