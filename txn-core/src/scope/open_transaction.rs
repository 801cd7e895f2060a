//! The form that belongs to no call: a transaction that stays open between events.

use std::sync::Arc;

use super::context::Context;
use super::ending::{Ending, Left};
use super::entered::{check_can_join, record};
use super::{Scope, ambient};
use crate::observer;
use crate::state::{Header, ROOT, Shared, Timeout, Transaction};
use crate::support::{Error, FromError, Mode, Options, Setting, Site, errors};

/// A transaction that is ambient only while it is [entered](Self::enter), so it can stay open for
/// as long as an edit session does. It has no timeout unless it is given one, or there is a
/// [default](crate::set_default_timeout). Dropping it rolls back.
///
/// ```
/// use txn_core::{Error, OpenTransaction, TxCell};
///
/// let text = TxCell::new(String::new());
/// let session = OpenTransaction::begin()?;
/// for key in ['h', 'i'] {
///     session.enter(|| text.update(|text| text.push(key)))?;
/// }
/// assert_eq!(text.get()?, "");
/// session.commit()?;
/// assert_eq!(text.get()?, "hi");
/// # Ok::<(), Error>(())
/// ```
///
/// # As a savepoint
///
/// One that a `nested` [`Scope`] opens inside a transaction stands for that scope. Its commit hands
/// the work to the outer transaction, and its rollback or doom loses only that work. Until it ends,
/// work beside it gets [`Misuse`](crate::ErrorKind::Misuse), and the outer transaction cannot commit.
///
/// ```
/// use txn_core::{Error, Mode, Scope, TxCell};
///
/// let width = TxCell::new(80);
/// Scope::default().run(|| {
///     width.set(100)?;
///     let preview = Scope::new(Mode::Nested).open()?;
///     preview.enter(|| width.set(120))?;
///     preview.rollback();
///     Ok::<_, Error>(())
/// })?;
/// assert_eq!(width.get()?, 100);
/// # Ok::<(), Error>(())
/// ```
#[must_use = "dropping it rolls the transaction back"]
pub struct OpenTransaction {
    scope: Transaction,
    is_async: bool,
    timeout: Option<Box<Timeout>>,
    is_ended: bool,
}

impl Scope {
    /// Begins a transaction that stays open between calls, for sync code. Inside a transaction, a
    /// `nested` scope gives a savepoint that does.
    pub fn open(self) -> Result<OpenTransaction, Error> {
        OpenTransaction::new(&self.options, false)
    }

    /// [`open`](Self::open) for a transaction that async resources can join, and that ends with
    /// [`commit_async`](OpenTransaction::commit_async).
    pub fn open_async(self) -> Result<OpenTransaction, Error> {
        OpenTransaction::new(&self.options, true)
    }
}

impl OpenTransaction {
    /// Begins one for sync code, apart from any current transaction. [`Scope::open`] takes
    /// options, and [`Scope::open_async`] lets async resources in.
    #[track_caller]
    pub fn begin() -> Result<OpenTransaction, Error> {
        Scope::new(Mode::RequiresNew).open()
    }

    fn new(options: &Options, is_async: bool) -> Result<OpenTransaction, Error> {
        let Options { mode, site, .. } = *options;
        let (shared, level) = ambient::with(|ambient| match (mode, ambient.in_transaction()) {
            (Mode::RequiresNew, _) | (Mode::Required | Mode::Nested, false) => {
                let header = Header::begin(options, is_async);
                Ok((Arc::new(Shared::new(header, observer::doomed)), ROOT))
            }
            (Mode::Nested, true) => {
                check_can_join(ambient, options, is_async)?;
                let level = ambient.share().open_level(ambient.header.get().level)?;
                Ok((ambient.share(), level))
            }
            _ => Err(errors::begins_nothing(site, mode)),
        })?;
        if level == ROOT && observer::is_watching() {
            observer::begin(&shared, mode);
        }
        let scope = Transaction::new(shared, level, site);
        let limit = options.limit(level == ROOT);
        let open = OpenTransaction {
            timeout: limit.map(|limit| Timeout::start(scope.clone(), limit)),
            scope,
            is_async,
            is_ended: false,
        };
        // Inside, because a recorder enlists, which code beside a savepoint may not.
        open.within(site, || record(options));
        Ok(open)
    }

    /// A handle for looking at it.
    pub fn transaction(&self) -> Transaction {
        self.scope.clone()
    }

    /// Runs `body` as a scope that has joined the transaction. So an error dooms it: put a step
    /// that may fail alone in a `nested` scope.
    #[track_caller]
    pub fn enter<T, E: FromError<M>, M>(
        &self,
        body: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let site = Site::caller();
        self.within(site, || Scope::at(Mode::Mandatory, site).run(body))
    }

    /// [`enter`](Self::enter) for a future.
    #[track_caller]
    pub fn enter_async<T, E: FromError<M>, M>(
        &self,
        body: impl Future<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<T, E>> {
        let site = Site::caller();
        async move {
            let run = Scope::at(Mode::Mandatory, site).run_async(body);
            match self.context(site, true) {
                Some(context) => context.around(run).await,
                None => run.await,
            }
        }
    }

    fn within<R>(&self, site: Site, body: impl FnOnce() -> R) -> R {
        match self.context(site, false) {
            Some(mut context) => context.enter(body),
            None => body(),
        }
    }

    /// `None` if the caller is inside already, and so must stay in its `nested` scope.
    fn context(&self, site: Site, is_async: bool) -> Option<Context> {
        let (level, loan) = ambient::with(|it| (it.header.get().level, it.frame.get().loan));
        // A later level is inside this one only for as long as this one is open.
        let is_inside = self.scope.is_current()
            && level >= self.scope.level
            && (self.scope.shared.state().levels.get(self.scope.level)).is_some();
        (!is_inside).then(|| {
            let mut context = Context::joined(self.transaction(), is_async);
            (context.frame.site, context.frame.loan) = (site, loan);
            context
        })
    }

    /// Commits. `Ok` means that all of the work is committed, or for a savepoint, kept.
    pub fn commit(mut self) -> Result<(), Error> {
        if self.is_async {
            return Err(errors::needs_commit_async());
        }
        self.end(true).wait().error.map_or(Ok(()), Err)
    }

    /// [`commit`](Self::commit) for async code.
    pub async fn commit_async(mut self) -> Result<(), Error> {
        self.end(true).start().await.error.map_or(Ok(()), Err)
    }

    /// Rolls back, as dropping it does. What async resources have to do goes on in the background.
    pub fn rollback(self) {}

    /// Rolls back, and waits for async resources too.
    pub async fn rollback_async(mut self) {
        self.end(false).start().await.discard();
    }

    fn end(&mut self, wants_commit: bool) -> Ending {
        self.is_ended = true;
        let fault = self.timeout.as_ref().and_then(|own| own.expiry());
        Ending {
            scope: self.transaction(),
            is_async: self.is_async,
            wants_commit: wants_commit && fault.is_none(),
            fault,
            timeout: self.timeout.take(),
        }
    }
}

impl Drop for OpenTransaction {
    fn drop(&mut self) {
        if !self.is_ended {
            let left = Left::Ending(self.end(false));
            match self.is_async {
                true => left.detach(),
                false => left.wait().discard(),
            }
        }
    }
}

crate::__debug!(OpenTransaction { scope });
