//! What observers are told.

use std::time::Duration;

use super::held::Held;
use super::report::Report;
use crate::participant::Resource;
use crate::state::Transaction;
use crate::support::{ErrorKind, Mode, Site, TransactionId};

/// What an [`Observer`](super::Observer) hears. No event holds SQL parameters or passwords.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A root has begun a transaction.
    #[non_exhaustive]
    Began {
        /// The transaction.
        transaction: &'a Transaction,
        /// The root's mode.
        mode: Mode,
    },
    /// A transaction, or a `nested` scope in it, can no longer commit.
    #[non_exhaustive]
    Doomed {
        /// The transaction.
        transaction: TransactionId,
        /// The scope that doomed it, if one did.
        by: Option<Site>,
        /// The kind of the underlying error. Its text may quote data, so it is left out.
        cause: ErrorKind,
    },
    /// A second durable resource has enlisted.
    #[non_exhaustive]
    Promoted {
        /// The transaction.
        transaction: TransactionId,
        /// That resource.
        resource: &'a Resource,
    },
    /// A transaction is over, and its after-hooks are next.
    #[non_exhaustive]
    Ended {
        /// The transaction, whose status is its outcome.
        transaction: &'a Transaction,
        /// The time since it began.
        duration: Duration,
        /// Why it did not commit although its root voted to, or that it is in doubt.
        failure: Option<ErrorKind>,
    },
    /// A transaction has held a connection for [too long](crate::set_long_transaction_limit). It comes
    /// once for each, on a thread of txn's.
    HeldLong(&'a Held),
    /// A root is going to run its body again, after the backoff.
    #[non_exhaustive]
    Retrying {
        /// The root.
        root: Site,
        /// The number of the attempt that failed, from 1.
        attempt: u32,
    },
    /// A step of a promoted transaction's commit is done.
    #[non_exhaustive]
    TwoPhase {
        /// The transaction.
        transaction: TransactionId,
        /// The step.
        step: CommitStep,
        /// The name of the resource that the step was done on.
        resource: &'a str,
    },
    /// A step of recovery is done.
    #[non_exhaustive]
    Recovery {
        /// The coordinator's name.
        coordinator: &'a str,
        /// The step.
        step: RecoveryStep,
        /// The name of the resource that the step was done on.
        resource: &'a str,
        /// The transaction, if the step concerns only one.
        transaction: Option<TransactionId>,
    },
    /// A recovery pass, or a look at what is unresolved, is over.
    #[non_exhaustive]
    RecoveryPass {
        /// The coordinator's name.
        coordinator: &'a str,
        /// What it did and found.
        report: &'a Report,
    },
    /// An attempt at a message of an outbox is over.
    #[non_exhaustive]
    OutboxAttempt {
        /// The outbox's name.
        outbox: &'a str,
        /// The name of the message's type.
        message: &'a str,
        /// The message's id, as its handler would show it.
        id: &'a str,
        /// The number of the attempt, from 1.
        attempt: u32,
        /// How it ended.
        outcome: AttemptOutcome,
    },
    /// A relay has counted the messages of its outbox.
    #[non_exhaustive]
    OutboxBacklog {
        /// The outbox's name.
        outbox: &'a str,
        /// How many are neither handled nor parked.
        waiting: u64,
        /// How many are parked.
        parked: u64,
        /// The time since the oldest waiting one was sent.
        age: Duration,
    },
}

/// How an attempt at a message of an outbox ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AttemptOutcome {
    /// The handler's transaction committed.
    Handled,
    /// It did not, and another attempt follows.
    Failed,
    /// Its relay vanished, and another attempt follows.
    Lost,
    /// It was the last attempt, and the message now waits for a person.
    Parked,
}

crate::support::display_as_name!(AttemptOutcome);

/// A step of [two-phase commit](crate::two_phase).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CommitStep {
    /// The decision is in the holder's open transaction.
    DecisionRecorded,
    /// A branch is prepared.
    Prepared,
    /// The holder has committed.
    Decided,
    /// A prepared branch has committed.
    Committed,
    /// A prepared branch has rolled back.
    RolledBack,
}

/// A step of recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RecoveryStep {
    /// A resource's prepared branches were listed.
    ListedBranches,
    /// A holder was asked for a decision.
    AskedHolder,
    /// A branch was committed.
    Committed,
    /// A branch was rolled back.
    RolledBack,
    /// A holder's decisions were read.
    ReadDecisions,
    /// Decisions that nothing needs were deleted.
    DeletedDecisions,
}
