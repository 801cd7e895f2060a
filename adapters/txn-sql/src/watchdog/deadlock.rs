//! Lock waits that the server cannot end by itself.
//!
//! One is a wait for a lock of the statement's own suspended caller: the server sees no deadlock,
//! because the caller's wait happens in this process. The other began before its transaction was
//! promoted, so the server could not be told the limit.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::adapter::sleep;
use txn_core::{Error, Site, TransactionId};

use super::stop::{Activity, Stop};
use crate::dialect::{Mark, Signal};
use crate::driver::{Driver, Sight};
use crate::pool::{INTERVAL, Waits};
use crate::slot::State;
use crate::slot::watchlist::{self, Summary, Watched};
use crate::support::{CLEANUP_LIMIT, error, unique_number};

const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// How long a wait for a lock with no named holder lasts before the caller is blamed for it.
const ANONYMOUS_LIMIT: Duration = Duration::from_secs(3);
/// How long a callee that cannot be stopped waits before its caller is rolled back instead.
const STALEMATE_LIMIT: Duration = Duration::from_secs(5);

/// What one activity has been seen to do.
#[derive(Default)]
struct Watch {
    waiting_since: Option<Instant>,
    anonymous_since: Option<Instant>,
    deadlocked_since: Option<Instant>,
    /// Blockers that are known to be none of the callers.
    strangers: HashSet<Mark>,
}

/// `limit` gives the limit on lock waits that is for us to enforce.
pub(super) async fn watch<D: Driver>(activity: Activity<D>, limit: fn(&State) -> Option<Duration>) {
    let (started, mut watch) = (Instant::now(), Watch::default());
    loop {
        let limit = activity.with(|it| limit(it));
        if let Some(reason) = watch.look(&activity, limit).await
            && let Some(scope) = activity.with(|state| {
                state.cancel_reason = Some(reason.clone());
                Some(state.transaction.clone())
            })
        {
            scope.inspect(|it| it.abort(reason));
            if activity.mark().is_none() {
                return activity.stop(Stop::ForGood).await;
            }
            activity.signal(Signal::Cancel).await;
        }
        // Random, and longer as the wait goes on. At a steady pace a few pools or processes
        // would leave InnoDB no quiet moment, and all of them would see stale locks for ever.
        let longest = limit.map_or(LONGEST_PAUSE, |_| LONGEST_PAUSE / 8);
        let share = (unique_number() % 1000) as u32;
        sleep(INTERVAL + started.elapsed().min(longest) * share / 1000).await;
    }
}

impl Watch {
    /// Why the statement must be stopped, if it must.
    async fn look<D: Driver>(
        &mut self,
        it: &Activity<D>,
        limit: Option<Duration>,
    ) -> Option<Error> {
        let (pool, mark) = (it.slot.pool(), it.mark());
        let (callee, begun, is_idle) = it.with(|state| {
            // Behind a pooler, an idle connection's mark may be on a stranger's statement.
            let is_idle = state.sight() == Sight::Statements
                && state.loan.running.is_none()
                && state.own_sql.is_none();
            Some((state.callee.clone(), state.history.begun.clone(), is_idle))
        })?;
        let callee = callee.filter(|_| mark.is_some()).unwrap_or_default();
        let (scope, suspended) = (callee.scope, callee.suspended);
        let callers = || watchlist::slots_of(pool.server, &suspended);
        let is_needless = is_idle || limit.is_none() && callers().is_empty();
        let is_waiting = match mark.filter(|_| !is_needless) {
            Some(mark) if pool.finds(CLEANUP_LIMIT, mark).await.unwrap_or(false) => {
                let waits = pool.lock_waits().await;
                let is_anonymous = match pool.dialect.server()?.anonymous_wait(mark) {
                    Some(sql) => pool.ask(&sql).await.is_ok_and(|rows| !rows.is_empty()),
                    None => false,
                };
                let is_waiting = is_anonymous || waits.has_waiter(mark);
                if is_waiting {
                    find_marks(callers).await;
                }
                let blocker = self.blocker(pool.server, &suspended, mark, &waits, is_anonymous);
                let deadlocked = time_while(blocker.is_some(), &mut self.deadlocked_since);
                if let Some((caller, root)) = blocker {
                    let reason = error::self_deadlock(scope, root, &pool.resource);
                    if deadlocked >= Some(STALEMATE_LIMIT) {
                        let slots = watchlist::slots_of(pool.server, &[caller]).into_iter();
                        slots.for_each(|it| it.give_way(reason.clone()));
                    }
                    return Some(reason);
                }
                is_waiting
            }
            // It began before its transaction was promoted, and is known only by its age.
            None if !is_needless => pool.lock_waits().await.has_waiter_from(&begun?),
            _ => {
                self.deadlocked_since = None;
                false
            }
        };
        (time_while(is_waiting, &mut self.waiting_since)? >= limit?)
            .then(|| error::conflict(format!("a lock on {} did not come in time", pool.resource)))
    }

    /// The suspended caller that the statement waits for, directly or through other sessions.
    fn blocker(
        &mut self,
        server: u64,
        suspended: &[TransactionId],
        mark: Mark,
        waits: &Waits,
        is_anonymous: bool,
    ) -> Option<(TransactionId, Site)> {
        let marks_of =
            |callers: &[Summary]| Vec::from_iter(callers.iter().filter_map(|it| it.mark));
        let callers = watchlist::summaries_of(server, suspended);
        let mut pairs = waits.sure_pairs(&marks_of(&callers));
        let others = watchlist::on_server(server);
        for (callee, suspended) in others.iter().filter_map(|it| it.slow_callee()) {
            let callers = marks_of(&watchlist::summaries_of(server, &suspended));
            pairs.extend(callers.into_iter().map(|caller| (caller, callee)));
        }
        let blockers = reachable(mark, &pairs);
        let blocks = |caller: &&Summary| caller.mark.is_some_and(|it| blockers.contains(&it));
        if let Some(caller) = callers.iter().find(blocks) {
            return Some((caller.transaction, caller.root));
        }

        // A caller whose connection is lent cannot be asked for its mark, and is known by its age.
        let mut suspect = callers.last().filter(|_| is_anonymous);
        for blocker in blockers {
            let is_as_old = |it: &&Summary| {
                it.mark.is_none() && it.begun.iter().any(|at| waits.began_in(blocker, at))
            };
            match callers.iter().find(is_as_old) {
                Some(caller) if !self.strangers.contains(&blocker) => suspect = Some(caller),
                _ => drop(self.strangers.insert(blocker)),
            }
        }
        let suspected = time_while(suspect.is_some(), &mut self.anonymous_since)?;
        (suspect.filter(|_| suspected >= ANONYMOUS_LIMIT)).map(|it| (it.transaction, it.root))
    }
}

/// Gives the suspended callers a moment to find out their marks.
async fn find_marks(callers: impl Fn() -> Vec<Arc<dyn Watched>>) {
    let is_unmarked = |it: &Arc<dyn Watched>| it.summary().is_some_and(|it| it.mark.is_none());
    let unmarked = || callers().into_iter().filter(is_unmarked);
    unmarked().for_each(Watched::find_mark);
    for _ in 0..10 {
        if unmarked().next().is_some() {
            sleep(Duration::from_millis(5)).await;
        }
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
