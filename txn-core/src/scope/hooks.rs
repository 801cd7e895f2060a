//! Code that runs just before or after the end of a transaction.

use super::context::Context;
use crate::state::{Action, Hook, Phase, ROOT, Transaction, When};
use crate::support::{
    BoxError, Error, ErrorKind, Setting, block_on, discard, report, report_failure,
};

/// Runs the hooks that are meant for `when`, in order of registration, and drops the others.
pub(super) async fn run_after(hooks: impl IntoIterator<Item = Hook>, when: When) {
    for hook in hooks {
        if hook.when != when {
            discard([hook]);
            continue;
        }
        // A context each, so that a guard which one hook leaves open cannot capture the next.
        let result = match hook.site {
            Some(site) => Context::without(site).around(hook.run()).await,
            None => hook.run().await,
        };
        report_failure(result, "an after-hook failed, and the outcome stands");
    }
}

/// Runs `hook` inside the current transaction, just before it commits. The hook may do more
/// work; its error rolls the transaction back.
///
/// With no transaction the hook runs at once, and its error is returned.
///
/// ```
/// use txn_core::{Error, ErrorKind, Scope};
///
/// let result = Scope::default().run(|| txn_core::before_commit(|| Err("over the limit".into())));
/// assert_eq!(result.unwrap_err().kind(), ErrorKind::Aborted);
/// ```
pub fn before_commit(
    hook: impl FnOnce() -> Result<(), BoxError> + Send + 'static,
) -> Result<(), Error> {
    match register(None, When::BeforeCommit, Action::Sync(Box::new(hook)))? {
        Some(due) => block_on(due.run()).map_err(before_hook_failed),
        None => Ok(()),
    }
}

/// [`before_commit`] for a future. Awaiting this call registers the hook.
pub fn before_commit_async(
    hook: impl Future<Output = Result<(), BoxError>> + Send + 'static,
) -> impl Future<Output = Result<(), Error>> + Send {
    let made_in = Transaction::current();
    async {
        match register(made_in, When::BeforeCommit, Action::Async(Box::pin(hook)))? {
            Some(due) => due.run().await.map_err(before_hook_failed),
            None => Ok(()),
        }
    }
}

/// Runs `hook` once the current transaction has committed, outside it, before the root returns.
/// With no transaction it runs at once.
///
/// It never runs if the `nested` scope or the attempt that registered it is rolled back, or if
/// the outcome is in doubt. It is not stored: a crash right after the commit loses it.
///
/// ```
/// use txn_core::{Error, Scope};
///
/// let (sender, notices) = std::sync::mpsc::channel();
/// Scope::default().run(|| {
///     txn_core::after_commit(move || sender.send("paid").unwrap());
///     assert!(notices.try_recv().is_err());
///     Ok::<_, Error>(())
/// })?;
/// assert_eq!(notices.try_recv(), Ok("paid"));
/// # Ok::<(), Error>(())
/// ```
pub fn after_commit(hook: impl FnOnce() + Send + 'static) {
    after_sync(When::AfterCommit, hook);
}

/// [`after_commit`] for a future. Awaiting this call registers the hook.
///
/// ```
/// # async fn send_receipt() {}
/// #[txn_core::transactional]
/// async fn pay() -> Result<(), txn_core::Error> {
///     txn_core::after_commit_async(send_receipt()).await;
///     Ok(())
/// }
/// # txn_core::adapter::block_on(pay()).unwrap();
/// ```
pub fn after_commit_async(
    hook: impl Future<Output = ()> + Send + 'static,
) -> impl Future<Output = ()> + Send {
    after_async(Transaction::current(), When::AfterCommit, hook)
}

/// Runs `hook`, outside the transaction, once the work of the current scope has been rolled back:
/// with its `nested` scope, its attempt or the whole transaction. With no transaction it never runs.
///
/// ```
/// use txn_core::{BoxError, Scope};
///
/// let (sender, notices) = std::sync::mpsc::channel();
/// let result = Scope::default().run(|| {
///     txn_core::after_rollback(move || sender.send("remove the upload").unwrap());
///     Err::<(), BoxError>("out of stock".into())
/// });
/// assert!(result.is_err());
/// assert_eq!(notices.try_recv(), Ok("remove the upload"));
/// ```
pub fn after_rollback(hook: impl FnOnce() + Send + 'static) {
    after_sync(When::AfterRollback, hook);
}

/// [`after_rollback`] for a future. Awaiting this call registers the hook.
pub fn after_rollback_async(
    hook: impl Future<Output = ()> + Send + 'static,
) -> impl Future<Output = ()> + Send {
    after_async(Transaction::current(), When::AfterRollback, hook)
}

fn after_sync(when: When, hook: impl FnOnce() + Send + 'static) {
    let action = Action::Sync(Box::new(|| {
        hook();
        Ok(())
    }));
    match register(None, when, action) {
        Ok(Some(due)) => block_on(run_after([due], when)),
        Ok(None) => {}
        Err(error) => report(&error),
    }
}

async fn after_async(
    made_in: Option<Transaction>,
    when: When,
    hook: impl Future<Output = ()> + Send + 'static,
) {
    let action = Action::Async(Box::pin(async {
        hook.await;
        Ok(())
    }));
    match register(made_in, when, action) {
        Ok(due) => run_after(due, when).await,
        Err(error) => report(&error),
    }
}

fn before_hook_failed(cause: BoxError) -> Error {
    Error::adopt(cause, ErrorKind::Aborted, "a `before_commit` hook failed")
}

/// Stores the hook, or gives it back if its time has already come.
fn register(made_in: Option<Transaction>, when: When, it: Action) -> Result<Option<Hook>, Error> {
    let current = Transaction::of_future(made_in);
    let hook = Hook {
        when,
        level: current.as_ref().map_or(ROOT, |it| it.level),
        site: current.as_ref().map(|it| it.site),
        action: it,
    };
    let Some(Transaction { shared, level, .. }) = current else {
        return Ok((when != When::AfterRollback).then_some(hook));
    };
    (shared.check_can_await(hook.is_async(), "an async hook"))
        .inspect_err(|error| shared.doom(ROOT, error.clone()))?;
    let mut state = shared.state();
    let rolled_back = state.phase == Phase::RolledBack || state.levels.get(level).is_none();
    match when {
        When::BeforeCommit if rolled_back || state.phase != Phase::Active => {
            Err(shared.ended(&state))
        }
        When::AfterRollback if rolled_back => Ok(Some(hook)),
        When::AfterCommit if state.phase == Phase::Committed && !rolled_back => Ok(Some(hook)),
        _ if rolled_back || state.phase > Phase::Committing => Ok(None),
        _ => {
            state.hooks.push(Some(hook));
            Ok(None)
        }
    }
}
