//! The record whose commit is a promoted transaction's commit. This is a stored format.

use super::branch_id::is_name;
use crate::support::TransactionId;

const VERSION: u32 = 1;

/// Says that a transaction committed. A holder stores it under [`transaction`](Self::transaction),
/// which must be unique there.
///
/// All of its text is ASCII letters, digits or `_-=,`, so it is safe in an SQL string.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub(crate) transaction: TransactionId,
    pub(crate) coordinator: String,
    pub(crate) started: u64,
    pub(crate) branches: Vec<Branch>,
}

/// A resource that prepares, and its means of telling later how the branch ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Branch {
    pub resource: String,
    pub receipt: Option<u64>,
}

impl Decision {
    /// The transaction that it decides.
    pub fn transaction(&self) -> TransactionId {
        self.transaction
    }

    /// The name of the coordinator.
    pub fn coordinator(&self) -> &str {
        &self.coordinator
    }

    /// The version of the format.
    pub fn version(&self) -> u32 {
        VERSION
    }

    /// When the transaction first used a durable resource, in seconds since 1970.
    pub fn started(&self) -> u64 {
        self.started
    }

    /// The other resources, as `NAME[=RECEIPT],...`.
    pub fn branches(&self) -> String {
        let text = |branch: &Branch| match branch.receipt {
            Some(receipt) => format!("{}={receipt}", branch.resource),
            None => branch.resource.clone(),
        };
        self.branches.iter().map(text).collect::<Vec<_>>().join(",")
    }
}

/// A [`Decision`] as a holder reads it back, which another version may have written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredDecision {
    pub(crate) transaction: String,
    version: u32,
    started: u64,
    branches: String,
}

impl StoredDecision {
    /// From the values of the [`Decision`] methods with these names.
    pub fn new(transaction: String, version: u32, started: u64, branches: String) -> Self {
        StoredDecision {
            transaction,
            version,
            started,
            branches,
        }
    }

    pub(crate) fn read(&self, coordinator: &str) -> Option<Decision> {
        let branch = |text: &str| {
            let (resource, receipt) = match text.split_once('=') {
                Some((resource, receipt)) => (resource, Some(receipt.parse().ok()?)),
                None => (text, None),
            };
            let resource = is_name(resource).then(|| resource.to_owned())?;
            Some(Branch { resource, receipt })
        };
        let branches = (self.version == VERSION).then(|| self.branches.split(','))?;
        Some(Decision {
            transaction: self.transaction.parse().ok()?,
            coordinator: coordinator.to_owned(),
            started: self.started,
            branches: branches.map(branch).collect::<Option<_>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(version: u32, branches: &str) -> Option<Decision> {
        let transaction = "0123456789abcdefghijklmnop".to_owned();
        StoredDecision::new(transaction, version, 1_797_729_536, branches.to_owned()).read("shop")
    }

    #[test]
    fn version_1_reads_and_writes_as_it_was_released() {
        let decision = stored(1, "billing=7311,stock").unwrap();
        let branches =
            Vec::from_iter((decision.branches.iter()).map(|it| (&*it.resource, it.receipt)));
        assert_eq!(branches, [("billing", Some(7311)), ("stock", None)]);
        assert_eq!(decision.version(), 1);
        assert_eq!(decision.branches(), "billing=7311,stock");
    }

    #[test]
    fn other_versions_and_damaged_rows_are_not_read() {
        for (version, branches) in [(2, "billing"), (1, ""), (1, "billing=x"), (1, "a,,b")] {
            assert_eq!(stored(version, branches), None);
        }
    }
}
