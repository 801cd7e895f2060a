//! What a resource offers to a coordinator.

use std::sync::Arc;

use crate::participant::Resource;
use crate::participant::branch_id::{BranchId, Resolution};
use crate::participant::decision::{Decision, StoredDecision};
use crate::support::{BoxError, Error, TransactionId};

/// A handle that can be given to [`CoordinatorBuilder::resource`](crate::two_phase::CoordinatorBuilder::resource).
pub trait Recoverable {
    /// Says what the resource can do.
    fn registration(&self) -> Registration;
}

/// A resource with its stores. It needs at least one.
///
/// The stores are called on the coordinator's own threads, outside any transaction, so they may
/// block. They should not block for long: an error only postpones the work to the next pass.
#[must_use]
pub struct Registration {
    pub(crate) resource: Resource,
    pub(crate) branches: Option<Arc<dyn BranchStore>>,
    pub(crate) decisions: Option<Arc<dyn DecisionStore>>,
    pub(crate) names_early: bool,
}

impl Registration {
    /// For the resource that the handle's participants enlist under.
    pub fn new(resource: &Resource) -> Registration {
        Registration {
            resource: resource.clone(),
            branches: None,
            decisions: None,
            names_early: false,
        }
    }

    /// It can prepare branches.
    pub fn with_branches(mut self, store: Arc<dyn BranchStore>) -> Registration {
        self.branches = Some(store);
        self
    }

    /// It can hold decisions.
    pub fn with_decisions(mut self, store: Arc<dyn DecisionStore>) -> Registration {
        self.decisions = Some(store);
        self
    }

    /// It needs a branch's id before the branch starts, as XA does, and gets that from
    /// [`early_branch_id`](crate::Transaction::early_branch_id). If it can hold decisions, it gets an id only where another
    /// resource has to be the holder.
    pub fn naming_branches_early(mut self) -> Registration {
        self.names_early = true;
        self
    }
}

crate::__debug!(Registration { resource });

/// What became of a branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// It committed.
    Committed,
    /// It rolled back.
    RolledBack,
    /// It has not ended, so its decision must be kept.
    Unfinished,
    /// It has ended, and the resource cannot tell how.
    Unknown,
}

/// The prepared branches of a resource. Several processes may call it at once, for one branch.
pub trait BranchStore: Send + Sync {
    /// [`DecisionStore::reach`], for a resource that holds no decisions.
    fn reach(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Whether the resource turns out to offer prepared branches at all, asked when it is first
    /// reached. If not, it can still hold decisions.
    fn is_available(&self) -> Result<bool, BoxError> {
        Ok(true)
    }

    /// Checks at start that the resource can prepare. The error should name the remedy.
    fn check(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// The ids of all prepared branches, whoever made them. A branch must be listed from the
    /// moment its prepare returns until its commit is durable, or it could be lost.
    fn prepared(&self) -> Result<Vec<String>, BoxError>;

    /// Commits a prepared branch.
    fn commit(&self, branch: &BranchId) -> Result<Resolution, BoxError>;

    /// Rolls back a prepared branch.
    fn rollback(&self, branch: &BranchId) -> Result<Resolution, BoxError>;

    /// For each [receipt](crate::participant::Changes::Receipted), what became of a branch that
    /// is no longer listed.
    fn fates(&self, receipts: &[u64]) -> Result<Vec<Fate>, BoxError> {
        Ok(vec![Fate::Unknown; receipts.len()])
    }

    /// As much of [`fates`](Self::fates) as can be learned with no write. Nothing is deleted on its word.
    fn read_fates(&self, receipts: &[u64]) -> Result<Vec<Fate>, BoxError> {
        Ok(vec![Fate::Unknown; receipts.len()])
    }
}

/// The decisions that a resource holds.
pub trait DecisionStore: Send + Sync {
    /// Fails, within a few seconds, if the resource is down. Its coordinator then starts without it,
    /// and checks it when it is back.
    fn reach(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Checks at start that commits are durable, and makes the place for decisions.
    fn check(&self) -> Result<(), BoxError>;

    /// Enlists the resource in the current transaction, which needs a holder and has used none.
    fn enlist(&self) -> Result<(), Error>;

    /// Whether the decision for `probe`'s transaction is committed. `None` if that is still open.
    ///
    /// `Some(false)` must mean that it never will be. A plain read cannot tell, because it does
    /// not see a live coordinator's uncommitted insert. So try to insert `probe`, which waits for
    /// that, and undo it: a duplicate means `true`, and success means `false`.
    fn is_committed(&self, probe: &Decision) -> Result<Option<bool>, BoxError>;

    /// Up to `limit` committed decisions of `coordinator`, in order of their transaction's id as
    /// text, starting past `after`.
    fn list(
        &self,
        coordinator: &str,
        after: &str,
        limit: usize,
    ) -> Result<Vec<StoredDecision>, BoxError>;

    /// Deletes decisions. Some may be gone already.
    fn delete(&self, transactions: &[TransactionId]) -> Result<(), BoxError>;
}
