//! A pool that a test's sandbox has opened or used serves only sandboxes. Other work on it has
//! most likely left one by mistake, and would really commit.

use std::sync::OnceLock;

use parking_lot::Mutex;
use txn_core::Error;
use txn_core::participant::Resource;
use txn_core::testing::Sandbox;

/// The latest sandbox on a pool, and the earlier ones that were still running then.
#[derive(Default)]
pub(crate) struct Sandboxes(OnceLock<Mutex<Vec<Sandbox>>>);

impl Sandboxes {
    pub fn add(&self, sandbox: &Sandbox) {
        let mut known = self.0.get_or_init(Mutex::default).lock();
        if !known.contains(sandbox) {
            known.retain(Sandbox::is_running);
            known.push(sandbox.clone());
        }
    }

    /// For work outside any sandbox. Nothing says which test it came from, so it fails them all.
    pub fn check_none(&self, resource: &Resource) -> Result<(), Error> {
        let Some(known) = self.0.get() else {
            return Ok(());
        };
        let reason = format!(
            "a thread or task outside the sandbox used {resource}; give it `db.sandboxed()`, a \
             dependent handle or `Sandbox::enter`, or `db.unsandboxed()` if it should really commit"
        );
        let failures = Vec::from_iter(known.lock().iter().map(|it| it.fail(&reason)));
        failures.into_iter().next().map_or(Ok(()), Err)
    }
}
