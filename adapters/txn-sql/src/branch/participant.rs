//! A branch as the commit protocol sees it, for blocking and for async drivers.

use std::sync::Arc;

use txn_core::adapter::block_on;
use txn_core::participant::{
    AsyncDurable, BoxFuture, Changes, CommitError, Durable, Interrupt, Resource, Vote,
};
use txn_core::two_phase::{BranchId, Decision, Resolution};
use txn_core::{BoxError, Error, Transaction};

use super::Branch;
use super::savepoints::Savepoints;
use crate::driver::Driver;

/// Background work needs the branch in an `Arc`, which the traits' `&self` cannot give.
struct Enlisted<D: Driver>(Arc<Branch<D>>);

/// Calls `work` on the transaction's branch for `resource`, enlisting one if there is none.
pub(crate) fn enlist<D: Driver, R>(
    transaction: &Transaction,
    resource: &Resource,
    make: impl FnOnce() -> Result<Branch<D>, Error>,
    work: impl FnOnce(&Arc<Branch<D>>) -> R,
) -> Result<R, Error> {
    let make = || Ok(Enlisted(Arc::new(make()?)));
    let work = |branch: &Arc<Enlisted<D>>| work(&branch.0);
    match D::BLOCKING {
        true => transaction.enlist_durable(resource, make, work),
        false => transaction.enlist_durable_async(resource, make, work),
    }
}

/// The methods that are the same in both traits.
macro_rules! immediate_methods {
    () => {
        fn interrupt(&self, what: Interrupt) {
            self.0.interrupt(what);
        }

        fn savepoint(&self) -> Result<(), BoxError> {
            Ok(self.0.savepoint()?)
        }

        fn release_savepoint(&self) -> Result<(), BoxError> {
            Ok(self.0.change_savepoints(Savepoints::release)?)
        }

        fn rollback_savepoint(&self) -> Result<(), BoxError> {
            Ok(self.0.rollback_savepoint()?)
        }
    };
}

impl<D: Driver> Durable for Enlisted<D> {
    fn flush(&self) -> Result<(), BoxError> {
        Ok(block_on(self.0.flush())?)
    }

    fn commit_single_phase(&self) -> Result<(), CommitError> {
        block_on(self.0.commit())
    }

    fn rollback(&self) -> Result<(), BoxError> {
        Ok(block_on(self.0.roll_back_at_last())?)
    }

    fn changes(&self) -> Result<Changes, BoxError> {
        block_on(self.0.changes())
    }

    fn record_decision(&self, decision: &Decision) -> Result<(), BoxError> {
        block_on(self.0.record_decision(decision))
    }

    fn prepare(&self, branch: &BranchId) -> Result<Vote, BoxError> {
        block_on(self.0.prepare(branch)).map(|()| Vote::Prepared)
    }

    fn commit_prepared(&self, _: &BranchId) -> Result<Resolution, BoxError> {
        Ok(block_on(self.0.resolve(true))?)
    }

    fn rollback_prepared(&self, _: &BranchId) -> Result<Resolution, BoxError> {
        Ok(block_on(self.0.resolve(false))?)
    }

    fn in_doubt(&self) {
        block_on(self.0.let_go());
    }

    immediate_methods!();
}

impl<D: Driver> AsyncDurable for Enlisted<D> {
    fn flush(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { Ok(self.0.flush().await?) })
    }

    fn commit_single_phase(&self) -> BoxFuture<'_, Result<(), CommitError>> {
        Box::pin(self.0.commit())
    }

    fn rollback(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { Ok(self.0.roll_back_at_last().await?) })
    }

    fn changes(&self) -> BoxFuture<'_, Result<Changes, BoxError>> {
        Box::pin(self.0.changes())
    }

    fn record_decision<'a>(
        &'a self,
        decision: &'a Decision,
    ) -> BoxFuture<'a, Result<(), BoxError>> {
        Box::pin(self.0.record_decision(decision))
    }

    fn prepare<'a>(&'a self, branch: &'a BranchId) -> BoxFuture<'a, Result<Vote, BoxError>> {
        Box::pin(async { self.0.prepare(branch).await.map(|()| Vote::Prepared) })
    }

    fn commit_prepared<'a>(
        &'a self,
        _: &'a BranchId,
    ) -> BoxFuture<'a, Result<Resolution, BoxError>> {
        Box::pin(async { Ok(self.0.resolve(true).await?) })
    }

    fn rollback_prepared<'a>(
        &'a self,
        _: &'a BranchId,
    ) -> BoxFuture<'a, Result<Resolution, BoxError>> {
        Box::pin(async { Ok(self.0.resolve(false).await?) })
    }

    fn in_doubt(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.0.let_go())
    }

    immediate_methods!();
}
