//! Traits for things that take part in a transaction.
//!
//! A **volatile** participant is state in memory: it votes, and hears the outcome. A **durable**
//! one is a database or the like: its commit *is* the outcome. Each comes in a sync and an async
//! form. Sync participants work under any root, async ones need an async root.
//!
//! At commit the order is: `before_commit`, volatile `prepare`, durable commit, volatile outcome.
//! A panic before the outcome is decided rolls the transaction back. A panic after it is
//! reported, and the others still hear the outcome.
//!
//! ```
//! use std::sync::{Arc, Mutex};
//! use txn_core::participant::Volatile;
//! use txn_core::{Error, Transaction, transactional};
//!
//! struct Append(Arc<Mutex<Vec<u32>>>, u32);
//!
//! impl Volatile for Append {
//!     fn commit(&self) {
//!         self.0.lock().unwrap().push(self.1);
//!     }
//!     fn rollback(&self) {}
//! }
//!
//! #[transactional]
//! fn append(list: &Arc<Mutex<Vec<u32>>>, value: u32) -> Result<(), Error> {
//!     Transaction::require()?.enlist(Append(list.clone(), value))
//! }
//!
//! let list = Arc::default();
//! append(&list, 7)?;
//! assert_eq!(*list.lock().unwrap(), [7]);
//! # Ok::<(), Error>(())
//! ```
//!
//! # Savepoints
//!
//! A participant enlisted with [`enlist`](crate::Transaction::enlist) stands for one fixed change,
//! and is rolled back with the `nested` scope it was enlisted in. One that changes over time makes
//! each change through [`enlist_once`](crate::Transaction::enlist_once), and gets a `savepoint`
//! call before its first change in a `nested` scope. A durable participant gets one whenever a
//! `nested` scope starts.
//!
//! The savepoint methods are sync in all four traits, because a dropped future must roll back at
//! once. They must not wait: a participant that needs I/O queues it, ahead of its next work.

// This layer owns the traits, the stored formats that their methods take, and `Member`, through
// which the layers above call them. It knows no transaction.
pub(crate) mod branch_id;
pub(crate) mod decision;
pub(crate) mod member;
mod resource;

use std::any::{Any, type_name};

use self::branch_id::{BranchId, Resolution};
use self::decision::Decision;
pub use self::resource::{Key, Resource};
pub use crate::support::executor::BoxFuture;
use crate::support::{BoxError, errors};

type Answer<'a, T> = BoxFuture<'a, Result<T, BoxError>>;

/// A participant's answer to `prepare`. To vote against, return an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Vote {
    /// It can commit whatever happens next, and wants to hear the outcome.
    Prepared,
    /// It changed nothing, and is called no more.
    ReadOnly,
}

/// What a durable participant has done, in a promoted transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Changes {
    /// It has only read. It is not prepared, and hears the outcome last, through
    /// `commit_single_phase` or `rollback`.
    None,
    /// It may have written.
    Some,
    /// It may have written, and its store can later tell the branch's
    /// [fate](crate::two_phase::BranchStore::fates) from this number.
    Receipted(u64),
}

impl Changes {
    pub(crate) fn receipt(self) -> Option<u64> {
        match self {
            Changes::Receipted(receipt) => Some(receipt),
            _ => None,
        }
    }
}

/// Why a single-phase commit failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CommitError {
    /// Nothing was committed, and the participant has rolled back.
    #[error("the commit was refused: {0}")]
    RolledBack(BoxError),
    /// The commit may have happened, as when the connection broke before the answer came.
    #[error("the outcome of the commit is unknown: {0}")]
    InDoubt(BoxError),
}

/// What a timeout stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Interrupt {
    /// Only a `nested` scope is lost: stop the running statement.
    Statement,
    /// The transaction is lost: stop the running statement and free all locks. `rollback` is
    /// still called, but only when the root returns.
    Transaction,
}

