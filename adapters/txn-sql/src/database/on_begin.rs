//! Hooks that run before a handle's first statement in each transaction.

use std::future::{poll_fn, ready};
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use parking_lot::Mutex;
use txn_core::adapter::provide_async;
use txn_core::{Error, ErrorKind, Isolation, OpenTransaction, Scope, Transaction};

use super::{Database, Hook};
use crate::branch::InsideHooks;
use crate::connection::{Caller, Purpose};
use crate::driver::Driver;
use crate::support::{as_cause, error, unique_number};

impl<D: Driver> Database<D> {
    /// Runs `hook` in the caller's task before this handle's first statement in each transaction,
    /// and again after a handle with other hooks was used.
    /// It is given the handle without this hook and later ones. A blocking driver's may block.
    #[must_use]
    pub fn on_begin<F>(self, hook: impl Fn(Database<D>) -> F + Send + Sync + 'static) -> Database<D>
    where
        F: Future<Output = Result<(), D::Error>> + Send + 'static,
    {
        let hook = Hook {
            id: unique_number(),
            call: Box::new(move |database| Box::pin(hook(database))),
        };
        self.with(|it| it.hooks.push(Arc::new(hook)))
    }

    /// Takes over the hooks that only `replica` has, for `read_only` transactions.
    pub(super) fn with_hooks_of(self, replica: &Database<D>) -> Database<D> {
        let is_new = |it: &&Arc<Hook<D>>| self.0.hooks.iter().all(|own| own.id != it.id);
        let for_readers = |hook: &Arc<Hook<D>>| {
            let (id, hook) = (hook.id, Arc::clone(hook));
            let call = move |database| match Transaction::current() {
                Some(it) if !it.is_read_only() => ready(Ok(())).boxed(),
                _ => (hook.call)(database),
            };
            Arc::new(Hook {
                id,
                call: Box::new(call),
            })
        };
        let hooks = Vec::from_iter(replica.0.hooks.iter().filter(is_new).map(for_readers));
        self.with(|it| it.hooks.extend(hooks))
    }

    /// Runs the hooks that are due. Gives a caller that has no transaction one of its own.
    pub(super) async fn apply_hooks(
        &self,
        caller: &mut Caller,
        purpose: Purpose,
    ) -> Result<Option<OpenTransaction>, D::Error> {
        if let Some(transaction) = &caller.transaction {
            caller.hook_claim = self.run_hooks(transaction, caller).await?;
            return Ok(None);
        }
        if self.0.route.strict {
            return Err(D::wrap(error::strict(&self.primary().resource)));
        }
        // As an autocommitted statement would have.
        let scope = Scope::default().isolation(Isolation::Unspecified);
        let own = match purpose {
            _ if D::BLOCKING => scope.open(),
            Purpose::Statement(_) => scope.open_async(),
            Purpose::Loan => Err(error::hooked_loan()),
        };
        let own = own.map_err(D::wrap)?;
        let transaction = caller.transaction.insert(own.transaction()).clone();
        let hooks = self.run_hooks(&transaction, caller).map(Ok::<_, Error>);
        let ran = match D::BLOCKING {
            true => own.enter(|| txn_core::adapter::block_on(hooks)),
            false => own.enter_async(hooks).await,
        };
        ran.map_err(D::wrap)?.map(|_| Some(own))
    }

    /// Gives what keeps them in force.
    async fn run_hooks(
        &self,
        transaction: &Transaction,
        caller: &Caller,
    ) -> Result<Option<Arc<()>>, D::Error> {
        let (branch, inside) = (
            self.branch(transaction, caller).await?,
            InsideHooks::current(),
        );
        let ids = Vec::from_iter(self.0.hooks.iter().map(|it| it.id));
        let claim = branch.claim_hooks(&ids, &inside).map_err(D::wrap)?;
        for (place, hook) in self.0.hooks.iter().enumerate() {
            // The hook has reached this handle by some other way than its argument.
            if inside.0.contains(&(hook.id, transaction.id())) {
                break;
            }
            let mut own_error = None;
            let start = || {
                let own_error = Arc::clone(own_error.insert(Arc::default()));
                self.call_hook(place, transaction, inside.clone(), own_error)
            };
            let Some(mut run) = branch.hook_run(hook.id).join(start) else {
                continue;
            };
            // Whoever needs the hook drives it, so a stalled statement cannot hold up another.
            let ran = poll_fn(|cx| match transaction.is_current() {
                true => run.poll_unpin(cx),
                false => Poll::Ready(Err(error::hook_out_of_scope())),
            });
            if let Err(ours) = ran.await {
                let own_error = own_error.and_then(|it| it.lock().take());
                return Err(own_error.unwrap_or_else(|| D::wrap(ours)));
            }
        }
        Ok(claim)
    }

    fn call_hook(
        &self,
        place: usize,
        transaction: &Transaction,
        mut inside: InsideHooks,
        own_error: Arc<Mutex<Option<D::Error>>>,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<D> {
        let (hook, transaction) = (Arc::clone(&self.0.hooks[place]), transaction.clone());
        let database = self.clone().with(|it| it.hooks.truncate(place));
        inside.0.push((hook.id, transaction.id()));
        provide_async(inside, async move {
            let Err(error) = (hook.call)(database.clone()).await else {
                return Ok(());
            };
            let cause = Error::find(&error).cloned().unwrap_or_else(|| {
                let cause = as_cause(database.driver().describe(&error));
                Error::with_cause(ErrorKind::Aborted, "an `on_begin` hook failed", cause)
            });
            transaction.abort(cause.clone());
            *own_error.lock() = Some(error);
            Err(cause)
        })
    }
}
