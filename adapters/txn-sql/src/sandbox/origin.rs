//! Refuses work that has left its test's sandbox, and so would really commit.

use std::thread::{self, ThreadId};

use txn_core::Error;
use txn_core::participant::Resource;
use txn_core::testing::Sandbox;

/// Where a sandboxed test opened a handle.
#[derive(Clone)]
pub(crate) struct TestOrigin {
    sandbox: Sandbox,
    thread: ThreadId,
}

impl TestOrigin {
    pub fn current() -> Option<TestOrigin> {
        Some(TestOrigin {
            sandbox: Sandbox::current()?,
            thread: thread::current().id(),
        })
    }

    /// For code outside any sandbox. Other tests may share the handle, and are told apart by their
    /// threads' names.
    pub fn check(&self, resource: &Resource) -> Result<(), Error> {
        let thread = thread::current();
        let is_helper = thread.name().is_none_or(|name| name.starts_with("tokio-"));
        let is_sibling_task = thread.id() == self.thread && self.sandbox.is_running();
        if !is_helper && !is_sibling_task {
            return Ok(());
        }
        Err(self.sandbox.fail(&format!(
            "a thread or task outside the sandbox used {resource}, and needs a dependent handle \
             or `Sandbox::enter`"
        )))
    }
}
