//! Refuses work that has left its test's sandbox, and so would really commit.

use std::backtrace::Backtrace;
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

    /// For code outside any sandbox. Only another test, which may share the handle, is let through.
    pub fn check(&self, resource: &Resource) -> Result<(), Error> {
        thread_local!(static RUNS_TESTS: bool = runs_tests());
        let is_sibling_task = thread::current().id() == self.thread && self.sandbox.is_running();
        if !is_sibling_task && RUNS_TESTS.try_with(|it| *it) == Ok(true) {
            return Ok(());
        }
        Err(self.sandbox.fail(&format!(
            "a thread or task outside the sandbox used {resource}; give it `db.sandboxed()`, a \
             dependent handle or `Sandbox::enter`"
        )))
    }
}

/// The test harness names a thread after its test, and is on that thread's stack.
fn runs_tests() -> bool {
    let is_word = |it: &str| {
        !it.is_empty()
            && it
                .chars()
                .all(|c| c == '_' || c == '#' || c.is_alphanumeric())
    };
    match thread::current().name() {
        Some("main") => true,
        Some(name) if name.split("::").all(is_word) => {
            let stack = format!("{:?}", Backtrace::force_capture());
            // Without symbols the name has to do.
            stack.contains("test::run_test") || !stack.contains("runs_tests")
        }
        _ => false,
    }
}
