//! Code that waits for the end of a transaction.

use super::level::LevelId;
use crate::support::{BoxError, BoxFuture, Site, contain, contain_async};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum When {
    BeforeCommit,
    AfterCommit,
    AfterRollback,
}

pub(crate) struct Hook {
    pub when: When,
    pub level: LevelId,
    /// The scope that registered it, if that was in a transaction.
    pub site: Option<Site>,
    pub action: Action,
}

pub(crate) enum Action {
    Sync(Box<dyn FnOnce() -> Result<(), BoxError> + Send>),
    Async(BoxFuture<'static, Result<(), BoxError>>),
}

impl Hook {
    pub fn is_async(&self) -> bool {
        matches!(self.action, Action::Async(_))
    }

    pub async fn run(self) -> Result<(), BoxError> {
        match self.action {
            Action::Sync(call) => contain(call)?,
            Action::Async(future) => contain_async(|| future).await?,
        }
    }
}
