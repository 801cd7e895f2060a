//! Setting a coordinator up.

use std::sync::Arc;
use std::time::Duration;

use super::background::Schedule;
use super::branch_id::{MAX_COORDINATOR_NAME, MAX_PART, MAX_RESOURCE_NAME, is_name};
use super::roster::{Roster, Seat};
use super::{Recoverable, Task};
use crate::{Coordinator, Error, ErrorKind};

/// Names a [`Coordinator`]'s resources.
#[must_use = "call `start`"]
pub struct CoordinatorBuilder {
    name: String,
    seats: Vec<Seat>,
    lock_wait_limit: Option<Duration>,
    recovery_interval: Option<Duration>,
}

impl CoordinatorBuilder {
    pub(super) fn new(name: String) -> CoordinatorBuilder {
        CoordinatorBuilder {
            name,
            seats: Vec::new(),
            lock_wait_limit: Some(Duration::from_secs(5)),
            recovery_interval: Some(Duration::from_secs(2)),
        }
    }

    /// Adds a resource. The name is stored with its branches, so it must mean the same database in
    /// every instance and after every restart. Use up to 31 letters, digits, `_` and `-`.
    pub fn resource(
        mut self,
        name: impl Into<String>,
        handle: &(impl Recoverable + ?Sized),
    ) -> Self {
        self.seats
            .push(Seat::new(name.into(), handle.registration()));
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
    /// start and through [`Coordinator::recover`], and some other instance must do the rest.
    pub fn recovery_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.recovery_interval = interval.into();
        self
    }

    /// Checks the resources, makes the decision tables, recovers what was left unfinished, and
    /// goes on recovering in the background.
    pub fn start(mut self) -> Task<Coordinator> {
        Task::spawn(move || {
            self.check_names()?;
            for seat in self.seats.iter_mut().filter(|seat| seat.can_prepare()) {
                if !seat.with_branches("set up", |store| store.is_available())? {
                    (seat.branches, seat.names_early) = (None, false);
                }
            }
            self.check_names()?;
            self.check_abilities()?;
            for seat in &self.seats {
                if seat.can_prepare() {
                    seat.with_branches("set up", |store| store.check())?;
                }
                if seat.can_hold() {
                    seat.with_decisions("set up", |store| store.check())?;
                }
            }
            Coordinator::launch(Arc::new(Roster {
                name: self.name,
                seats: self.seats,
                lock_wait_limit: self.lock_wait_limit,
                schedule: Schedule::new(self.recovery_interval),
            }))
        })
    }

    fn check_names(&self) -> Result<(), Error> {
        check_name("coordinator", &self.name, MAX_COORDINATOR_NAME)?;
        for (index, seat) in self.seats.iter().enumerate() {
            check_name("resource", &seat.name, MAX_RESOURCE_NAME)?;
            let clashes =
                |other: &&Seat| other.name == seat.name || other.resource == seat.resource;
            if let Some(other) = self.seats[..index].iter().find(clashes) {
                return Err(misuse(format!(
                    "`{}` ({}) and `{}` ({}) have the same name or are the same resource; register \
                     each resource once, under a name of its own",
                    other.name, other.resource, seat.name, seat.resource
                )));
            }
        }
        self.seats
            .iter()
            .filter(|seat| seat.names_early)
            .try_for_each(|seat| self.check_early_id(seat))
    }

    /// An early id names every resource that cannot prepare, and one that can.
    fn check_early_id(&self, seat: &Seat) -> Result<(), Error> {
        let others = self
            .seats
            .iter()
            .filter(|other| other.can_hold() && other.name != seat.name);
        let (optional, forced): (Vec<_>, Vec<_>) = others.partition(|other| other.can_prepare());
        let longest = optional.into_iter().max_by_key(|other| other.name.len());
        let names: Vec<_> = [seat]
            .into_iter()
            .chain(forced)
            .chain(longest)
            .map(|it| &*it.name)
            .collect();
        let length = names.join("+").len();
        if length <= MAX_PART {
            return Ok(());
        }
        Err(misuse(format!(
            "a branch id of `{}` may have to hold the names {}, which take {length} bytes where XA \
             allows {MAX_PART}; shorten them",
            seat.name,
            names.join(", ")
        )))
    }

    fn check_abilities(&self) -> Result<(), Error> {
        if let Some(seat) = self
            .seats
            .iter()
            .find(|seat| !seat.can_prepare() && !seat.can_hold())
        {
            return Err(misuse(format!(
                "`{}` can neither prepare nor hold decisions; give its `Registration` a store",
                seat.name
            )));
        }
        if self.seats.iter().any(Seat::can_hold) {
            return Ok(());
        }
        Err(misuse(format!(
            "coordinator `{}` has no database to hold its decisions; register one with `resource` \
             (an SQLite file will do)",
            self.name
        )))
    }
}

fn check_name(what: &str, name: &str, limit: usize) -> Result<(), Error> {
    if is_name(name) && name.len() <= limit {
        return Ok(());
    }
    Err(misuse(format!(
        "the {what} name {name:?} does not fit a branch id; use 1 to {limit} ASCII letters, digits, \
         `_` and `-`"
    )))
}

fn misuse(message: String) -> Error {
    Error::new(ErrorKind::Misuse, message)
}

impl std::fmt::Debug for CoordinatorBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("CoordinatorBuilder")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
