//! The id of a prepared branch. This is a stored format.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::support::TransactionId;
use crate::support::id::base32;

pub(crate) const MAX_COORDINATOR_NAME: usize = 24;
/// Two of these and a dot fit the 64 bytes that XA allows for each of an id's two parts.
pub(crate) const MAX_RESOURCE_NAME: usize = 31;

/// The name under which a resource stores a prepared branch:
/// `txn1.COORDINATOR.TRANSACTION.STARTED.RESOURCE.HOLDER[+HOLDER...]`.
///
/// It has at most 129 characters, all of them ASCII letters, digits or `_-.+`, so it is safe as a
/// file name and in an SQL string.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct BranchId(Arc<Parts>);

#[derive(PartialEq, Eq, Hash)]
struct Parts {
    text: String,
    /// Where the part that all branches of the transaction share ends.
    split: usize,
    transaction: TransactionId,
    started: u64,
}

/// What came of committing or rolling back a prepared branch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resolution {
    /// This call did it, durably.
    Done,
    /// There is no such branch: someone else has finished it, one way or the other.
    NotFound,
    /// The branch exists, but someone else has it at the moment.
    Busy,
}

/// What a listed id means to one coordinator.
pub(crate) enum Listed {
    Ours(BranchId),
    /// It names this coordinator, in a format that this version does not know.
    Unreadable,
    Foreign,
}

impl BranchId {
    pub(crate) fn new(
        coordinator: &str,
        transaction: TransactionId,
        started: u64,
        resource: &str,
        holders: &[&str],
    ) -> BranchId {
        let time = base32(started.into(), 7);
        let global = format!("txn1.{coordinator}.{transaction}.{time}");
        BranchId(Arc::new(Parts {
            text: format!("{global}.{resource}.{}", holders.join("+")),
            split: global.len(),
            transaction,
            started,
        }))
    }

    /// The coordinator that a listed id names. Every version starts with `txn`, its number and that name.
    pub fn coordinator_of(text: &str) -> Option<&str> {
        let mut fields = text.strip_prefix("txn")?.split('.');
        fields.next()?.parse::<u32>().ok().and(fields.next())
    }

    /// A listed id, if it is of this version.
    pub fn parse(text: &str) -> Option<BranchId> {
        match BranchId::read(
            text,
            BranchId::coordinator_of(text).filter(|it| is_name(it))?,
        ) {
            Listed::Ours(id) => Some(id),
            _ => None,
        }
    }

    pub(crate) fn read(text: &str, coordinator: &str) -> Listed {
        if BranchId::coordinator_of(text) != Some(coordinator) {
            return Listed::Foreign;
        }
        let fields: Vec<_> = text.split('.').collect();
        let parse = || {
            let &[_, _, transaction, started, resource, holders] = fields.as_slice() else {
                return None;
            };
            let holders: Vec<_> = holders.split('+').collect();
            let (id, started) = (transaction.parse(), u64::from_str_radix(started, 32));
            let id = BranchId::new(coordinator, id.ok()?, started.ok()?, resource, &holders);
            let is_valid = holders.iter().chain([&resource]).all(|name| is_name(name));
            (is_valid && id.as_str() == text).then_some(id)
        };
        parse().map_or(Listed::Unreadable, Listed::Ours)
    }

    /// The whole id.
    pub fn as_str(&self) -> &str {
        &self.0.text
    }

    /// The id as XA wants it: the part that the transaction's branches share, and the rest. Each
    /// has at most 64 bytes, and joined by a dot they give the whole.
    pub fn xa_parts(&self) -> (&str, &str) {
        let (global, rest) = self.0.text.split_at(self.0.split);
        (global, rest.trim_start_matches('.'))
    }

    /// The transaction that the branch is part of.
    pub fn transaction(&self) -> TransactionId {
        self.0.transaction
    }

    pub(crate) fn started(&self) -> u64 {
        self.0.started
    }

    /// The time since its transaction first used a durable resource, by this machine's clock.
    pub fn age(&self) -> Duration {
        age(self.0.started)
    }

    /// The coordinator's name for the resource that has the branch.
    pub fn resource(&self) -> &str {
        self.xa_parts().1.split('.').next().unwrap_or_default()
    }

    /// The holder is one of these. Version 1 allows several, for an id that was fixed before the holder was.
    pub fn holders(&self) -> impl Iterator<Item = &str> {
        let (_, holders) = self.0.text.rsplit_once('.').unwrap_or_default();
        holders.split('+')
    }
}

impl fmt::Display for BranchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

crate::__debug!(BranchId as Display);

pub(crate) fn is_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    !text.is_empty() && text.bytes().all(is_allowed)
}

/// Seconds since 1970. Only shown to operators: the protocol does not depend on any clock.
pub(crate) fn now() -> u64 {
    let since_epoch = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
    since_epoch.map_or(0, |elapsed| elapsed.as_secs()) % (1 << 35)
}

pub(crate) fn age(started: u64) -> Duration {
    Duration::from_secs(now().saturating_sub(started))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = "txn1.shop.0123456789abcdefghijklmnop.1lieb80.billing.orders+log";

    #[test]
    fn version_1_reads_and_writes_as_it_was_released() {
        let Listed::Ours(id) = BranchId::read(STORED, "shop") else {
            panic!("not recognised");
        };
        assert_eq!(id.transaction().to_string(), "0123456789abcdefghijklmnop");
        assert_eq!((id.started(), id.resource()), (1_797_729_536, "billing"));
        assert_eq!(id.holders().collect::<Vec<_>>(), ["orders", "log"]);
        assert_eq!(id.xa_parts().1, "billing.orders+log");
        let (transaction, holders) = (id.transaction(), ["orders", "log"]);
        let written = BranchId::new("shop", transaction, id.started(), "billing", &holders);
        assert_eq!(written.as_str(), STORED);
    }

    #[test]
    fn the_longest_names_fit_xa() {
        let coordinator = "c".repeat(MAX_COORDINATOR_NAME);
        let (transaction, resource) = (TransactionId::local(1), "r".repeat(MAX_RESOURCE_NAME));
        let id = BranchId::new(&coordinator, transaction, now(), &resource, &[&resource]);
        assert!(id.xa_parts().0.len() <= 64 && id.xa_parts().1.len() <= 64);
    }

    #[test]
    fn other_ids_are_foreign_or_unreadable_but_never_ours() {
        let read = |text: &str| BranchId::read(text, "shop");
        for foreign in "|shop|txn.shop.x|txn1.shop2.x|txn1.Shop.x|1234_abc==".split('|') {
            assert!(matches!(read(foreign), Listed::Foreign), "{foreign}");
        }
        for (from, to) in [
            ("txn1", "txn2"),
            ("0123", "z123"),
            ("0123", "v123"),
            ("+log", "+"),
            ("log", "l'g"),
            (".1l", ".l"),
        ] {
            let changed = STORED.replace(from, to);
            assert!(matches!(read(&changed), Listed::Unreadable), "{changed}");
        }
    }
}
