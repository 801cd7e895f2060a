//! The thread that repeats recovery.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::recovery::{Aim, Pass};
use super::{Report, Standing};
use crate::roster::registry::Registry;
use crate::roster::schedule::USUAL_INTERVAL;
use crate::support::{Error, ErrorKind, report};

/// Runs the first pass here, and the others on a new thread.
pub(super) fn start(registry: Arc<Registry>) -> Result<(), Error> {
    let mut known = report_news(
        &Pass::new(&registry, Aim::Finish, &[]).run(),
        &HashSet::new(),
    );
    if interval_of(&registry).is_none() {
        return Ok(());
    }
    let thread = std::thread::Builder::new().name("txn-recovery".into());
    let spawned = thread.spawn(move || {
        while interval_of(&registry).is_some_and(|it| registry.schedule.pause(it)) {
            let pass = Pass::new(&registry, Aim::Finish, &[]).run();
            // The application may be closing its pools under a pass that was already running.
            if !registry.schedule.is_stopped() {
                known = report_news(&pass, &known);
            }
        }
    });
    let failed = |cause| Error::with_cause(ErrorKind::Resource, "could not start recovery", cause);
    spawned.map(drop).map_err(failed)
}

/// Even with no interval of its own, it goes on until every resource has joined.
fn interval_of(registry: &Registry) -> Option<Duration> {
    let is_incomplete = registry.managers.iter().any(|it| !it.is_set_up());
    (registry.recovery_interval).or(is_incomplete.then_some(USUAL_INTERVAL))
}

/// Reports each problem when it first appears, not at every pass. Gives the present ones.
fn report_news(pass: &Report, known: &HashSet<String>) -> HashSet<String> {
    let needs_a_person = pass.unresolved.iter().filter_map(|unresolved| {
        let kind = match unresolved.standing {
            Standing::Damaged => ErrorKind::InDoubt,
            Standing::Unrecognized => ErrorKind::Unsupported,
            _ => return None,
        };
        Some(Error::new(kind, unresolved.to_string()))
    });
    let mut present = HashSet::new();
    for problem in pass.errors.iter().cloned().chain(needs_a_person) {
        let text = problem.to_string();
        if !known.contains(&text) && !present.contains(&text) {
            report(&problem);
        }
        present.insert(text);
    }
    present
}
