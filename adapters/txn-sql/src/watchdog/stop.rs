//! Stopping what a slot is running, and nothing else.
//!
//! A signal is sent only to a server that has just shown the session's [`Mark`], and names that
//! mark. Where the mark cannot be found, nothing is sent, and our own connection is closed instead.
//! A driver's cancel request needs no mark, but only the end of the connection makes it safe.

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::adapter::sleep;

use crate::dialect::{Mark, Signal};
use crate::driver::{Driver, Sight};
use crate::slot::{Health, Slot, State, User};
use crate::support::{CLEANUP_LIMIT, Job, SqlError, error, until, within};

/// Most statements end by themselves within this time, which is cheaper than cancelling them.
const GRACE: Duration = Duration::from_millis(20);
/// A request that lands between two messages of one statement has no effect, so it is repeated.
const REPEAT: Duration = Duration::from_millis(100);
/// How long a statement that has no mark may take to end by itself.
const UNMARKED_LIMIT: Duration = Duration::from_millis(250);
/// How long we look for a mark, and how long a signal may hold back the session.
const SIGNAL_LIMIT: Duration = Duration::from_secs(2);
/// How long a cancel request may take to go out.
const REQUEST_LIMIT: Duration = Duration::from_secs(1);
/// How long a borrower that refuses further statements has to give the connection back.
const LAST_CALL: Duration = Duration::from_secs(1);

/// How far to go. Each ends the session if nothing less will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// Later statements are not touched.
    Statement,
    /// Nor is the connection needed any more, so that the driver's cancel request can be used.
    ForGood,
    /// Frees the locks even while user code holds the connection.
    Session,
}

/// What a slot is running at one moment.
#[derive_where::derive_where(Clone)]
pub(super) struct Activity<D: Driver> {
    pub slot: Arc<Slot<D>>,
    epoch: u64,
}

impl<D: Driver> Slot<D> {
    /// Stops whatever is running now, in the background.
    pub fn stop(self: &Arc<Self>, how: Stop) {
        self.close_overlap();
        let state = self.lock();
        let (activity, is_busy) = (Activity::of(self, &state), state.user().is_some());
        let jobs = Vec::from_iter(state.jobs().cloned());
        state.set_interrupted(is_busy);
        drop(state);
        jobs.iter().for_each(Job::hurry);
        if is_busy && self.dialect().is_server() {
            activity.spawn(move |it| it.stop(how));
        }
    }

    /// Starts a new epoch within one turn, and waits until no signal can reach it.
    pub async fn outlast_signals(&self) {
        self.update(State::next_epoch);
        self.when(|it| it.signals_on_their_way == 0).await;
        self.lock().set_interrupted(false);
    }
}

impl<D: Driver> Activity<D> {
    pub fn of(slot: &Arc<Slot<D>>, state: &State) -> Activity<D> {
        let (slot, epoch) = (Arc::clone(slot), state.epoch);
        Activity { slot, epoch }
    }

