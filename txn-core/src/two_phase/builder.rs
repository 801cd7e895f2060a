//! Setting a coordinator up.

use std::sync::Arc;
use std::time::Duration;

use super::coordinator::Coordinator;
use super::operator::Operator;
use super::{Recoverable, Task};
use crate::participant::branch_id::{MAX_COORDINATOR_NAME, MAX_RESOURCE_NAME, is_name};
use crate::roster::registry::{Manager, Registry};
use crate::roster::schedule::{Schedule, USUAL_INTERVAL};
use crate::support::{Error, errors};

/// Names a [`Coordinator`]'s resources.
#[must_use = "call `start`"]
pub struct CoordinatorBuilder {
    name: String,
    managers: Vec<Manager>,
    lock_wait_limit: Option<Duration>,
    recovery_interval: Option<Duration>,
}

impl Coordinator {
    /// Starts the set-up. All instances of one application use the same name, and applications
    /// that share a database use different ones: up to 24 letters, digits, `_` and `-`.
    pub fn builder(name: impl Into<String>) -> CoordinatorBuilder {
        CoordinatorBuilder {
            name: name.into(),
            managers: Vec::new(),
            lock_wait_limit: Some(Duration::from_secs(5)),
            recovery_interval: Some(USUAL_INTERVAL),
        }
    }
}

impl CoordinatorBuilder {
    /// Adds a resource. The name is stored with its branches, so it must mean the same database in
    /// every instance and after every restart. Use up to 31 letters, digits, `_` and `-`.
    pub fn resource(
        mut self,
        name: impl Into<String>,
        handle: &(impl Recoverable + ?Sized),
    ) -> Self {
        let manager = Manager::new(name.into(), handle.registration());
        self.managers.push(manager);
        self
    }

    /// How long a promoted transaction waits for a lock or a connection before it fails with a
    /// retryable error; 5 s by default. No server can see a deadlock that spans two databases, so
    /// with `None` such a deadlock lasts until the databases' own limits end it, if they have any.
    pub fn lock_wait_limit(mut self, limit: impl Into<Option<Duration>>) -> Self {
        self.lock_wait_limit = limit.into();
        self
    }

    /// The pause between two recovery passes; 2 s by default. With `None`, passes run only at
    /// start and through [`Coordinator::recover`], and some other instance must do the rest. They also
    /// run until a resource that was down at start has joined.
    pub fn recovery_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.recovery_interval = interval.into();
        self
    }

    /// Checks the resources, makes the decision tables, recovers what was left unfinished, and
    /// goes on recovering in the background. A resource that is down is
    /// [reported](crate::observer::Observer::error), and joins when it is back.
    pub fn start(self) -> Task<Coordinator> {
        Task::spawn(move || {
            self.check_names()?;
            self.check_abilities()?;
            for manager in self.managers.iter().filter(|it| it.reach().is_ok()) {
                // It may have gone down in between.
                (manager.set_up())
                    .or_else(|error| manager.reach().map_or(Ok(()), |()| Err(error)))?;
            }
            self.check_abilities()?;
            Coordinator::launch(self.into_registry())
        })
    }

    /// In place of a coordinator, a handle for tools, which does nothing until it is asked. It takes
    /// the resources that are named as `absent` to be down, and does not try them.
    pub fn operator(self, absent: &[&str]) -> Result<Operator, Error> {
        self.check_names()?;
        Ok(Operator::new(self.into_registry(), absent))
    }

    fn into_registry(self) -> Arc<Registry> {
        Arc::new(Registry {
            name: self.name,
            managers: self.managers,
            lock_wait_limit: self.lock_wait_limit,
            recovery_interval: self.recovery_interval,
            schedule: Schedule::default(),
        })
    }

    fn check_names(&self) -> Result<(), Error> {
        check_name("coordinator", &self.name, MAX_COORDINATOR_NAME)?;
        for (index, manager) in self.managers.iter().enumerate() {
            check_name("resource", &manager.name, MAX_RESOURCE_NAME)?;
            let clashes =
                |other: &&Manager| other.name == manager.name || other.resource == manager.resource;
            if let Some(other) = self.managers[..index].iter().find(clashes) {
                return Err(errors::registered_twice(other, manager));
            }
        }
        Ok(())
    }

    fn check_abilities(&self) -> Result<(), Error> {
        match (self.managers.iter()).find(|it| !it.can_prepare() && !it.can_hold()) {
            Some(useless) => Err(errors::no_store(&useless.name)),
            None if self.managers.iter().any(Manager::can_hold) => Ok(()),
            None => Err(errors::nowhere_to_decide(&self.name)),
        }
    }
}

fn check_name(what: &str, name: &str, limit: usize) -> Result<(), Error> {
    let fits = is_name(name) && name.len() <= limit;
    (fits.then_some(())).ok_or_else(|| errors::bad_name(what, name, limit))
}

crate::__debug!(CoordinatorBuilder { name });
