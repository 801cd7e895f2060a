//! The public handle to a transaction. Its methods that depend on the calling code are in `scope`.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use super::level::{LevelId, ROOT};
use super::shared::{Phase, Shared};
use crate::support::{BoxError, Error, ErrorKind, Isolation, Site, TransactionId};

/// How far a transaction has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Status {
    /// It takes work and may commit.
    Active,
    /// It takes work, but will roll back. Inside `nested`, that may be true of that scope alone.
    Doomed,
    /// It takes no more work, and its outcome is being decided.
    Committing,
    /// All of it was committed.
    Committed,
    /// None of it was committed.
    RolledBack,
    /// It is not known what was committed.
    InDoubt,
}

crate::support::display_as_name!(Status);

/// A handle to a transaction, for looking at it and enlisting in it. Only its root can commit it.
///
/// ```
/// use txn_core::{Error, Isolation, Scope, Status, Transaction};
///
/// assert!(Transaction::current().is_none());
/// let transaction = Scope::default().run(Transaction::require)?;
/// assert_eq!(transaction.isolation(), Isolation::Serializable);
/// assert_eq!(transaction.status(), Status::Committed);
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone)]
pub struct Transaction {
    pub(crate) shared: Arc<Shared>,
    /// The level and scope that the handle was taken in.
    pub(crate) level: LevelId,
    pub(crate) site: Site,
}

impl Transaction {
    /// Its id. Each attempt of a `retry` is a transaction of its own.
    pub fn id(&self) -> TransactionId {
        self.shared.id()
    }

    /// How far it has come.
    pub fn status(&self) -> Status {
        let state = self.shared.state();
        let levels = &state.levels;
        match state.phase {
            Phase::Active => match levels.get(self.level).unwrap_or(&levels.open[0]).doom {
                Some(_) => Status::Doomed,
                None => Status::Active,
            },
            Phase::Preparing | Phase::Committing => Status::Committing,
            Phase::Committed => Status::Committed,
            Phase::RolledBack => Status::RolledBack,
            Phase::InDoubt => Status::InDoubt,
        }
    }

    /// The level it runs at.
    pub fn isolation(&self) -> Isolation {
        self.shared.header.isolation
    }

    /// Whether the root named the level, as opposed to taking the process's default.
    pub fn isolation_is_explicit(&self) -> bool {
        self.shared.header.isolation_is_explicit
    }

    /// Whether the root is `read_only`.
    pub fn is_read_only(&self) -> bool {
        self.shared.header.read_only
    }

    /// 1 for the first run of the root's body, 2 for the first retry, and so on.
    pub fn attempt(&self) -> u32 {
        self.shared.header.attempt
    }

    /// The scope that began it.
    pub fn root(&self) -> Site {
        self.shared.header.root
    }

    /// When the earliest `timeout` of its running scopes expires.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.shared.deadline()
    }

    /// Dooms the whole transaction, `nested` scopes or not. The first cause is the one reported.
    ///
    /// A cause of kind [`Conflict`](ErrorKind::Conflict) lets `retry` run the body again. One of
    /// kind [`InDoubt`](ErrorKind::InDoubt) says that part of the work was already committed, and
    /// becomes the root's result.
    pub fn abort(&self, cause: impl Into<BoxError>) {
        let cause = cause.into();
        if let Some(breach) = cause.downcast_ref::<Error>()
            && breach.kind() == ErrorKind::InDoubt
        {
            self.shared.state().breach.get_or_insert(breach.clone());
        }
        self.doom(ROOT, cause);
    }

    /// Dooms the `nested` scope that this handle was taken in, or the whole transaction if it was
    /// taken in none. Does nothing once that scope has ended.
    pub fn abort_scope(&self, cause: impl Into<BoxError>) {
        self.doom(self.level, cause.into());
    }

    #[inline]
    pub(crate) fn new(shared: Arc<Shared>, level: LevelId, site: Site) -> Transaction {
        Transaction {
            shared,
            level,
            site,
        }
    }

    pub(crate) fn at_root(shared: &Arc<Shared>) -> Transaction {
        Transaction::new(Arc::clone(shared), ROOT, shared.header.root)
    }

    fn doom(&self, level: LevelId, cause: BoxError) {
        let doom = Error::doomed(self.site, "met an error", Some(cause));
        self.shared.doom(level, doom);
    }
}

impl PartialEq for Transaction {
    fn eq(&self, other: &Transaction) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }
}

impl Eq for Transaction {}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("id", &self.id())
            .field("root", &self.root())
            .field("status", &self.status())
            .finish_non_exhaustive()
    }
}