macro_rules! savepoint_methods {
    () => {
        /// Remembers the present state, on a stack. The default fails with
        /// [`Unsupported`](crate::ErrorKind::Unsupported).
        fn savepoint(&self) -> Result<(), BoxError> {
            Err(errors::no_savepoints(type_name::<Self>()).into())
        }

        /// Forgets the newest savepoint and keeps the changes made since.
        fn release_savepoint(&self) -> Result<(), BoxError> {
            Err(errors::no_savepoints(type_name::<Self>()).into())
        }

        /// Undoes the changes made since the newest savepoint, and forgets it. An error dooms
        /// the whole transaction.
        fn rollback_savepoint(&self) -> Result<(), BoxError> {
            Err(errors::no_savepoints(type_name::<Self>()).into())
        }
    };
}

/// State in memory that commits and rolls back with a transaction.
pub trait Volatile: Any + Send + Sync {
    /// Runs inside the transaction before anything prepares, so it may write to a database or
    /// enlist more. It runs again if this participant changes afterwards.
    fn before_commit(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Votes. After [`Vote::Prepared`], `commit` must not fail. After an error, `rollback` follows.
    fn prepare(&self) -> Result<Vote, BoxError> {
        Ok(Vote::Prepared)
    }

    /// The transaction committed.
    fn commit(&self);

    /// The transaction, or the `nested` scope this was enlisted in, rolled back.
    fn rollback(&self);

    /// The durable outcome is unknown. The default rolls back, which frees what `prepare` took.
    fn in_doubt(&self) {
        self.rollback();
    }

    /// Offered to a transaction's only participant in place of `prepare` and an outcome call.
    /// The default declines with `None`.
    fn commit_single_phase(&self) -> Option<Result<(), CommitError>> {
        None
    }

    savepoint_methods!();
}

/// [`Volatile`], for a participant that has to wait.
pub trait AsyncVolatile: Any + Send + Sync {
    /// See [`Volatile::before_commit`]. The future is dropped if the transaction is doomed.
    fn before_commit(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { Ok(()) })
    }

    /// See [`Volatile::prepare`]. The future is dropped if the transaction is doomed.
    fn prepare(&self) -> BoxFuture<'_, Result<Vote, BoxError>> {
        Box::pin(async { Ok(Vote::Prepared) })
    }

    /// See [`Volatile::commit`].
    fn commit(&self) -> BoxFuture<'_, ()>;

    /// See [`Volatile::rollback`].
    fn rollback(&self) -> BoxFuture<'_, ()>;

    /// See [`Volatile::in_doubt`].
    fn in_doubt(&self) -> BoxFuture<'_, ()> {
        self.rollback()
    }

    /// See [`Volatile::commit_single_phase`].
    fn commit_single_phase(&self) -> Option<BoxFuture<'_, Result<(), CommitError>>> {
        None
    }

    savepoint_methods!();
}

/// One transaction's work on a durable [`Resource`].
///
/// The methods from `changes` to `in_doubt` are called only in a [promoted](crate::two_phase)
/// transaction. A resource that can prepare implements `prepare` and the two that finish a
/// prepared branch. One that can hold decisions implements `record_decision`.
///
/// ```
/// use std::sync::{Arc, Mutex};
/// use txn_core::participant::{CommitError, Durable, Resource};
/// use txn_core::{BoxError, Error, Scope, Transaction};
///
/// type Lines = Arc<Mutex<Vec<&'static str>>>;
///
/// struct Draft {
///     lines: Lines,
///     stored: Lines,
/// }
///
/// impl Durable for Draft {
///     fn commit_single_phase(&self) -> Result<(), CommitError> {
///         self.stored.lock().unwrap().append(&mut self.lines.lock().unwrap());
///         Ok(())
///     }
///
///     fn rollback(&self) -> Result<(), BoxError> {
///         Ok(())
///     }
/// }
///
/// let (journal, stored) = (Resource::new("the journal"), Lines::default());
/// let write = |line| {
///     let begin = || Ok(Draft { lines: Lines::default(), stored: stored.clone() });
///     Transaction::require()?.enlist_durable(&journal, begin, |it| it.lines.lock().unwrap().push(line))
/// };
/// Scope::default().run(|| write("debit").and_then(|()| write("credit")))?;
/// assert_eq!(*stored.lock().unwrap(), ["debit", "credit"]);
/// # Ok::<(), Error>(())
/// ```
pub trait Durable: Any + Send + Sync {
    /// Finishes outstanding work, queued savepoint calls included, and reports any failure that
    /// must keep the scope from committing. Runs when a `nested` scope ends and before the commit.
    fn flush(&self) -> Result<(), BoxError> {
        Ok(())
    }

