//! Stopping what a session is running, and nothing else.
//!
//! A signal is sent only to a server that has just shown the session's [`Mark`], and names that
//! mark. Where the mark cannot be found, nothing is sent, and our own connection is closed instead.
//! A [`CancelRequest`] needs no mark, but only the end of the connection makes it safe.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use txn_core::adapter::{Alarm, sleep};

use super::pool::Pool;
use super::session::{Health, Session, User};
use crate::dialect::{Mark, Signal};
use crate::driver::{CancelRequest, Driver};
use crate::support::{CLEANUP_LIMIT, SqlError, until, within};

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
/// How often the server is asked about SQL of ours that has had no answer.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);
/// How long such SQL is awaited after the last sign that the server is at work on it.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);

/// What a session is running at one moment. It does not keep the session from being released.
pub(crate) struct Activity<D: Driver> {
    session: Weak<Session<D>>,
    pub pool: Arc<Pool<D>>,
    epoch: u64,
}

impl<D: Driver> Session<D> {
    pub fn activity(self: &Arc<Self>) -> Activity<D> {
        Activity {
            session: Arc::downgrade(self),
            pool: Arc::clone(&self.pool),
            epoch: self.state.lock().epoch,
        }
    }

    /// Stops what user code is running now, if anything, in the background.
    pub fn stop_user_code(self: &Arc<Self>) {
        match self.user() {
            Some(User::Job(job)) => job.hurry(),
            Some(User::Borrower { .. }) => {}
            _ => return,
        }
        self.stop();
    }

    /// [`stop_user_code`](Self::stop_user_code) in an open transaction that needs its connection no
    /// more, so that the driver's cancel request can be used.
    pub fn stop_user_code_for_good(self: &Arc<Self>) {
        // Taken first, so that it is never of a later user than the one that we see.
        let activity = self.activity();
        let request = self.state.lock().cancel_request.clone();
        let (Some(request), Some(User::Job(job))) = (request, self.user()) else {
            return self.stop_user_code();
        };
        job.hurry();
        self.runtime.spawn(async move {
            activity.during(activity.request_cancel(request)).await;
        });
    }

    /// Stops whatever is running now, in the background. Later statements are not touched.
    pub fn stop(self: &Arc<Self>) {
        self.state.lock().close_overlap();
        if self.pool.dialect.is_server() {
            return self.runtime.spawn(self.activity().stop());
        }
        let state = self.state.lock();
        state.monitor.iter().for_each(|monitor| monitor.interrupt());
    }

    /// Ends the server's session, in the background. This frees its locks even while user code
    /// holds the connection. If the session `has_news`, it gets a moment to come back first.
    pub fn terminate(self: &Arc<Self>, has_news: bool) {
        if !self.pool.dialect.is_server() {
            return self.stop();
        }
        // A supervised guard often lasts for one statement, so cancelling that saves the connection.
        let has_last_call = has_news || self.state.lock().monitor.is_some();
        if has_last_call {
            self.stop();
        }
        let activity = self.activity();
        self.runtime.spawn(async move {
            if has_last_call {
                sleep(LAST_CALL).await;
            }
            let terminate = async {
                while !activity.signal(Signal::Terminate).await {
                    sleep(REPEAT).await;
                }
            };
            within(CLEANUP_LIMIT, activity.during(terminate)).await;
        });
    }

    /// Closes the connection if the server shows no sign of life for as long as the result is kept.
    pub fn watch_for_silence(self: &Arc<Self>) -> (Alarm, Arc<()>) {
        let (runtime, activity, sent) = (self.runtime.clone(), self.activity(), Instant::now());
        let waiter = Arc::new(());
        let is_waiting = Arc::downgrade(&waiter);
        let alarm = Alarm::at(sent + PROBE_INTERVAL, move || {
            runtime.spawn(async move {
                activity
                    .during(activity.end_when_silent(sent, is_waiting))
                    .await;
            });
        });
        (alarm, waiter)
    }

    /// Starts a new epoch within one turn, and waits until no signal can reach it.
    pub async fn outlast_signals(&self) {
        self.state.lock().epoch += 1;
        self.changed.notify(usize::MAX);
        loop {
            let changed = self.changed.listen();
            {
                let state = self.state.lock();
                if state.signals_on_their_way == 0 {
                    return state.monitor.iter().for_each(|monitor| monitor.resume());
                }
            }
            changed.await;
        }
    }
}

impl<D: Driver> Activity<D> {
    /// The session, if it has not moved on.
    pub fn session(&self) -> Option<Arc<Session<D>>> {
        (self.session.upgrade()).filter(|it| it.state.lock().epoch == self.epoch)
    }

    pub fn mark(&self) -> Option<Mark> {
        self.session()?.state.lock().running_mark()
    }

    /// Runs `work` until the session moves on and no signal is on its way.
    pub async fn during<W: Future>(&self, work: W) -> Option<W::Output> {
        let ended = async {
            while let Some(session) = self.session.upgrade() {
                let changed = session.changed.listen();
                if self.session().is_none() && session.state.lock().signals_on_their_way == 0 {
                    return;
                }
                drop(session);
                changed.await;
            }
        };
        until(ended, work).await
    }

