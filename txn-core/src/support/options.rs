//! The modes and options of a scope.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::Duration;

use super::Site;

/// How a scope relates to its caller's transaction.
///
/// ```
/// use txn_core::{Error, Mode, Scope, Transaction};
///
/// let seen_in = |mode| Scope::new(mode).run(|| Ok::<_, Error>(Transaction::current()));
/// Scope::default().run(|| {
///     assert_eq!(seen_in(Mode::Required)?, Transaction::current());
///     assert_ne!(seen_in(Mode::RequiresNew)?, Transaction::current());
///     assert_eq!(seen_in(Mode::Suppress)?, None);
///     Ok::<_, Error>(())
/// })?;
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Joins the caller's transaction, or begins one.
    #[default]
    Required,
    /// Begins a transaction of its own, suspending the caller's.
    RequiresNew,
    /// Runs without a transaction, suspending the caller's.
    Suppress,
    /// Joins the caller's transaction, or runs without one.
    Supported,
    /// Joins the caller's transaction, or fails with `NoTransaction`.
    Mandatory,
    /// Runs without a transaction, or fails with `TransactionExists`.
    Never,
    /// Takes a savepoint in the caller's transaction, or begins one.
    Nested,
    /// Opens no scope: shares the caller's and does not vote.
    Disabled,
}

/// How far a transaction is shielded from concurrent ones. A database may give a stronger level
/// than the one asked for, never a weaker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolation {
    /// The database's own default.
    Unspecified,
    /// May read what others have not committed.
    ReadUncommitted,
    /// Each statement reads committed data.
    ReadCommitted,
    /// A row reads the same each time.
    RepeatableRead,
    /// Reads one snapshot and loses no update, but allows write skew.
    Snapshot,
    /// As if transactions ran one at a time. The default.
    Serializable,
}

/// Weakest first, in the order of the discriminants.
const LEVELS: [Isolation; 6] = [
    Isolation::Unspecified,
    Isolation::ReadUncommitted,
    Isolation::ReadCommitted,
    Isolation::RepeatableRead,
    Isolation::Snapshot,
    Isolation::Serializable,
];

static DEFAULT_ISOLATION: AtomicU8 = AtomicU8::new(Isolation::Serializable as u8);

/// Sets the level of transactions that name none, for the whole process. Call it at start-up.
///
/// ```
/// use txn_core::{Error, Isolation, Scope, Transaction};
///
/// txn_core::set_default_isolation(Isolation::ReadCommitted);
/// let transaction = Scope::default().run(Transaction::require)?;
/// assert_eq!(transaction.isolation(), Isolation::ReadCommitted);
/// # Ok::<(), Error>(())
/// ```
pub fn set_default_isolation(isolation: Isolation) {
    DEFAULT_ISOLATION.store(isolation as u8, Ordering::Relaxed);
}

/// In nanoseconds, plus one. Zero is none.
static DEFAULT_TIMEOUT: AtomicU64 = AtomicU64::new(0);

/// Sets the timeout of transactions whose root names none, for the whole process. Call it at
/// start-up. There is none until then, and `None` removes it again.
///
/// It applies to every new transaction, including `requires_new`, each attempt of a `retry`, and an
/// [`OpenTransaction`](crate::OpenTransaction). A root's own `timeout` replaces it, so
/// `timeout = Duration::MAX` exempts a long job.
///
/// ```
/// use std::time::Duration;
/// use txn_core::{Error, Scope, Transaction};
///
/// let deadline = || Scope::default().run(|| Transaction::require().map(|it| it.deadline()));
/// txn_core::set_default_timeout(Duration::from_secs(30));
/// assert!(deadline()?.is_some());
/// txn_core::set_default_timeout(None);
/// assert!(deadline()?.is_none());
/// # Ok::<(), Error>(())
/// ```
pub fn set_default_timeout(limit: impl Into<Option<Duration>>) {
    let encode = |limit: Duration| u64::try_from(limit.as_nanos() + 1).unwrap_or(u64::MAX);
    DEFAULT_TIMEOUT.store(limit.into().map_or(0, encode), Ordering::Relaxed);
}

/// What [`set_default_timeout`] has set.
#[inline]
pub fn default_timeout() -> Option<Duration> {
    let nanoseconds = DEFAULT_TIMEOUT.load(Ordering::Relaxed).checked_sub(1);
    nanoseconds.map(Duration::from_nanos)
}

impl Isolation {
    #[inline]
    pub(crate) fn process_default() -> Isolation {
        let index = usize::from(DEFAULT_ISOLATION.load(Ordering::Relaxed));
        *LEVELS.get(index).unwrap_or(&Isolation::Serializable)
    }

    /// Whether a transaction at this level gives a scope all that it `wanted`.
    pub(crate) fn satisfies(self, wanted: Isolation) -> bool {
        wanted == Isolation::ReadUncommitted || self as u8 >= wanted as u8
    }
}

super::display_as_name!(Isolation, Mode);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Options {
    pub site: Site,
    pub timeout: Option<Duration>,
    /// Counted from 1.
    pub attempt: u32,
    /// The recording factory that it came from.
    pub recorder: Option<NonZeroU32>,
    pub mode: Mode,
    pub isolation: Option<Isolation>,
    pub read_only: bool,
    pub manual: bool,
    /// Observers hear of its transaction, if it is a root.
    pub is_observed: bool,
}

impl Options {
    #[inline]
    pub const fn new(mode: Mode, site: Site) -> Options {
        Options {
            site,
            timeout: None,
            attempt: 1,
            recorder: None,
            mode,
            isolation: None,
            read_only: false,
            manual: false,
            is_observed: true,
        }
    }

    /// The scope's limit. Only a root takes the process's default.
    pub fn limit(&self, is_root: bool) -> Option<Duration> {
        (self.timeout).or_else(|| default_timeout().filter(|_| is_root))
    }
}
