//! Lock waits that the server cannot end by itself.
//!
//! One is a wait for a lock of the statement's own suspended caller: the server sees no deadlock,
//! because the caller's wait happens in this process. The other began before its transaction was
//! promoted, so the server could not be told the limit.

use std::collections::HashSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use txn_core::adapter::{Alarm, sleep};
use txn_core::{Error, Site, Transaction, TransactionId};

use super::caller::Caller;
use super::cancel::Activity;
use super::lock_waits::{INTERVAL, Waits};
use super::server::{Callee, OpenBranch, Summary};
use super::session::Session;
use crate::dialect::{Mark, Signal};
use crate::driver::Driver;
use crate::support::{error, unique_number};

const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How long a wait for a lock with no named holder lasts before the caller is blamed for it.
const ANONYMOUS_LIMIT: Duration = Duration::from_secs(3);
/// How long a callee that cannot be stopped waits before its caller is rolled back instead.
const STALEMATE_LIMIT: Duration = Duration::from_secs(5);

struct Watch<D: Driver> {
    activity: Activity<D>,
    callee: Arc<Callee>,
    scope: Option<Site>,
    transaction: Option<Transaction>,
    /// Whether a promotion's limit on lock waits is for us to enforce.
    enforces_limit: bool,
    waiting_since: Option<Instant>,
    anonymous_since: Option<Instant>,
    deadlocked_since: Option<Instant>,
    /// Blockers that are known to be none of the callers.
    strangers: HashSet<Mark>,
}

impl<D: Driver> Session<D> {
    /// Watches the current turn for as long as the alarm is kept.
    pub fn watch_lock_waits(
        self: &Arc<Self>,
        caller: &Caller,
        enforces_limit: bool,
    ) -> Option<Alarm> {
        if caller.suspended.is_empty() && !enforces_limit {
            return None;
        }
        let mark = self.state.lock().running_mark()?;
        let suspended = caller.suspended.clone();
        let watch = Watch {
            activity: self.activity(),
            callee: Arc::new(Callee { mark, suspended }),
            scope: caller.scope,
            transaction: caller.transaction.clone(),
            enforces_limit,
            waiting_since: None,
            anonymous_since: None,
            deadlocked_since: None,
            strangers: HashSet::new(),
        };
        let (runtime, activity) = (self.runtime.clone(), self.activity());
        Some(Alarm::at(Instant::now() + INTERVAL, move || {
            runtime.spawn(async move {
                activity.during(watch.run()).await;
            });
        }))
    }
}

impl<D: Driver> Watch<D> {
    async fn run(mut self) {
        let started = Instant::now();
        {
            let mut slow = self.activity.pool.server.slow_callees.lock();
            slow.retain(|it| it.strong_count() > 0);
            slow.push(Arc::downgrade(&self.callee));
        }
        loop {
            if let Some((reason, session)) = self.look().await.zip(self.activity.session()) {
                (self.transaction.as_ref()).inspect(|it| it.abort(reason.clone()));
                session.state.lock().cancel_reason = Some(reason);
                drop(session);
                self.activity.signal(Signal::Cancel).await;
            }
            // Random, and longer as the wait goes on. At a steady pace a few pools or processes
            // would leave InnoDB no quiet moment, and all of them would see stale locks for ever.
            let longest = match self.limit() {
                Some(_) => LONGEST_PAUSE / 8,
                None => LONGEST_PAUSE,
            };
            let share = (unique_number() % 1000) as u32;
            sleep(INTERVAL + started.elapsed().min(longest) * share / 1000).await;
        }
    }

    fn limit(&self) -> Option<Duration> {
        let transaction = self.transaction.as_ref().filter(|_| self.enforces_limit);
        transaction?.lock_wait_limit()
    }