    pub async fn stop(self) {
        self.during(self.cancel_or_hang_up()).await;
    }

    async fn cancel_or_hang_up(&self) {
        sleep(GRACE).await;
        let cancel = async || {
            let was_sent = self.signal(Signal::Cancel).await;
            sleep(REPEAT).await;
            was_sent
        };
        let (started, mut limit) = (Instant::now(), SIGNAL_LIMIT);
        if self.mark().is_none() {
            limit = UNMARKED_LIMIT;
        }
        while started.elapsed() < limit {
            if cancel().await {
                limit = CLEANUP_LIMIT;
            }
        }
        self.hang_up().await;
    }

    async fn request_cancel(&self, request: CancelRequest) {
        sleep(GRACE).await;
        if !self.condemn_connection() {
            return;
        }
        if within(REQUEST_LIMIT, request.send()).await == Some(true) {
            sleep(UNMARKED_LIMIT).await;
        }
        self.hang_up().await;
    }

    /// Has the connection closed when its user gives it back, unless the session has moved on.
    fn condemn_connection(&self) -> bool {
        self.session.upgrade().is_some_and(|session| {
            let mut state = session.state.lock();
            let is_current = state.epoch == self.epoch;
            if is_current {
                state.health = state.health.max(Health::Lost);
            }
            is_current
        })
    }

    async fn end_when_silent(&self, sent: Instant, waiter: Weak<()>) {
        let mut give_up = sent + SILENCE_LIMIT;
        let server = self.pool.dialect.server();
        while waiter.strong_count() > 0 {
            if Instant::now() >= give_up {
                return self.hang_up().await;
            }
            let left = |until: Instant| until.saturating_duration_since(Instant::now());
            let look = async {
                let sql = server?.sign_of_life(self.mark(), sent.elapsed())?;
                self.pool.ask(&sql).await.ok()?.pop()
            };
            if within(left(give_up), look).await.flatten().is_some() {
                give_up = Instant::now() + SILENCE_LIMIT;
            }
            sleep(PROBE_INTERVAL.min(left(give_up))).await;
        }
    }

    /// Closes the connection under whatever is waiting on it.
    async fn hang_up(&self) {
        let Some(session) = self.session() else {
            return;
        };
        session.sever();
        match session.user() {
            Some(User::Job(_)) => session.kill_jobs(),
            // Only the server can end a wait inside a blocking driver.
            Some(_) if D::BLOCKING => drop(self.signal(Signal::Terminate).await),
            _ => {}
        }
    }

    /// Sends the signal if the mark is found and the session has not moved on. Gives whether it did.
    pub async fn signal(&self, signal: Signal) -> bool {
        let Some((server, mark)) = self.pool.dialect.server().zip(self.mark()) else {
            return false;
        };
        // The session is held back only once the server is known to answer, since a full pooler
        // may be waiting for that very session.
        if !self.pool.finds_in(SIGNAL_LIMIT, mark).await {
            return false;
        }
        if let Some(sql) = server.is_idle(mark).filter(|_| signal == Signal::Cancel)
            && let Some(Ok(rows)) = within(SIGNAL_LIMIT, self.pool.ask(&sql)).await
            && !rows.is_empty()
        {
            return true;
        }
        let Some(mut pending) = Pending::start(self, signal) else {
            return false;
        };
        let answer = within(SIGNAL_LIMIT, self.pool.ask(&server.signal(mark, signal))).await;
        let answer = answer.unwrap_or_else(|| Err(SqlError::connection("no answer came")));
        pending.is_answered = answer
            .as_ref()
            .err()
            .is_none_or(|it| !it.is_of_connection());
        // A session that has just ended cannot be signalled, which is no failure.
        if let Err(error) = &answer
            && self.pool.finds_in(SIGNAL_LIMIT, mark).await
        {
            self.pool.report_failed_signal(error);
        }
        answer.is_ok()
    }
}

/// Holds back new statements from the moment a signal is sent until it has been answered.
struct Pending<D: Driver> {
    session: Arc<Session<D>>,
    is_answered: bool,
}

impl<D: Driver> Pending<D> {
    fn start(activity: &Activity<D>, signal: Signal) -> Option<Pending<D>> {
        let session = activity.session.upgrade()?;
        let mut state = session.state.lock();
        if state.epoch != activity.epoch {
            return None;
        }
        state.signals_on_their_way += 1;
        if signal == Signal::Terminate {
            state.health = state.health.max(Health::Lost);
        }
        drop(state);
        Some(Pending {
            session,
            is_answered: false,
        })
    }
}

impl<D: Driver> Drop for Pending<D> {
    fn drop(&mut self) {
        // The signal may still land, so no other statement may be there to meet it.
        if !self.is_answered {
            self.session.degrade(Health::Lost);
        }
        self.session.state.lock().signals_on_their_way -= 1;
        self.session.changed.notify(usize::MAX);
    }
}
