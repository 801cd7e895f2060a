//! The frame of a test that leaves its databases as they were. The adapters do the undoing.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::participant::BoxFuture;
use crate::scope::locals;
use crate::support::{Error, block_on, catching, errors, lock};

type Kept = HashMap<(TypeId, String), Arc<dyn Any + Send + Sync>>;
type LastCheck = Box<dyn FnOnce(bool) -> BoxFuture<'static, ()> + Send>;

/// The sandbox of a running test. Tests need it only to bring their own threads and tasks inside.
///
/// ```
/// use txn_core::testing::{Sandbox, sandbox};
///
/// sandbox(|| {
///     let sandbox = Sandbox::current().unwrap();
///     let helper = std::thread::spawn(move || sandbox.enter(|| Sandbox::current().is_some()));
///     assert!(helper.join().unwrap());
/// });
/// ```
#[derive(Clone)]
pub struct Sandbox(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// `None` once the test is over.
    kept: Option<Kept>,
    failure: Option<Error>,
    last_checks: Vec<LastCheck>,
}

impl Sandbox {
    /// The sandbox that the calling code runs in.
    pub fn current() -> Option<Sandbox> {
        locals::provided()
    }

    /// Runs `body` in this sandbox, on a thread that the test has started itself. A dependent
    /// handle carries the sandbox along without this.
    pub fn enter<R>(&self, body: impl FnOnce() -> R) -> R {
        locals::provide(self.clone(), body)
    }

    /// [`enter`](Self::enter) for a future.
    pub fn enter_async<F: Future>(&self, body: F) -> impl Future<Output = F::Output> + use<F> {
        locals::provide_async(self.clone(), body)
    }
}

/// For adapters, which do the undoing.
impl Sandbox {
    /// The value of this type that is kept under `key`, or else the result of `make`, which must
    /// not wait. It is dropped when the test ends, and after that this fails.
    pub fn keep<T: Any + Send + Sync>(
        &self,
        key: &str,
        make: impl FnOnce() -> T,
    ) -> Result<Arc<T>, Error> {
        let mut state = lock(&self.0);
        let kept = state.kept.as_mut().ok_or_else(errors::test_is_over)?;
        let slot = kept.entry((TypeId::of::<T>(), key.to_owned()));
        let value = Arc::clone(slot.or_insert_with(|| Arc::new(make())));
        value.downcast().map_err(|_| errors::test_is_over())
    }

    /// Fails the test, whatever it does with the returned error, because the sandbox cannot behave
    /// as production would. `reason` says what the test did.
    pub fn fail(&self, reason: &str) -> Error {
        let error = errors::unlike_production(reason);
        lock(&self.0).failure.get_or_insert_with(|| error.clone());
        error
    }

    /// Runs `check` once the test's body has returned. It is told whether the body's executor still
    /// runs, without which an async driver cannot be awaited.
    pub fn check_at_end(
        &self,
        check: impl FnOnce(bool) -> BoxFuture<'static, ()> + Send + 'static,
    ) {
        lock(&self.0).last_checks.push(Box::new(check));
    }

    async fn run_last_checks(&self, executor_runs: bool) {
        let checks = std::mem::take(&mut lock(&self.0).last_checks);
        for check in checks {
            check(executor_runs).await;
        }
    }

    /// Whether the test is still running.
    pub fn is_running(&self) -> bool {
        lock(&self.0).kept.is_some()
    }
}

impl PartialEq for Sandbox {
    fn eq(&self, other: &Sandbox) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

crate::__debug!(Sandbox);

/// Ends the sandbox, however the test ends.
struct Test(Sandbox);

impl Test {
    fn start() -> Test {
        let test = Test(Sandbox(Arc::default()));
        lock(&test.0.0).kept = Some(Kept::new());
        test
    }

    /// The sandbox's failure comes first, since the test's own panic probably follows from it.
    fn end<R>(self, result: std::thread::Result<R>) -> R {
        let sandbox = self.0.clone();
        drop(self);
        let failure = lock(&sandbox.0).failure.take();
        match (failure, result) {
            (Some(failure), _) => panic!("{failure}"),
            (None, Ok(value)) => value,
            (None, Err(panic)) => std::panic::resume_unwind(panic),
        }
    }
}

impl Drop for Test {
    fn drop(&mut self) {
        let _kept = lock(&self.0.0).kept.take();
        let _checks = std::mem::take(&mut lock(&self.0.0).last_checks);
    }
}

/// Runs `body` in a new sandbox. It is what [`#[txn_core::test]`](macro@crate::test) does.
///
/// # Panics
///
/// If the body did something for which the sandbox cannot give the production result.
pub fn sandbox<R>(body: impl FnOnce() -> R) -> R {
    let test = Test::start();
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test.0.enter(body)));
    block_on(test.0.run_last_checks(false));
    test.end(result)
}

/// [`sandbox`] for a future. Tasks that it spawns need [`Sandbox::enter_async`].
pub async fn sandbox_async<F: Future>(body: F) -> F::Output {
    let test = Test::start();
    let result = catching(Box::pin(test.0.enter_async(body))).await;
    test.0.run_last_checks(true).await;
    test.end(result)
}

/// Runs an async test on an executor whose every thread is in the sandbox.
#[cfg(feature = "tokio")]
pub fn run_test<F: Future>(body: F) -> F::Output {
    sandbox(|| {
        let locals = crate::scope::context::Locals::current();
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.on_thread_start(move || drop(locals.clone().install()));
        runtime.on_thread_stop(|| drop(crate::scope::context::Locals(None).install()));
        match runtime.enable_all().build() {
            Ok(runtime) => runtime.block_on(async {
                // Ended in here, since connections close best while their runtime is alive.
                let _test = Sandbox::current().map(Test);
                checked(body).await
            }),
            Err(error) => panic!("could not start a runtime for the test: {error}"),
        }
    })
}

/// Runs an async test on this thread.
#[cfg(not(feature = "tokio"))]
pub fn run_test<F: Future>(body: F) -> F::Output {
    sandbox(|| block_on(checked(body)))
}

async fn checked<F: Future>(body: F) -> F::Output {
    let output = body.await;
    if let Some(sandbox) = Sandbox::current() {
        sandbox.run_last_checks(true).await;
    }
    output
}
