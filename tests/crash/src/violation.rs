//! The ways in which a bank can be wrong.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("transfer {0} gave `Ok`, but is nowhere")]
    Lost(i64),
    #[error("transfer {0} gave an error other than `InDoubt`, but was committed")]
    FalselyRefused(i64),
    #[error("transfer {id} is split: only {found:?} have it")]
    Split { id: i64, found: Vec<String> },
    #[error("transfer {0} never gave an answer")]
    Unanswered(i64),
    #[error("transfer {0} has a key, and gave `InDoubt` without waiting for its database")]
    DoubtedEarly(i64),
    #[error("account {account} on {site} does not match its entries")]
    Unbalanced { site: String, account: i64 },
    #[error("the balances add up to {0}")]
    MoneyChanged(i64),
    #[error("{branch} is left prepared on {site}")]
    Prepared { site: String, branch: String },
    #[error("a lock is left on {site}: {error}")]
    Locked { site: String, error: String },
    #[error("the decision of {transaction} is left on {site}")]
    Decision { site: String, transaction: String },
    #[error("recovery never ends; it last said `{0}`")]
    Unrecovered(String),
}

impl Violation {
    /// The transfer that it is about, if it is about one.
    pub fn transfer(&self) -> Option<i64> {
        use Violation::*;
        match *self {
            Lost(id)
            | FalselyRefused(id)
            | Split { id, .. }
            | Unanswered(id)
            | DoubtedEarly(id) => Some(id),
            _ => None,
        }
    }
}
