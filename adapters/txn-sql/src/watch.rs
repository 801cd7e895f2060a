//! Lock waits that the server cannot end by itself.
//!
//! One is a wait for a lock of the statement's own suspended caller: the server sees no deadlock,
//! because the caller's wait happens in this process. The other began before its transaction was
//! promoted, so the server could not be told the limit.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use txn_core::adapter::{Alarm, sleep};
use txn_core::{Error, Site, Transaction, TransactionId};

use crate::cancel::Activity;
use crate::dialect::{Mark, Signal};
use crate::holdings::{self, Holding};
use crate::lock_waits::{INTERVAL, Waits};
use crate::session::Session;
use crate::{Caller, Driver, error};

const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How long a wait for a lock with no named holder lasts before the caller is blamed for it.
const ANONYMOUS_LIMIT: Duration = Duration::from_secs(3);

/// A session that runs while other transactions wait for it.
struct Callee {
    location: Arc<str>,
    mark: Mark,
    suspended: Vec<TransactionId>,
}

/// The watched statements that have run for a while.
static SLOW: Mutex<BTreeMap<u64, Arc<Callee>>> = Mutex::new(BTreeMap::new());

struct Watch<D: Driver> {
    activity: Activity<D>,
    callee: Arc<Callee>,
    scope: Option<Site>,
    transaction: Option<Transaction>,
    /// Whether a promotion's limit on lock waits is for us to enforce.
    enforces_limit: bool,
    waiting_since: Option<Instant>,
    anonymous_since: Option<Instant>,
    /// Blockers that are known to be none of the callers.
    strangers: HashSet<Mark>,
}

/// Watches the session's current turn for as long as the alarm is kept.
pub(crate) fn start<D: Driver>(
    session: &Arc<Session<D>>,
    caller: &Caller,
    enforces_limit: bool,
) -> Option<Alarm> {
    if caller.suspended.is_empty() && !enforces_limit {
        return None;
    }
    let mark = session.state.lock().mark?;
    let watch = Watch {
        activity: session.activity(),
        callee: Arc::new(Callee {
            location: Arc::clone(&session.pool.location),
            mark,
            suspended: caller.suspended.clone(),
        }),
        scope: caller.scope,
        transaction: caller.transaction.clone(),
        enforces_limit,
        waiting_since: None,
        anonymous_since: None,
        strangers: HashSet::new(),
    };
    let (runtime, activity) = (session.runtime.clone(), session.activity());
    Some(Alarm::at(Instant::now() + INTERVAL, move || {
        runtime.spawn(async move {
            activity.during(watch.run()).await;
        });
    }))
}

impl<D: Driver> Watch<D> {
    async fn run(mut self) {
        let (_listed, started) = (Listed::new(&self.callee), Instant::now());
        loop {
            if let Some((verdict, session)) = self.look().await.zip(self.activity.session()) {
                self.transaction
                    .as_ref()
                    .inspect(|it| it.abort(verdict.clone()));
                session.state.lock().verdict = Some(verdict);
                drop(session);
                self.activity.signal(Signal::Cancel).await;
            }
            // Random, and longer as the wait goes on. At a steady pace a few pools or processes
            // would leave InnoDB no quiet moment, and all of them would see stale locks for ever.
            let longest = match self.limit() {
                Some(_) => LONGEST_PAUSE / 8,
                None => LONGEST_PAUSE,
            };
            let share = (crate::unique_number() % 1000) as u32;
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
        let callers = holdings::at(&self.callee.location, &self.callee.suspended);
        if callers.is_empty() && self.limit().is_none() || !pool.finds(mark).await {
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
            holdings::identify(&callers).await;
        }
        if let Some(holder) = self.blocker(&waits, &callers, is_anonymous) {
            let database = pool.resource.to_string();
            return Some(error::self_deadlock(self.scope, holder, &database));
        }
        (waited? >= self.limit()?)
            .then(|| error::conflict(format!("a lock on {} did not come in time", pool.resource)))
    }

    /// The suspended caller that the statement waits for, directly or through other sessions.
    fn blocker(
        &mut self,
        waits: &Waits,
        callers: &[Arc<Holding>],
        is_anonymous: bool,
    ) -> Option<Site> {
        let marks: Vec<_> = callers.iter().filter_map(|it| it.mark()).collect();
        let mut pairs = waits.sure_pairs(&marks);
        let others: Vec<_> = SLOW.lock().values().cloned().collect();
        for other in others
            .iter()
            .filter(|it| it.location == self.callee.location)
        {
            let callers = holdings::at(&other.location, &other.suspended);
            pairs.extend(
                callers
                    .iter()
                    .filter_map(|it| Some((it.mark()?, other.mark))),
            );
        }
        let blockers = reachable(self.callee.mark, &pairs);
        let blocks =
            |caller: &&Arc<Holding>| caller.mark().is_some_and(|it| blockers.contains(&it));
        if let Some(caller) = callers.iter().find(blocks) {
            return Some(caller.root);
        }

        // A caller whose connection is lent cannot be asked for its mark, and is known by its age.
        let mut suspect = callers.last().filter(|_| is_anonymous);
        for blocker in blockers {
            let is_as_old = |it: &&Arc<Holding>| {
                it.mark().is_none() && it.begun.get().is_some_and(|at| waits.began_in(blocker, at))
            };
            match callers.iter().find(is_as_old) {
                Some(caller) if !self.strangers.contains(&blocker) => suspect = Some(caller),
                _ => drop(self.strangers.insert(blocker)),
            }
        }
        let suspected = time_while(suspect.is_some(), &mut self.anonymous_since)?;
        suspect
            .filter(|_| suspected >= ANONYMOUS_LIMIT)
            .map(|it| it.root)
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

struct Listed(u64);

impl Listed {
    fn new(callee: &Arc<Callee>) -> Listed {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let key = NEXT.fetch_add(1, Ordering::Relaxed);
        SLOW.lock().insert(key, Arc::clone(callee));
        Listed(key)
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        let _callee = SLOW.lock().remove(&self.0);
    }
}
