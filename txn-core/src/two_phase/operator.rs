//! Recovery one step at a time, for tools such as the program `txn`.

use std::sync::Arc;

use super::recovery::{self, Aim, Pass};
use super::{Recoverable, Report, Task};
use crate::roster::registry::Registry;
use crate::support::{Error, ErrorKind, TransactionId};

/// A coordinator's resources, with nothing running. Made by
/// [`CoordinatorBuilder::operator`](super::CoordinatorBuilder::operator).
#[derive(Clone, Debug)]
pub struct Operator {
    registry: Arc<Registry>,
    absent: Vec<String>,
}

impl Operator {
    pub(super) fn new(registry: Arc<Registry>, absent: &[&str]) -> Operator {
        let absent = absent.iter().map(|&it| it.to_owned()).collect();
        Operator { registry, absent }
    }

    /// Lists what is unresolved, with no write, if each resource has its decision table. A read cannot
    /// prove a rollback, so a transaction with no decision is [`Undecided`](super::Standing::Undecided).
    pub fn look(&self) -> Task<Report> {
        self.pass(Aim::Read, |pass| Ok(pass.run()))
    }

    /// Runs one recovery pass.
    pub fn recover(&self) -> Task<Report> {
        self.pass(Aim::Finish, |pass| Ok(pass.run()))
    }

    /// Commits or rolls back the branches of a transaction whose holder is lost. It fails if a holder
    /// has decided otherwise, or is up and may yet decide.
    pub fn resolve(&self, transaction: TransactionId, commit: bool) -> Task<Report> {
        self.pass(Aim::Finish, move |pass| pass.force(transaction, commit))
    }

    /// Like [`Coordinator::forget`](crate::Coordinator::forget).
    pub fn forget(&self, transaction: TransactionId) -> Task<()> {
        let Operator { registry, absent } = self.clone();
        Task::spawn(move || recovery::forget(&registry, transaction, &absent))
    }

    fn pass(
        &self,
        aim: Aim,
        work: impl FnOnce(Pass<'_>) -> Result<Report, Error> + Send + 'static,
    ) -> Task<Report> {
        let Operator { registry, absent } = self.clone();
        Task::spawn(move || work(Pass::new(&registry, aim, &absent)))
    }
}

/// The ids of the branches that are prepared on a resource, whoever made them.
pub fn prepared_branches(handle: &(impl Recoverable + ?Sized)) -> Task<Vec<String>> {
    let store = handle.registration().branches;
    Task::spawn(move || {
        let listed = store.map_or(Ok(Vec::new()), |it| it.prepared());
        listed.map_err(|cause| {
            Error::with_cause(ErrorKind::Resource, "could not list the branches", cause)
        })
    })
}
