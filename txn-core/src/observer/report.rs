//! What a recovery pass tells its operator.

use std::fmt;
use std::time::Duration;

use crate::support::{Error, TransactionId};

/// The result of a recovery pass, or of a look at what is unresolved.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// How many branches the pass committed.
    pub committed: usize,
    /// How many branches it rolled back.
    pub rolled_back: usize,
    /// How many decisions it deleted.
    pub deleted: usize,
    /// What is left, oldest first.
    pub unresolved: Vec<Unresolved>,
    /// What it could not ask or do. A resource that could not be listed may hold more.
    pub errors: Vec<Error>,
}

/// A transaction that is not finished on all of its resources.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unresolved {
    /// The transaction's id, or the whole stored id if that is of an unknown format.
    pub id: String,
    /// The time since it first used a durable resource, by this machine's clock.
    pub age: Option<Duration>,
    /// The names of the resources on which it is unfinished or damaged.
    pub resources: Vec<String>,
    /// What was decided, as far as is known.
    pub standing: Standing,
}

/// Where an [`Unresolved`] transaction stands. A greater one is further from resolving by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Standing {
    /// It committed. Recovery commits the branches when it can reach them.
    Commit,
    /// It did not commit. Recovery rolls the branches back when it can reach them.
    Rollback,
    /// Its holder is unreachable, or its coordinator is still at work.
    Undecided,
    /// Its format or one of its resource names is unknown here, so it is left alone.
    Unrecognized,
    /// It committed, but someone rolled a branch back by hand. Repair the data, then call
    /// [`Coordinator::forget`](crate::Coordinator::forget).
    Damaged,
}

impl Unresolved {
    /// The transaction, unless the id is of an unknown format.
    pub fn transaction(&self) -> Option<TransactionId> {
        self.id.parse().ok()
    }
}

impl fmt::Display for Unresolved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self.standing {
            Standing::Commit => "is committed, and waits to be finished",
            Standing::Rollback => "is aborted, and waits to be rolled back",
            Standing::Undecided => "is prepared, and its holder has not answered",
            Standing::Unrecognized => {
                "has an unknown format or resource name and is left alone; run the version and \
                 configuration that wrote it"
            }
            Standing::Damaged => {
                "is committed, but was rolled back by hand; repair the data, then call \
                 `Coordinator::forget`"
            }
        };
        let (id, resources) = (&self.id, self.resources.join("`, `"));
        write!(f, "transaction {id} on `{resources}` {state}")
    }
}
