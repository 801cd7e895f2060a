//! A slot as the commit protocol sees it, for blocking and for async drivers, and as the watchlist does.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use txn_core::adapter::Hold;
use txn_core::adapter::block_on;
use txn_core::participant::{
    AsyncDurable, BoxFuture, Changes, CommitError, Durable, Interrupt, Resource, Vote,
};
use txn_core::two_phase::{BranchId, Decision, Resolution};
use txn_core::{BoxError, Error, Transaction, TransactionId};

use crate::dialect::Mark;
use crate::driver::Driver;
use crate::slot::watchlist::{Summary, Watched};
use crate::slot::{Phase, Savepoints, Slot};
use crate::watchdog;

/// Calls `work` on the transaction's slot for `resource`, enlisting one if there is none.
pub(crate) fn enlist<D: Driver, R>(
    transaction: &Transaction,
    resource: &Resource,
    make: impl FnOnce() -> Result<Slot<D>, Error>,
    work: impl FnOnce(&Arc<Slot<D>>) -> R,
) -> Result<R, Error> {
    let work = |slot: &Arc<Slot<D>>| {
        slot.me.get_or_init(|| Arc::downgrade(slot));
        work(slot)
    };
    match D::BLOCKING {
        true => transaction.enlist_durable(resource, make, work),
        false => transaction.enlist_durable_async(resource, make, work),
    }
}

impl<D: Driver> Slot<D> {
    pub(super) fn shared(&self) -> Arc<Self> {
        let me = self.me.get().and_then(|it| it.upgrade());
        me.unwrap_or_else(|| unreachable!("a slot knows its `Arc` before it is used"))
    }
}

/// Implements one of the two traits, whose methods give an `$answer` that `$run` makes of a future.
macro_rules! participant {
    ($trait:ident, $answer:ident, $run:path, $flushed:expr) => {
        impl<D: Driver> $trait for Slot<D> {
            fn flush(&self) -> $answer<'_, Outcome> {
                match self.is_flushed() {
                    Ok(true) => $flushed,
                    found => $run(async { Ok(found.map(|_| self.shared().flush())?.await?) }),
                }
            }

            fn commit_single_phase(&self) -> $answer<'_, Result<(), CommitError>> {
                $run(self.shared().commit())
            }

            fn rollback(&self) -> $answer<'_, Outcome> {
                $run(async { Ok(self.shared().roll_back_at_last().await?) })
            }

            fn changes(&self) -> $answer<'_, Result<Changes, BoxError>> {
                $run(self.shared().changes())
            }

            fn record_decision<'a>(&'a self, it: &'a Decision) -> $answer<'a, Outcome> {
                $run(self.shared().record_decision(it))
            }

            fn prepare<'a>(&'a self, id: &'a BranchId) -> $answer<'a, Result<Vote, BoxError>> {
                $run(self.shared().prepare(id))
            }

            fn commit_prepared(&self, _: &BranchId) -> $answer<'_, Result<Resolution, BoxError>> {
                $run(self.shared().resolve(true))
            }

            fn rollback_prepared(&self, _: &BranchId) -> $answer<'_, Result<Resolution, BoxError>> {
                $run(self.shared().resolve(false))
            }

            fn in_doubt(&self) -> $answer<'_, ()> {
                $run(self.shared().let_go())
            }

            fn interrupt(&self, what: Interrupt) {
                // A timeout can come as it is being enlisted, when it has nothing to stop.
                (self.me.get().and_then(|it| it.upgrade())).inspect(|it| it.interrupt(what));
            }

            fn savepoint(&self) -> Outcome {
                Ok(Slot::savepoint(self)?)
            }

            fn release_savepoint(&self) -> Outcome {
                Ok(self.change_savepoints(Savepoints::release)?)
            }

            fn rollback_savepoint(&self) -> Outcome {
                Ok(self.shared().rollback_savepoint()?)
            }
        }
    };
}

type Now<'a, T> = T;
type Outcome = Result<(), BoxError>;

participant!(Durable, Now, block_on, Ok(()));
// A future of no size needs no allocation.
participant!(
    AsyncDurable,
    BoxFuture,
    Box::pin,
    Box::pin(poll_fn(|_| Poll::Ready(Ok(()))))
);

impl<D: Driver> Watched for Slot<D> {
    fn look(self: Arc<Self>) {
        watchdog::look(self);
    }

    fn summary(&self) -> Option<Summary> {
        let (transaction, state) = (self.first.transaction.as_ref()?, self.lock());
        (self.route.host.is_none() && state.phase != Phase::Ended).then(|| Summary {
            transaction: transaction.id(),
            root: transaction.root(),
            pool: self.pool().resource.clone(),
            writes: state.history.may_write,
            mark: state.session.mark,
            begun: state.history.begun.clone(),
        })
    }

    fn hold(&self) -> Option<Hold> {
        let state = &mut *self.lock();
        // A transaction on a file is too quick to read the clock for itself.
        if state.phase == Phase::Open && self.route.host.is_none() {
            (state.history.begun).get_or_insert_with(|| Instant::now()..Instant::now());
        }
        let (transaction, begun) = (
            state.transaction.clone()?,
            state.history.begun.as_ref()?.start,
        );
        let idle_since =
            (state.users.is_empty()).then(|| *state.idle_since.get_or_insert_with(Instant::now));
        (state.phase != Phase::Ended).then(|| Hold {
            transaction,
            database: self.pool().resource.clone(),
            age: begun.elapsed(),
            idle: idle_since.map_or(Duration::ZERO, |it| it.elapsed()),
            recency: state.recency,
        })
    }

    fn slow_callee(&self) -> Option<(Mark, Vec<TransactionId>)> {
        let state = self.lock();
        let callee = state.callee.as_ref().filter(|_| state.is_watched)?;
        Some((state.running_mark()?, callee.suspended.clone()))
    }

    fn find_mark(self: Arc<Self>) {
        self.runtime.clone().spawn(async move {
            let Ok(mut lease) = self.try_turn(&self.first, false, None) else {
                return;
            };
            let may_ask = {
                let state = self.lock();
                let is_open = state.phase == Phase::Open && state.is_sound();
                is_open && state.is_settled() && state.history.has_snapshot
            };
            if may_ask
                && let (Err(error), Ok(scope)) = (lease.identify(true).await, self.transaction())
            {
                lease.failed(Some(&scope), error);
            }
        });
    }

    fn give_way(self: Arc<Self>, cause: Error) {
        self.fail(cause);
        self.roll_back_in_background();
    }
}
