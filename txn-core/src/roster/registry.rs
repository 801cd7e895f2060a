//! A running coordinator's resources and settings, as its transactions and its recovery see them.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use super::schedule::Schedule;
use super::store::{BranchStore, DecisionStore, Fate, Registration};
use crate::participant::Resource;
use crate::participant::branch_id::{BranchId, Resolution};
use crate::participant::decision::Decision;
use crate::support::{BoxError, Error, ErrorKind, contain, errors, lock};

/// Oldest first.
static RUNNING: Mutex<Vec<Arc<Registry>>> = Mutex::new(Vec::new());

pub(crate) struct Registry {
    pub name: String,
    pub managers: Vec<Manager>,
    pub lock_wait_limit: Option<Duration>,
    pub recovery_interval: Option<Duration>,
    pub schedule: Schedule,
}

/// A resource manager, as XA calls it: a resource with its stores, under its name.
pub(crate) struct Manager {
    pub name: String,
    pub resource: Resource,
    stores: Registration,
    /// Once it has been set up, whether it turned out to offer prepared branches.
    offers_branches: OnceLock<bool>,
    /// A wait for its branches that has outlasted its limit, and why it has not ended yet.
    pub overdue: Mutex<Weak<Mutex<Error>>>,
    /// Such waits take turns to list the branches, so that they need only one connection.
    pub listing: Mutex<()>,
}

impl Registry {
    /// Gives `pick` the running coordinators that name `resource`, newest first, until it answers.
    pub fn find<R>(resource: &Resource, pick: impl FnMut(Arc<Registry>) -> Option<R>) -> Option<R> {
        let all = resource.is_coordinated().then(|| lock(&RUNNING))?;
        let names_it = |it: &&Arc<Registry>| it.position(resource).is_some();
        all.iter().rev().filter(names_it).cloned().find_map(pick)
    }

    /// Lets transactions find it by its resources. A branch may have to be named before anything
    /// says which coordinator it is for, so all that run at once must agree on the names.
    pub fn attach(self: &Arc<Self>) -> Result<(), Error> {
        for Manager { name, resource, .. } in &self.managers {
            if let Some(other) = Registry::find(resource, Some)
                && let Some(known) = other.position(resource).map(|at| &other.managers[at].name)
                && (&other.name, known) != (&self.name, name)
            {
                return Err(errors::already_named(resource, known, &other.name));
            }
        }
        lock(&RUNNING).push(Arc::clone(self));
        for Manager { resource, .. } in &self.managers {
            resource.coordinators().fetch_add(1, Ordering::AcqRel);
        }
        Ok(())
    }

    /// For one that is attached.
    pub fn detach(&self) {
        lock(&RUNNING).retain(|it| !std::ptr::eq(&**it, self));
        for Manager { resource, .. } in &self.managers {
            resource.coordinators().fetch_sub(1, Ordering::AcqRel);
        }
    }

    pub fn position(&self, resource: &Resource) -> Option<usize> {
        self.managers.iter().position(|it| it.resource == *resource)
    }

    pub fn named(&self, name: &str) -> Option<&Manager> {
        self.managers.iter().find(|it| it.name == name)
    }
}

impl Manager {
    pub fn new(name: String, stores: Registration) -> Manager {
        Manager {
            name,
            resource: stores.resource.clone(),
            stores,
            offers_branches: OnceLock::new(),
            overdue: Mutex::default(),
            listing: Mutex::default(),
        }
    }

    pub fn can_prepare(&self) -> bool {
        self.stores.branches.is_some() && self.offers_branches.get() != Some(&false)
    }

    pub fn names_early(&self) -> bool {
        self.stores.names_early && self.can_prepare()
    }

    pub fn can_hold(&self) -> bool {
        self.stores.decisions.is_some()
    }

    pub fn is_set_up(&self) -> bool {
        self.offers_branches.get().is_some()
    }

    /// Fails if the resource is down.
    pub fn reach(&self) -> Result<(), Error> {
        match self.can_hold() {
            true => self.with_decisions("reach", |store| store.reach()),
            false => self.with_branches("reach", |store| store.reach()),
        }
    }

    /// Checks the resource's settings, and makes the place for its decisions.
    pub fn set_up(&self) -> Result<(), Error> {
        let offers_branches =
            self.can_prepare() && self.with_branches("set up", |store| store.is_available())?;
        if offers_branches {
            self.with_branches("set up", |store| store.check())?;
        }
        if self.can_hold() {
            self.with_decisions("set up", |store| store.check())?;
        }
        self.offers_branches.get_or_init(|| offers_branches);
        Ok(())
    }

    /// Calls the branch store. `what` completes "could not".
    pub fn with_branches<R>(
        &self,
        what: &str,
        call: impl FnOnce(&dyn BranchStore) -> Result<R, BoxError>,
    ) -> Result<R, Error> {
        let store = self.stores.branches.as_deref();
        self.call(what, || call(store.ok_or("it cannot prepare")?))
    }

    /// Calls the decision store. `what` completes "could not".
    pub fn with_decisions<R>(
        &self,
        what: &str,
        call: impl FnOnce(&dyn DecisionStore) -> Result<R, BoxError>,
    ) -> Result<R, Error> {
        let store = self.stores.decisions.as_deref();
        self.call(what, || call(store.ok_or("it cannot hold decisions")?))
    }

    /// Commits or rolls back a prepared branch.
    pub fn resolve(&self, what: &str, id: &BranchId, commit: bool) -> Result<Resolution, Error> {
        match commit {
            true => self.with_branches(what, |store| store.commit(id)),
            false => self.with_branches(what, |store| store.rollback(id)),
        }
    }

    pub fn is_committed(&self, probe: &Decision) -> Result<Option<bool>, Error> {
        self.with_decisions("look up a decision in", |store| store.is_committed(probe))
    }

    pub fn fates(&self, receipts: &[u64], may_write: bool) -> Result<Vec<Fate>, Error> {
        self.with_branches("check finished branches of", |store| {
            let fates = match may_write {
                true => store.fates(receipts)?,
                false => store.read_fates(receipts)?,
            };
            // A fate that is left out would pass for a finished branch, and lose its decision.
            if fates.len() != receipts.len() {
                return Err("its `fates` must give one fate for each receipt".into());
            }
            Ok(fates)
        })
    }

    fn call<R>(&self, what: &str, call: impl FnOnce() -> Result<R, BoxError>) -> Result<R, Error> {
        let result = contain(call).unwrap_or_else(|panic| Err(panic.into()));
        let message = || format!("could not {what} {self}");
        result.map_err(|cause| Error::with_cause(ErrorKind::Resource, &message(), cause))
    }
}

impl std::fmt::Display for Manager {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "`{}` ({})", self.name, self.resource)
    }
}

crate::__debug!(Registry { name });