    /// Runs `work` in the background, until the slot has moved on and no signal is on its way.
    pub fn spawn<W: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Self) -> W) {
        let (Activity { slot, epoch }, work) = (self.clone(), work(self.clone()));
        self.slot.runtime.spawn(async move {
            let is_over = |it: &State| it.epoch != epoch && it.signals_on_their_way == 0;
            until(slot.when(is_over), work).await;
        });
    }

    /// `None` if the slot has moved on.
    pub fn with<R>(&self, change: impl FnOnce(&mut State) -> Option<R>) -> Option<R> {
        let mut state = self.slot.lock();
        (state.epoch == self.epoch).then(|| change(&mut state))?
    }

    pub fn mark(&self) -> Option<Mark> {
        self.with(|it| it.running_mark())
    }

    pub async fn stop(self, how: Stop) {
        // A supervised guard often lasts for one statement, so cancelling that saves the connection.
        let has_last_call =
            |it: &mut State| Some(it.is_in_question() || it.sight() != Sight::Nothing);
        if how == Stop::Session && self.with(has_last_call) == Some(false) {
            return self.hang_up().await;
        }
        sleep(GRACE).await;
        // Sending it costs the connection, which a caller that keeps it still needs.
        let may_request = how == Stop::ForGood && !self.slot.has_home();
        let request = self.with(|state| {
            let monitor = state.session.monitor.clone().filter(|_| may_request)?;
            let request = monitor.cancel_request.as_ref()?();
            state.degrade(Health::Lost);
            Some(request)
        });
        if let Some(request) = request {
            if within(REQUEST_LIMIT, request).await == Some(true) {
                sleep(UNMARKED_LIMIT).await;
            }
            return self.hang_up().await;
        }
        let mut limit = match how {
            Stop::Session => LAST_CALL,
            _ => self.mark().map_or(UNMARKED_LIMIT, |_| SIGNAL_LIMIT),
        };
        let started = Instant::now();
        while started.elapsed() < limit {
            if self.signal(Signal::Cancel).await && how != Stop::Session {
                limit = CLEANUP_LIMIT;
            }
            sleep(REPEAT).await;
        }
        self.hang_up().await;
    }

    /// Closes the connection under whatever is waiting on it.
    pub async fn hang_up(self) {
        let Some((jobs, reason, waker, is_lent)) = self.with(|state| {
            state.degrade(Health::Severed);
            let waker = state.own_sql.as_mut().and_then(|it| it.waker.take());
            let is_lent = matches!(state.user(), Some(User::Borrower(..)));
            let reason = state.cancel_reason.clone().unwrap_or_else(error::cut_short);
            let jobs = Vec::from_iter(state.jobs().cloned());
            Some((jobs, reason, waker, is_lent))
        }) else {
            return;
        };
        waker.into_iter().for_each(|it| it.wake());
        jobs.iter().for_each(|it| it.kill(reason.clone()));
        // Only the server can end the session of a guard, or a wait inside a blocking driver.
        let terminate = async {
            while (is_lent || D::BLOCKING) && !self.signal(Signal::Terminate).await {
                sleep(REPEAT).await;
            }
        };
        within(CLEANUP_LIMIT, terminate).await;
    }

    /// Sends the signal if the mark is found and the slot has not moved on. Gives whether it did.
    pub async fn signal(&self, signal: Signal) -> bool {
        let pool = self.slot.pool();
        let Some((server, mark)) = pool.dialect.server().zip(self.mark()) else {
            return false;
        };
        // The session is held back only once the server is known to answer, since a full pooler
        // may be waiting for that very session.
        let found = pool.finds(SIGNAL_LIMIT, mark).await;
        if !(found.inspect_err(|it| pool.report_failed_signal(it))).unwrap_or(false) {
            return false;
        }
        if let Some(sql) = server.is_idle(mark).filter(|_| signal == Signal::Cancel)
            && (pool.ask_in(SIGNAL_LIMIT, &sql).await).is_ok_and(|it| !it.is_empty())
        {
            return true;
        }
        let Some(mut pending) = self.with(|state| {
            state.signals_on_their_way += 1;
            Some(Pending(&self.slot, Health::Lost))
        }) else {
            return false;
        };
        let answer = (pool.ask_in(SIGNAL_LIMIT, &server.signal(mark, signal))).await;
        if !answer.as_ref().is_err_and(SqlError::is_of_connection) {
            pending.1 = Health::Clean;
        }
        // A session that has just ended cannot be signalled, which is no failure.
        if let Err(error) = &answer
            && pool.finds(SIGNAL_LIMIT, mark).await.unwrap_or(true)
        {
            pool.report_failed_signal(error);
        }
        answer.is_ok()
    }
}

/// Holds back new statements from the moment a signal is sent until it has been answered. With no
/// answer it may still land, so the connection is lost.
struct Pending<'a, D: Driver>(&'a Slot<D>, Health);

impl<D: Driver> Drop for Pending<'_, D> {
    fn drop(&mut self) {
        self.0.update(|state| {
            state.degrade(self.1);
            state.signals_on_their_way -= 1;
        });
    }
}
