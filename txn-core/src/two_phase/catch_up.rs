//! Waiting until the other resources show what one resource has shown.
//!
//! Every branch is prepared before any resource commits. So if a read has seen part of a transaction,
//! a listing after that read has each of its branches that is still unfinished.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::recovery::{branches_on, find_decision};
use super::registry::{Manager, Registry};
use super::{BranchId, Task};
use crate::participant::Resource;
use crate::state::Transaction;
use crate::support::{Error, ErrorKind, sleep};

/// The pauses between two looks double from 1 ms, so these last two seconds.
const LOOKS: u32 = 11;
/// From this look on, the branch's owner is unlikely to finish it.
const LATE_LOOK: u32 = 6;
const LIMIT: Duration = Duration::from_secs(3);

/// The resources that did not [`catch_up`], each with the reason.
#[derive(Clone, Debug, Default)]
pub struct Laggards(Vec<(Resource, Error)>);

/// Waits, for at most 3 s, until each transaction that the caller has seen in `resource` has also
/// committed in the other resources of its coordinator. With no coordinator it is ready at once.
pub async fn catch_up(resource: &Resource) -> Laggards {
    let mut waits = Vec::new();
    Registry::find(resource, |registry| {
        for (at, manager) in registry.managers.iter().enumerate() {
            if manager.can_prepare() && manager.resource != *resource {
                let registry = Arc::clone(&registry);
                let wait = Task::spawn(move || await_branches(&registry, &registry.managers[at]));
                waits.push((manager.resource.clone(), wait));
            }
        }
        None::<()>
    });
    let (mut laggards, mut limit) = (Vec::new(), sleep(LIMIT));
    for (resource, mut wait) in waits {
        let silence = || Err(Error::new(ErrorKind::Resource, "it did not answer in time"));
        let answer = poll_fn(|cx| match Pin::new(&mut wait).poll(cx) {
            Poll::Pending => Pin::new(&mut limit).poll(cx).map(|()| silence()),
            ready => ready,
        });
        laggards.extend(answer.await.err().map(|reason| (resource, reason)));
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

fn await_branches(registry: &Registry, manager: &Manager) -> Result<(), Error> {
    let mut awaited = branches_on(registry, manager)?;
    for look in 0..LOOKS {
        if awaited.is_empty() {
            break;
        }
        if look == LATE_LOOK {
            registry.schedule.hurry();
        }
        std::thread::sleep(Duration::from_millis(1 << look));
        let listed = branches_on(registry, manager)?;
        awaited.retain(|id| listed.contains(id) && may_have_committed(registry, id));
    }
    awaited.first().map_or(Ok(()), |id| {
        let message = format!("branch {id} is still prepared; see `Coordinator::unresolved`");
        Err(Error::new(ErrorKind::Resource, message))
    })
}

/// A decision outlasts its branches, so a transaction that has none had not committed anywhere.
fn may_have_committed(registry: &Registry, id: &BranchId) -> bool {
    let lacks_it = |holder| matches!(find_decision(registry, holder, id.transaction()), Ok(None));
    !(id.holders()).all(|name| registry.named(name).is_some_and(lacks_it))
}
