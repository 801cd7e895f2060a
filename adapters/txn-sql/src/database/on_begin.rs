//! Hooks that run before a handle's first statement in each transaction.

use std::future::{poll_fn, ready};
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use parking_lot::Mutex;
use txn_core::adapter::{provide_async, provided};
use txn_core::{Error, ErrorKind, Isolation, OpenTransaction, Scope, Transaction};

use super::{Database, Hook};
use crate::driver::{Driver, Outcome};
use crate::slot::{InsideHooks, Request};
use crate::support::{as_cause, error, unique_number};

impl<D: Driver> Database<D> {
    /// Runs `hook` in the caller's task before this handle's first statement in each transaction,
    /// and again after a handle with other hooks was used.
    /// It is given the handle without this hook and later ones. A blocking driver's may block.
    #[must_use]
    pub fn on_begin<F>(&self, hook: impl Fn(Self) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<(), D::Error>> + Send + 'static,
    {
        let hook = Hook {
            id: unique_number(),
            call: Box::new(move |database| Box::pin(hook(database))),
        };
        self.changed(|it| it.hooks.push(Arc::new(hook)))
    }

    /// The hooks that only `replica` has, for `read_only` transactions.
    pub(super) fn hooks_for_readers(&self, replica: &Database<D>) -> Vec<Arc<Hook<D>>> {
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
        Vec::from_iter(replica.0.hooks.iter().filter(is_new).map(for_readers))
    }

    /// Runs the hooks that are due. Gives a caller that has no transaction one of its own.
    pub(super) async fn apply_hooks(
        &self,
        caller: &mut Request,
    ) -> Outcome<D, Option<OpenTransaction>> {
        if let Some(transaction) = &caller.transaction {
            caller.hook_claim = self.run_hooks(transaction, caller).await?;
            return Ok(None);
        }
        if self.0.is_strict {
            return Err(D::wrap(error::strict(&self.primary().resource)));
        }
        // As an autocommitted statement would have.
        let scope = Scope::default().isolation(Isolation::Unspecified);
        let own = match caller.script.is_loan {
            _ if D::BLOCKING => scope.open(),
            false => scope.open_async(),
            true => Err(error::hooked_loan()),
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
        caller: &Request,
    ) -> Outcome<D, Option<Arc<()>>> {
        let slot = self.slot(transaction, caller).await?;
        let inside = provided::<InsideHooks>().unwrap_or_default();
        let ids = Vec::from_iter(self.0.hooks.iter().map(|it| it.id));
        let claim = (slot.lock().savepoints).claim_hooks(&ids, &inside, transaction.id());
        let claim = claim.map_err(D::wrap)?;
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
            let run = slot.lock().savepoints.hook_run(hook.id);
            let Some(mut run) = run.join(start) else {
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
        let database = self.changed(|it| it.hooks.truncate(place));
        inside.0.push((hook.id, transaction.id()));
        provide_async(inside, async move {
            let Err(error) = (hook.call)(database).await else {
                return Ok(());
            };
            let cause = Error::find(&error).cloned().unwrap_or_else(|| {
                let cause = as_cause(D::describe(&error));
                Error::with_cause(ErrorKind::Aborted, "an `on_begin` hook failed", cause)
            });
            transaction.abort(cause.clone());
            *own_error.lock() = Some(error);
            Err(cause)
        })
    }
}
