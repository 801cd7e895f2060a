//! The transactions that hold a connection. The adapters' watchdog keeps the list.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::participant::Resource;
use crate::state::Transaction;
use crate::support::{Site, TransactionId};

static SOURCE: OnceLock<fn() -> Vec<Hold>> = OnceLock::new();
static LIMIT_IN_MS: AtomicU64 = AtomicU64::new(30_000);

/// A transaction that holds a connection, from [`open_transactions`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Held {
    /// Its id.
    pub id: TransactionId,
    /// The function that began it.
    pub root: Site,
    /// The innermost transactional function around its latest statement.
    pub last_user: Site,
    /// The time since it began on its first database, to within 0.1 s.
    pub age: Duration,
    /// The time since it last used any connection, to within 0.1 s. To hold a guard is to use it.
    pub idle: Duration,
    /// Where it holds connections.
    pub databases: Vec<Resource>,
}

/// One connection of one transaction.
#[derive(Debug)]
pub struct Hold {
    /// As its latest user had it.
    pub transaction: Transaction,
    /// Where the connection leads.
    pub database: Resource,
    /// The time since the transaction began there.
    pub age: Duration,
    /// The time since the connection was last in use.
    pub idle: Duration,
    /// Greater for the connection that its transaction has used later.
    pub recency: u32,
}

/// Lists the transactions of this process that hold a database connection, oldest first.
pub fn open_transactions() -> Vec<Held> {
    let mut holds = SOURCE.get().map_or_else(Vec::new, |list| list());
    holds.sort_by_key(|it| it.recency);
    let mut all = BTreeMap::new();
    for Hold {
        transaction,
        database,
        age,
        idle,
        ..
    } in holds
    {
        let (id, root, last_user, databases) = (
            transaction.id(),
            transaction.root(),
            transaction.site,
            Vec::new(),
        );
        let held = all.entry(id).or_insert(Held {
            id,
            root,
            last_user,
            age,
            idle,
            databases,
        });
        (held.last_user, held.age, held.idle) = (last_user, held.age.max(age), held.idle.min(idle));
        held.databases.push(database);
    }
    let mut all = Vec::from_iter(all.into_values());
    all.sort_by_key(|it| std::cmp::Reverse(it.age));
    all
}

/// Sets how long a transaction may hold a connection before it is reported, once, as an
/// [`Event::HeldLong`](super::Event::HeldLong). The default is 30 s.
pub fn set_long_transaction_limit(limit: Duration) {
    LIMIT_IN_MS.store(
        limit.as_millis().try_into().unwrap_or(u64::MAX),
        Ordering::Relaxed,
    );
}

/// Has [`open_transactions`] ask `list`.
pub fn list_holds_with(list: fn() -> Vec<Hold>) {
    SOURCE.get_or_init(|| list);
}

impl Hold {
    /// The [`recency`](Self::recency) of a connection that `transaction` is about to use.
    #[inline]
    pub fn next_recency(transaction: &Transaction) -> u32 {
        // Uses at the same moment have no order to get wrong.
        let uses = &transaction.shared.uses;
        let next = uses.load(Ordering::Relaxed).saturating_add(1);
        uses.store(next, Ordering::Relaxed);
        next
    }

    /// True at most once for each transaction.
    pub(crate) fn has_become_long(&self) -> bool {
        self.age.as_millis() >= LIMIT_IN_MS.load(Ordering::Relaxed).into()
            && !std::mem::replace(
                &mut self.transaction.shared.state().is_reported_as_long,
                true,
            )
    }
}

impl Held {
    pub(crate) fn places(&self) -> String {
        Vec::from_iter(self.databases.iter().map(Resource::to_string)).join(", ")
    }
}

impl fmt::Display for Held {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Held {
            root,
            last_user,
            age,
            idle,
            ..
        } = self;
        write!(
            f,
            "{root} has held {} for {age:.1?}, and {last_user} last used it {idle:.1?} ago",
            self.places()
        )
    }
}