    /// Why the statement must be stopped, if it must.
    async fn look(&mut self) -> Option<Error> {
        let (pool, mark) = (Arc::clone(&self.activity.pool), self.callee.mark);
        let has_callers = !pool.server.branches_of(&self.callee.suspended).is_empty();
        let monitor = self.activity.session()?.state.lock().monitor.clone();
        // Behind a pooler, an idle connection's mark may be on a stranger's statement.
        let is_idle = monitor.is_some_and(|it| it.is_between_statements());
        if is_idle || !has_callers && self.limit().is_none() || !pool.finds(mark).await {
            (self.waiting_since, self.deadlocked_since) = (None, None);
            return None;
        }
        let waits = pool.lock_waits().await;
        let is_anonymous = match pool.dialect.server()?.anonymous_wait(mark) {
            Some(sql) => pool.ask(&sql).await.is_ok_and(|rows| !rows.is_empty()),
            None => false,
        };
        let is_waiting = is_anonymous || waits.has_waiter(mark);
        let waited = time_while(is_waiting, &mut self.waiting_since);
        if is_waiting {
            self.find_callers_marks().await;
        }
        let blocker = self.blocker(&waits, is_anonymous);
        let deadlocked = time_while(blocker.is_some(), &mut self.deadlocked_since);
        if let Some((caller, root)) = blocker {
            let reason = error::self_deadlock(self.scope, root, &pool.resource);
            if deadlocked >= Some(STALEMATE_LIMIT) {
                let branches = pool.server.branches_of(&[caller]).into_iter();
                branches.for_each(|it| it.give_way(reason.clone()));
            }
            return Some(reason);
        }
        (waited? >= self.limit()?)
            .then(|| error::conflict(format!("a lock on {} did not come in time", pool.resource)))
    }

    /// Gives the suspended callers a moment to find out their marks.
    async fn find_callers_marks(&self) {
        let unmarked = || {
            let branches = self
                .activity
                .pool
                .server
                .branches_of(&self.callee.suspended);
            branches
                .into_iter()
                .filter(|it| it.summary().mark.is_none())
        };
        unmarked().for_each(OpenBranch::find_mark);
        for _ in 0..10 {
            if unmarked().next().is_some() {
                sleep(Duration::from_millis(5)).await;
            }
        }
    }

    /// The suspended caller that the statement waits for, directly or through other sessions.
    fn blocker(&mut self, waits: &Waits, is_anonymous: bool) -> Option<(TransactionId, Site)> {
        let server = &self.activity.pool.server;
        let marks_of =
            |callers: &[Summary]| Vec::from_iter(callers.iter().filter_map(|it| it.mark));
        let callers = server.summaries_of(&self.callee.suspended);
        let mut pairs = waits.sure_pairs(&marks_of(&callers));
        let others: Vec<_> = (server.slow_callees.lock().iter())
            .filter_map(Weak::upgrade)
            .collect();
        for other in others {
            let callers = marks_of(&server.summaries_of(&other.suspended));
            pairs.extend(callers.into_iter().map(|caller| (caller, other.mark)));
        }
        let blockers = reachable(self.callee.mark, &pairs);
        let blocks = |caller: &&Summary| caller.mark.is_some_and(|it| blockers.contains(&it));
        if let Some(caller) = callers.iter().find(blocks) {
            return Some((caller.transaction, caller.root));
        }

        // A caller whose connection is lent cannot be asked for its mark, and is known by its age.
        let mut suspect = callers.last().filter(|_| is_anonymous);
        for blocker in blockers {
            let is_as_old = |it: &&Summary| {
                it.mark.is_none()
                    && it
                        .begun
                        .as_ref()
                        .is_some_and(|at| waits.began_in(blocker, at))
            };
            match callers.iter().find(is_as_old) {
                Some(caller) if !self.strangers.contains(&blocker) => suspect = Some(caller),
                _ => drop(self.strangers.insert(blocker)),
            }
        }
        let suspected = time_while(suspect.is_some(), &mut self.anonymous_since)?;
        suspect
            .filter(|_| suspected >= ANONYMOUS_LIMIT)
            .map(|it| (it.transaction, it.root))
    }
}

/// For how long `holds` has been true at each look.
fn time_while(holds: bool, since: &mut Option<Instant>) -> Option<Duration> {
    *since = holds.then(|| since.unwrap_or_else(Instant::now));
    since.map(|since| since.elapsed())
}

fn reachable(from: Mark, pairs: &[(Mark, Mark)]) -> HashSet<Mark> {
    let (mut found, mut next) = (HashSet::new(), vec![from]);
    while let Some(waiter) = next.pop() {
        let blockers = pairs.iter().filter(|it| it.0 == waiter).map(|it| it.1);
        next.extend(blockers.filter(|&blocker| found.insert(blocker)));
    }
    found
}