    /// Commits in one step. No other call follows, whatever the result.
    fn commit_single_phase(&self) -> Result<(), CommitError>;

    /// Undoes the work. An error is reported, and does not replace the one the caller gets.
    fn rollback(&self) -> Result<(), BoxError>;

    /// Says whether it needs to prepare. Called after `flush`, before any other two-phase method.
    fn changes(&self) -> Result<Changes, BoxError> {
        Ok(Changes::Some)
    }

    /// Adds `decision` to the uncommitted work. `commit_single_phase` or `rollback` follows, and
    /// the commit must be durable when it returns.
    fn record_decision(&self, _decision: &Decision) -> Result<(), BoxError> {
        Err(errors::lacks(type_name::<Self>(), "record_decision").into())
    }

    /// Stores the work under `branch`, so that it survives a crash and any process can commit it.
    /// After an error, `rollback` follows.
    fn prepare(&self, _branch: &BranchId) -> Result<Vote, BoxError> {
        Err(errors::lacks(type_name::<Self>(), "prepare").into())
    }

    /// Commits the prepared branch, which recovery may be doing too. An error leaves it to recovery.
    fn commit_prepared(&self, _branch: &BranchId) -> Result<Resolution, BoxError> {
        Err(errors::lacks(type_name::<Self>(), "commit_prepared").into())
    }

    /// Rolls back the prepared branch, likewise.
    fn rollback_prepared(&self, _branch: &BranchId) -> Result<Resolution, BoxError> {
        Err(errors::lacks(type_name::<Self>(), "rollback_prepared").into())
    }

    /// The outcome is unknown. Leave the branch prepared, and free whatever would keep recovery
    /// from finishing it.
    fn in_doubt(&self) {}

    /// A timeout expired. Called from any thread, beside any other method; it must not wait.
    fn interrupt(&self, _what: Interrupt) {}

    savepoint_methods!();
}

/// [`Durable`], for an async driver. Only `flush` is ever cancelled: if the caller's future is
/// dropped, the other calls run to their end in the background.
pub trait AsyncDurable: Any + Send + Sync {
    /// See [`Durable::flush`]. A sync `nested` scope cannot wait for it, so there it is skipped,
    /// or runs in the background.
    fn flush(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        Box::pin(async { Ok(()) })
    }

    /// See [`Durable::commit_single_phase`].
    fn commit_single_phase(&self) -> BoxFuture<'_, Result<(), CommitError>>;

    /// See [`Durable::rollback`].
    fn rollback(&self) -> BoxFuture<'_, Result<(), BoxError>>;

    /// See [`Durable::changes`].
    fn changes(&self) -> BoxFuture<'_, Result<Changes, BoxError>> {
        Box::pin(async { Ok(Changes::Some) })
    }

    /// See [`Durable::record_decision`].
    fn record_decision<'a>(&'a self, _decision: &'a Decision) -> Answer<'a, ()> {
        Box::pin(async { Err(errors::lacks(type_name::<Self>(), "record_decision").into()) })
    }

    /// See [`Durable::prepare`].
    fn prepare<'a>(&'a self, _branch: &'a BranchId) -> BoxFuture<'a, Result<Vote, BoxError>> {
        Box::pin(async { Err(errors::lacks(type_name::<Self>(), "prepare").into()) })
    }

    /// See [`Durable::commit_prepared`].
    fn commit_prepared<'a>(&'a self, _branch: &'a BranchId) -> Answer<'a, Resolution> {
        Box::pin(async { Err(errors::lacks(type_name::<Self>(), "commit_prepared").into()) })
    }

    /// See [`Durable::rollback_prepared`].
    fn rollback_prepared<'a>(&'a self, _branch: &'a BranchId) -> Answer<'a, Resolution> {
        Box::pin(async { Err(errors::lacks(type_name::<Self>(), "rollback_prepared").into()) })
    }

    /// See [`Durable::in_doubt`].
    fn in_doubt(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// See [`Durable::interrupt`].
    fn interrupt(&self, _what: Interrupt) {}

    savepoint_methods!();
}
