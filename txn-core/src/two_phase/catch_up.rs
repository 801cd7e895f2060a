//! Waiting until the other resources show what one resource has shown.
//!
//! Every branch is prepared before any resource commits. So if a read has seen part of a transaction,
//! a listing after that read has each of its branches that is still unfinished.
//!
//! One wait that outlasts the limit goes on in the background. Until it ends, nobody else waits for
//! that resource, so an outage costs neither time nor threads for each caller.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;
use std::time::Duration;

use super::recovery::{branches_on, find_decision};
use super::{BranchId, Task};
use crate::participant::Resource;
use crate::roster::registry::{Manager, Registry};
use crate::state::Transaction;
use crate::support::{Error, ErrorKind, errors, lock, sleep};

const LIMIT: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
/// By then a branch's owner is unlikely to finish it.
const LATE_PAUSE: Duration = Duration::from_millis(64);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// The resources that did not [`catch_up`], each with the reason.
#[derive(Clone, Debug, Default)]
pub struct Laggards(Vec<(Resource, Error)>);

/// Waits, for at most 3 s, until each transaction that the caller has seen in `resource` has also
/// committed in the other resources of its coordinator. With no coordinator it is ready at once.
pub async fn catch_up(resource: &Resource) -> Laggards {
    let (mut laggards, mut waits) = (Vec::new(), Vec::new());
    Registry::find(resource, |registry| {
        for (at, other) in registry.managers.iter().enumerate() {
            if !other.can_prepare() || other.resource == *resource {
                continue;
            }
            match overdue(other) {
                Some(reason) => laggards.push((other.resource.clone(), lock(&reason).clone())),
                None => waits.push(Wait::start(&registry, at)),
            }
        }
        None::<()>
    });
    let mut limit = sleep(LIMIT);
    for mut wait in waits {
        let answer = poll_fn(|cx| match Pin::new(&mut wait.task).poll(cx) {
            Poll::Pending => Pin::new(&mut limit).poll(cx).map(|()| Err(wait.give_up())),
            ready => ready,
        });
        if let Err(reason) = answer.await {
            laggards.push((wait.registry.managers[wait.at].resource.clone(), reason));
        }
    }
    Laggards(laggards)
}

impl Laggards {
    /// Fails if `transaction` has used one of them, where it may have missed committed work.
    pub fn check(&self, transaction: &Transaction) -> Result<(), Error> {
        let is_used = |(resource, _): &&(Resource, Error)| {
            (transaction.shared.state().durable.iter()).any(|it| it.resource == *resource)
        };
        let Some((resource, reason)) = self.0.iter().find(is_used) else {
            return Ok(());
        };
        let what = format!("{resource} may not yet have shown work that has committed");
        Err(Error::with_cause(ErrorKind::Aborted, &what, reason.clone()))
    }
}

/// A thread that waits for one resource.
struct Wait {
    registry: Arc<Registry>,
    at: usize,
    task: Task<()>,
    /// Why it has not ended yet. It lives as long as the thread.
    reason: Weak<Mutex<Error>>,
}

impl Wait {
    fn start(registry: &Arc<Registry>, at: usize) -> Wait {
        let own = Arc::clone(registry);
        let reason = Arc::new(Mutex::new(errors::silence()));
        Wait {
            registry: Arc::clone(registry),
            at,
            reason: Arc::downgrade(&reason),
            task: Task::spawn(move || await_branches(&own, at, &reason)),
        }
    }

    fn give_up(&self) -> Error {
        let mut overdue = lock(&self.registry.managers[self.at].overdue);
        if overdue.strong_count() == 0 {
            overdue.clone_from(&self.reason);
        }
        (self.reason.upgrade()).map_or_else(errors::silence, |it| lock(&it).clone())
    }
}

fn overdue(manager: &Manager) -> Option<Arc<Mutex<Error>>> {
    lock(&manager.overdue).upgrade()
}

fn await_branches(registry: &Registry, at: usize, reason: &Arc<Mutex<Error>>) -> Result<(), Error> {
    let (manager, mut awaited, mut pause) = (&registry.managers[at], None, FIRST_PAUSE);
    loop {
        let turn = lock(&manager.listing);
        let is_needless = overdue(manager).is_some_and(|it| !Arc::ptr_eq(&it, reason));
        if is_needless || registry.schedule.is_stopped() {
            return Err(lock(reason).clone());
        }
        let listed = branches_on(registry, manager);
        drop(turn);
        let Err(error) = listed.and_then(|it| narrow(registry, &mut awaited, it)) else {
            return Ok(());
        };
        *lock(reason) = error;
        if pause == LATE_PAUSE {
            registry.schedule.hurry();
        }
        std::thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Keeps those of the first listing's branches that still matter, and fails while there are any.
fn narrow(
    registry: &Registry,
    awaited: &mut Option<Vec<BranchId>>,
    listed: Vec<BranchId>,
) -> Result<(), Error> {
    if let Some(awaited) = awaited {
        awaited.retain(|id| listed.contains(id) && may_have_committed(registry, id));
    }
    (awaited.get_or_insert(listed).first()).map_or(Ok(()), |id| Err(errors::still_prepared(id)))
}

/// A decision outlasts its branches, so a transaction that has none had not committed anywhere.
fn may_have_committed(registry: &Registry, id: &BranchId) -> bool {
    let lacks_it = |holder| matches!(find_decision(registry, holder, id.transaction()), Ok(None));
    !(id.holders()).all(|name| registry.named(name).is_some_and(lacks_it))
}
