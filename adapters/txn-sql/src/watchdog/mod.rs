//! The watchdog, which looks at slots that have been busy too long, and `stop`s what runs on them.
//!
//! It has two reasons of its own: SQL of ours that has had no answer, and a lock wait that the server
//! cannot end. The common path only leaves marks in the slot for it to find.

mod deadlock;
mod stop;

use std::sync::Arc;
use std::time::{Duration, Instant};

use txn_core::Transaction;

use self::stop::Activity;
pub(crate) use self::stop::Stop;
use crate::driver::Driver;
use crate::slot::{Slot, State, User};

/// How often the server is asked about SQL of ours that has had no answer.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);
/// How long such SQL is awaited after the last sign that the server is at work on it.
const SILENCE_LIMIT: Duration = Duration::from_secs(10);

pub(crate) fn look<D: Driver>(slot: Arc<Slot<D>>) {
    let mut state = slot.lock();
    let activity = Activity::of(&slot, &state);
    let is_busy = !matches!(state.user(), None | Some(User::Guest)) && slot.dialect().is_server();
    let is_slow = is_busy && std::mem::replace(&mut state.was_seen, true);
    let may_hang = state.callee.is_some() || enforced_limit(&state).is_some();
    let watches = is_slow && may_hang && !std::mem::replace(&mut state.is_watched, true);
    let silence = silence(&mut state);
    drop(state);
    if watches {
        activity.spawn(|it| deadlock::watch(it, enforced_limit));
    }
    match silence {
        Some((_, silence)) if silence >= SILENCE_LIMIT => activity.spawn(Activity::hang_up),
        Some((sent, _)) => activity.spawn(move |it| probe(it, sent)),
        None => {}
    }
    drop(activity);
    // Giving a connection back can block, which the timer thread must not.
    if let Some(last) = Arc::into_inner(slot) {
        last.runtime.clone().spawn(async { drop(last) });
    }
}

/// A promoted transaction's limit on lock waits, where the server could not be told of it in time.
fn enforced_limit(state: &State) -> Option<Duration> {
    let is_ending = state.own_sql.as_ref().is_some_and(|it| it.is_ending);
    let is_ours = !state.limits.waits_are_limited && !is_ending;
    Transaction::lock_wait_limit(state.transaction.as_ref().filter(|_| is_ours)?)
}

/// If it is time to act on SQL of ours: when it was sent, and for how long the server has been silent.
fn silence(state: &mut State) -> Option<(Instant, Duration)> {
    let (sql, now) = (state.own_sql.as_mut()?, Instant::now());
    let [sent, asked, heard] = (sql.may_go_unanswered).then(|| sql.seen.get_or_insert([now; 3]))?;
    let silence = now - *heard;
    sql.may_go_unanswered = silence < SILENCE_LIMIT;
    (now - *asked >= PROBE_INTERVAL || silence >= SILENCE_LIMIT).then(|| {
        *asked = now;
        (*sent, silence)
    })
}

async fn probe<D: Driver>(Activity { slot, .. }: Activity<D>, sent: Instant) {
    let (server, mark) = (slot.dialect().server(), slot.lock().running_mark());
    let Some(sql) = server.and_then(|it| it.sign_of_life(mark, sent.elapsed())) else {
        return;
    };
    if (slot.pool().ask(&sql).await).is_ok_and(|rows| !rows.is_empty())
        && let Some(own) = &mut slot.lock().own_sql
        && let Some([_, _, heard]) = own.seen.as_mut().filter(|it| it[0] == sent)
    {
        *heard = Instant::now();
    }
}
