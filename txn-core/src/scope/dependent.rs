//! Sharing a transaction with another thread or task.

use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use super::context::{Context, Locals};
use super::{Scope, ambient};
use crate::state::{Level, Transaction};
use crate::support::{Error, FromError, Mode, Setting, Site, catching, panic_message};

/// What happens when a transaction wants to commit before its [`Dependent`] has finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dependency {
    /// The commit waits. It gives up, and rolls back, if the handle is not started within 30 s.
    BlockCommit,
    /// The transaction rolls back.
    AbortIfUnfinished,
}

/// The right to do one piece of work in a transaction, on another thread or task. Dropping it
/// unused dooms the transaction.
///
/// ```
/// use txn_core::{Dependency, Error, Scope, Transaction};
///
/// Scope::default().run(|| {
///     let transaction = Transaction::require()?;
///     let dependent = transaction.dependent(Dependency::BlockCommit)?;
///     std::thread::spawn(move || {
///         dependent.run(|| {
///             assert_eq!(Transaction::require()?, transaction);
///             Ok::<_, Error>(())
///         })
///     });
///     Ok::<_, Error>(())
/// })?;
/// # Ok::<(), Error>(())
/// ```
#[must_use = "dropping a dependent handle dooms the transaction"]
pub struct Dependent {
    /// As seen from the place that made this handle.
    scope: Transaction,
    dependency: Dependency,
    /// The transactions that wait for the one that made this handle.
    waiting: Vec<u64>,
    locals: Locals,
    started: bool,
}

impl Transaction {
    /// Makes a handle for another thread or task. One made in a `nested` scope belongs to that
    /// scope, whose end then counts as the commit.
    #[track_caller]
    pub fn dependent(&self, dependency: Dependency) -> Result<Dependent, Error> {
        let id = self.working_level();
        let mut state = self.shared.state();
        let open = !self.shared.is_sealed();
        let Some(level) = state.levels.get_mut(id).filter(|_| open) else {
            return Err(self.shared.ended(&state));
        };
        *dependency.count(level) += 1;
        level.unstarted += u32::from(dependency == Dependency::BlockCommit);
        self.shared.flags.handed_out.set(true);
        drop(state);
        Ok(Dependent {
            scope: Transaction::new(Arc::clone(&self.shared), id, Site::caller()),
            dependency,
            waiting: ambient::with(|ambient| ambient.suspended.borrow().to_vec()),
            locals: Locals::current(),
            started: false,
        })
    }

    /// Whether it has had a [`Dependent`], so that it may end while another thread is at work in it.
    pub fn has_dependents(&self) -> bool {
        self.shared.flags.handed_out.get()
    }
}

impl Dependency {
    fn count(self, level: &mut Level) -> &mut u32 {
        match self {
            Dependency::BlockCommit => &mut level.blocking,
            Dependency::AbortIfUnfinished => &mut level.aborting,
        }
    }
}

impl Dependent {
    /// Runs `body` as a scope that has joined the transaction. Fails if the transaction ends first.
    /// If `body` fails or panics, the root's error ends with the reason.
    ///
    /// ```
    /// use txn_core::{BoxError, Dependency, Error, Scope, Transaction};
    ///
    /// let result = Scope::default().run(|| {
    ///     let dependent = Transaction::require()?.dependent(Dependency::BlockCommit)?;
    ///     std::thread::spawn(|| dependent.run(|| Err::<(), BoxError>("no stock".into())));
    ///     Ok::<_, Error>(())
    /// });
    /// assert!(result.unwrap_err().to_string().ends_with("returned an error: no stock"));
    /// ```
    pub fn run<T, E: FromError<M> + Display, M>(
        mut self,
        body: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let (scope, mut inherited) = self.start(false);
        let body = || self.tell_root(catch_unwind(AssertUnwindSafe(body)));
        let result = inherited.enter(|| scope.run(body));
        self.finish(result)
    }

    /// [`run`](Self::run) for a future.
    pub async fn run_async<T, E: FromError<M> + Display, M>(
        mut self,
        body: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let (scope, inherited) = self.start(true);
        let body = async { self.tell_root(catching(body).await) };
        let result = inherited.around(scope.run_async(body)).await;
        self.finish(result)
    }

    /// Dooms the transaction with the reason for a failure, and lets the failure go on.
    fn tell_root<T, E: Display>(&self, ended: std::thread::Result<Result<T, E>>) -> Result<T, E> {
        match &ended {
            Ok(Ok(_)) => {}
            Ok(Err(error)) => self.doom("returned an error", &format!("{error:#}")),
            Err(panic) => self.doom("panicked", panic_message(panic)),
        }
        ended.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn doom(&self, deed: &str, cause: &str) {
        let (level, site) = (self.scope.level, self.scope.site);
        let own = Error::doomed(site, deed, Some(cause.into()));
        self.scope.shared.update(|state| {
            // A transactional function that the body called has usually failed first.
            let earlier = state.levels.get_mut(level).and_then(|it| it.doom.as_mut());
            match earlier.filter(|doom| doom.awaits_cause()) {
                Some(doom) => *doom = doom.continued(&format!(", and {site} {deed}: {cause}")),
                None => state.doom(level, &own),
            }
        });
    }

    fn start(&mut self, is_async: bool) -> (Scope, Inherited) {
        self.mark_started();
        let context = Context::joined(self.scope.clone(), is_async);
        let waiting = std::mem::take(&mut self.waiting);
        let inherited = Inherited(context, waiting, self.locals.clone());
        (Scope::at(Mode::Mandatory, self.scope.site), inherited)
    }

    fn mark_started(&mut self) {
        self.started = true;
        if let Some(level) = self.scope.shared.state().levels.get_mut(self.scope.level) {
            level.unstarted -= u32::from(self.dependency == Dependency::BlockCommit);
        }
    }

    /// Work that outlived its transaction was not kept, whatever it returned.
    fn finish<T, E: FromError<M>, M>(self, result: Result<T, E>) -> Result<T, E> {
        let (shared, state) = (&self.scope.shared, self.scope.shared.state());
        let outlived = shared.is_sealed() || state.levels.get(self.scope.level).is_none();
        let error = (outlived && result.is_ok()).then(|| shared.ended(&state));
        drop(state);
        error.map_or(result, |error| Err(E::from_error(error)))
    }
}

/// The ambient state that a dependent runs in.
struct Inherited(Context, Vec<u64>, Locals);

impl Setting for Inherited {
    fn enter<R>(&mut self, body: impl FnOnce() -> R) -> R {
        let Inherited(context, waiting, locals) = self;
        locals.enter(|| ambient::within(context, waiting, body))
    }
}

impl Drop for Dependent {
    fn drop(&mut self) {
        if !self.started {
            let deed = "made a dependent handle that was dropped without running";
            let doom = Error::doomed(self.scope.site, deed, None);
            self.scope.shared.doom(self.scope.level, doom);
            self.mark_started();
        }
        self.scope.shared.update(|state| {
            if let Some(level) = state.levels.get_mut(self.scope.level) {
                *self.dependency.count(level) -= 1;
            }
        });
    }
}

crate::__debug!(Dependent { scope, dependency });
