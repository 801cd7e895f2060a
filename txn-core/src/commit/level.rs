//! What every level waits for before it ends, and the end of a `nested` one.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use crate::participant::member::Member;
use crate::state::{ROOT, Shared, Transaction};
use crate::support::{Error, discard, report_failure, sleep};

/// How long a commit waits for a handle that nobody has begun to run. Such a handle may sit in a
/// variable of the committing code itself, where waiting would never end.
const START_LIMIT: Duration = Duration::from_secs(30);

/// How long a commit that a joined scope has doomed waits for a running dependent to say why. The
/// scope dooms it a moment before its error or panic reaches the dependent that called it.
const CAUSE_LIMIT: Duration = Duration::from_millis(100);

pub(crate) type Picks = fn(&Member) -> bool;

/// Waits for the dependents that block the commit of a level, unless it is doomed first.
pub(super) async fn await_dependents(scope: &Transaction) -> Result<(), Error> {
    let Err(doom) = finished_or_doomed(scope).await else {
        return Ok(());
    };
    let mut patience = sleep(CAUSE_LIMIT);
    poll_fn(|cx| {
        let told = scope.shared.poll_until(cx.waker(), |state| {
            let level = state.levels.get(scope.level);
            let may_tell = level.is_some_and(|it| it.blocking > it.unstarted);
            let latest = level.and_then(|it| it.doom.as_ref()).unwrap_or(&doom);
            (!may_tell || !latest.awaits_cause()).then(|| latest.clone())
        });
        match told {
            Poll::Pending => Pin::new(&mut patience).poll(cx).map(|()| Err(doom.clone())),
            told => told.map(Err),
        }
    })
    .await
}

async fn finished_or_doomed(scope: &Transaction) -> Result<(), Error> {
    let (shared, id, mut patience) = (&scope.shared, scope.level, sleep(START_LIMIT));
    poll_fn(|cx| {
        let finished = shared.poll_until(cx.waker(), |state| match state.levels.doom_of(id) {
            Some(doom) => Some(Err(doom)),
            None => state.levels.get(id)?.blocking.eq(&0).then_some(Ok(())),
        });
        if finished.is_ready() {
            return finished;
        }
        while Pin::new(&mut patience).poll(cx).is_ready() {
            if (shared.state().levels.get(id)).is_some_and(|level| level.unstarted > 0) {
                let deed = "waited 30 s for a dependent handle that was never started; pass the \
                            handle to a thread or task that calls `run`";
                return Poll::Ready(Err(Error::doomed(scope.site, deed, None)));
            }
            patience = sleep(START_LIMIT);
        }
        Poll::Pending
    })
    .await
}

/// Lets a durable member finish its outstanding work, which may doom the level.
pub(super) async fn flush(scope: &Transaction, member: &Member) -> Result<(), Error> {
    let (shared, id, site) = (&scope.shared, scope.level, scope.site);
    let error = match shared.unless_doomed(id, pin!(member.flush())).await {
        Ok(Ok(())) => return Ok(()),
        Ok(Err(cause)) => Error::doomed(site, "left a resource unusable", Some(cause)),
        Err(doom) => doom,
    };
    shared.doom(id, error.clone());
    Err(shared.state().levels.doom_of(id).unwrap_or(error))
}

/// Hands a `nested` level's work to its parent. After an error the level is still to be undone.
pub(crate) async fn release(scope: &Transaction, flushes: Picks) -> Result<(), Error> {
    let (shared, id, site) = (&scope.shared, scope.level, scope.site);
    loop {
        await_dependents(scope).await?;
        shared.state().levels.check_finished(id, site)?;
        let durable = shared.state().durable_members();
        for member in durable.iter().filter(|it| flushes(it)) {
            flush(scope, member).await?;
        }
        if shared.release_level(id, site)? {
            return Ok(());
        }
    }
}

/// Tells the members that an undone level has removed, and has the durable ones that stay and that
/// `flushes` picks free that level's locks now.
pub(crate) async fn roll_back(shared: &Shared, removed: Vec<Member>, flushes: Picks) {
    for member in &removed {
        report_failure(member.rollback().await, "a participant's rollback failed");
    }
    discard(removed);
    let durable = shared.state().durable_members();
    for member in &durable {
        if flushes(member) && !shared.is_sealed() {
            // A failure is the member's to repeat at the next flush.
            let _ = shared.unless_doomed(ROOT, pin!(member.flush())).await;
        }
    }
}
