//! One transaction across several durable resources.
//!
//! Start a [`Coordinator`](crate::Coordinator) that names the resources. A transaction that then
//! uses a second one is *promoted*, and commits like this:
//!
//! 1. A [`Decision`] is inserted into the open transaction of one resource, the *holder*.
//! 2. Every other resource prepares its branch, under a [`BranchId`] that names the holder.
//! 3. The holder commits. This is the commit point.
//! 4. The prepared branches commit.
//!
//! After a crash, recovery lists the prepared branches and asks each one's holder. There is no
//! other log, so any instance can finish any other's work, even while that one is running.
//!
//! To take part, a resource of your own implements [`Recoverable`] and a [`BranchStore`], and its
//! [participant](crate::participant::Durable) implements the two-phase methods. The repository's
//! `two_phase` example does that for a directory of files.

// This layer owns the coordinator and recovery. The protocol is in `commit`.
mod background;
mod builder;
pub(crate) mod catch_up;
pub(crate) mod coordinator;
mod operator;
mod recovery;

pub use builder::CoordinatorBuilder;
pub use operator::{Operator, prepared_branches};

pub use crate::observer::report::{Report, Standing, Unresolved};
pub use crate::participant::branch_id::{BranchId, Resolution};
pub use crate::participant::decision::{Decision, StoredDecision};
pub use crate::roster::store::{BranchStore, DecisionStore, Fate, Recoverable, Registration};
pub use crate::roster::task::Task;
