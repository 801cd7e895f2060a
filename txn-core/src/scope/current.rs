//! The methods of [`Transaction`] that depend on the calling code: finding it, and enlisting in it.

use std::any::{Any, TypeId};
use std::sync::Arc;

use super::ambient;
use super::context::Role;
use crate::observer::{self, Event};
use crate::participant::member::Member;
use crate::participant::{AsyncDurable, AsyncVolatile, Durable, Key, Resource, Volatile};
use crate::state::{LevelId, Lookup, Transaction};
use crate::support::{Error, errors};

impl Transaction {
    /// The transaction that the calling code runs in.
    pub fn current() -> Option<Transaction> {
        ambient::with(|ambient| ambient.in_transaction().then(|| ambient.transaction()))
    }

    /// [`current`](Self::current), or a [`NoTransaction`](crate::ErrorKind::NoTransaction) error.
    pub fn require() -> Result<Transaction, Error> {
        Transaction::current().ok_or_else(errors::no_transaction)
    }

    /// The transaction of a future that was `made_in` one, and is polled here. If that has ended, or
    /// the future has left every scope, it still belongs there, and must not commit somewhere else.
    pub fn of_future(made_in: Option<Transaction>) -> Option<Transaction> {
        let current = Transaction::current();
        let has_no_scope = || ambient::with(|ambient| ambient.frame.get().role == Role::Outside);
        let has_escaped = |it: &Transaction| match &current {
            Some(current) => it != current && it.shared.is_sealed(),
            None => it.shared.is_sealed() || has_no_scope(),
        };
        made_in.filter(has_escaped).or(current)
    }

    /// For a future that was `made_in` a transaction: fails if it is polled after that, or outside it,
    /// where it would commit by itself.
    pub fn check_future(made_in: Option<Transaction>) -> Result<(), Error> {
        let Some(own) = Transaction::of_future(made_in).filter(|it| !it.is_current()) else {
            return Ok(());
        };
        own.check()?;
        Err(errors::awaited_outside()).inspect_err(|it| own.abort(it.clone()))
    }

    /// Checks that the calling code may still work in this transaction: it has not ended or timed
    /// out, and no `nested` scope is open beside the caller.
    pub fn check(&self) -> Result<(), Error> {
        self.shared.check(self.working_level())
    }

    /// Whether the calling code runs in this transaction.
    pub fn is_current(&self) -> bool {
        ambient::with(|ambient| {
            ambient.header.get().serial == self.shared.header.serial && ambient.in_transaction()
        })
    }

    /// Enlists a participant that stands for one fixed change.
    pub fn enlist(&self, participant: impl Volatile) -> Result<(), Error> {
        let member = Member::Volatile(Arc::new(participant));
        self.shared.add_fixed(member, self.working_level())
    }

    /// [`enlist`](Self::enlist) for an async participant.
    pub fn enlist_async(&self, participant: impl AsyncVolatile) -> Result<(), Error> {
        let member = Member::AsyncVolatile(Arc::new(participant));
        self.shared.add_fixed(member, self.working_level())
    }

    /// Calls `change` on this transaction's participant for `key`, enlisting the result of `make`
    /// if there is none yet.
    ///
    /// Make every change inside `change`: that is how the participant gets its savepoints. Other
    /// threads of the transaction wait meanwhile, so keep it short.
    pub fn enlist_once<P: Volatile, R>(
        &self,
        key: Key,
        make: impl FnOnce() -> P,
        change: impl FnOnce(&P) -> R,
    ) -> Result<R, Error> {
        let lookup = Lookup::Keyed((TypeId::of::<P>(), key));
        let wrap = |p: Arc<P>| Member::Volatile(p);
        self.using(lookup, || Ok(make()), wrap, |p| change(p))
    }

    /// [`enlist_once`](Self::enlist_once) for an async participant.
    pub fn enlist_once_async<P: AsyncVolatile, R>(
        &self,
        key: Key,
        make: impl FnOnce() -> P,
        change: impl FnOnce(&P) -> R,
    ) -> Result<R, Error> {
        let lookup = Lookup::Keyed((TypeId::of::<P>(), key));
        let wrap = |p: Arc<P>| Member::AsyncVolatile(p);
        self.using(lookup, || Ok(make()), wrap, |p| change(p))
    }

    /// Calls `work` on this transaction's participant for `resource`, enlisting the result of
    /// `make` if there is none yet. Call it before each piece of work: it fails once the
    /// transaction takes no more. Neither closure should wait for I/O. A resource that cannot be
    /// enlisted dooms the transaction.
    pub fn enlist_durable<P: Durable, R>(
        &self,
        resource: &Resource,
        make: impl FnOnce() -> Result<P, Error>,
        work: impl FnOnce(&Arc<P>) -> R,
    ) -> Result<R, Error> {
        let wrap = |p: Arc<P>| Member::Durable(p);
        self.using(Lookup::Resource(resource), make, wrap, work)
    }

    /// [`enlist_durable`](Self::enlist_durable) for an async participant.
    pub fn enlist_durable_async<P: AsyncDurable, R>(
        &self,
        resource: &Resource,
        make: impl FnOnce() -> Result<P, Error>,
        work: impl FnOnce(&Arc<P>) -> R,
    ) -> Result<R, Error> {
        let wrap = |p: Arc<P>| Member::AsyncDurable(p);
        self.using(Lookup::Resource(resource), make, wrap, work)
    }

    fn using<P: Any + Send + Sync, R>(
        &self,
        lookup: Lookup<'_>,
        make: impl FnOnce() -> Result<P, Error>,
        wrap: impl FnOnce(Arc<P>) -> Member,
        work: impl FnOnce(&Arc<P>) -> R,
    ) -> Result<R, Error> {
        let level = self.working_level();
        let gate = self.shared.gate.hold();
        let find_or_add = || {
            if let Some(found) = self.shared.find(lookup, level)? {
                return found.downcast().map_err(|_| errors::another_type());
            }
            let participant = Arc::new(make()?);
            let promotes = (self.shared).add(lookup, wrap(participant.clone()), level)?;
            if promotes && let Lookup::Resource(resource) = lookup {
                observer::emit(|| Event::Promoted {
                    transaction: self.id(),
                    resource,
                });
            }
            Ok(participant)
        };
        let result = find_or_add().map(|participant| work(&participant));
        drop(gate);
        if let (Err(error), Lookup::Resource(resource)) = (&result, lookup)
            && self.shared.would_leave_out(resource, level)
        {
            // Or a body that ignores the error would commit without the resource.
            self.abort(error.clone());
        }
        result
    }

    /// Work counts where it is done, even through a handle taken further out.
    pub(super) fn working_level(&self) -> LevelId {
        let header = ambient::with(|ambient| ambient.header.get());
        match header.serial == self.shared.header.serial {
            true => header.level,
            false => self.level,
        }
    }
}
