//! A durable resource in memory that takes either side of a two-phase commit, and can fail in it.

use std::sync::{Arc, Mutex, MutexGuard};

use txn_core::participant::{CommitError, Durable, Resource, Vote};
use txn_core::two_phase::{
    BranchId, BranchStore, Decision, DecisionStore, Recoverable, Registration, Resolution,
    StoredDecision,
};
use txn_core::{Error, Transaction, TransactionId};

use crate::outcome::Result;

#[derive(Clone)]
pub(crate) struct Vault {
    resource: Resource,
    is_holder: bool,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub(crate) struct State {
    pub fault: Option<Fault>,
    pub commits: u32,
    pub prepared: Vec<String>,
    decisions: Vec<TransactionId>,
}

/// Under any of these it finishes no branch and answers no question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It prepares as usual.
    AfterPrepare,
    /// A prepare, or a holder's commit, never arrives.
    RequestLost,
    /// It arrives, and its answer does not.
    AnswerLost,
}

impl Vault {
    /// One that prepares, and so leaves the decision to the database.
    pub fn branch() -> Vault {
        Vault {
            resource: Resource::new("the vault"),
            is_holder: false,
            state: Arc::default(),
        }
    }

    /// One that cannot prepare, and so makes the database do it.
    pub fn holder() -> Vault {
        Vault {
            is_holder: true,
            ..Vault::branch()
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn write(&self) -> Result {
        Ok(self.enlist()?)
    }

    fn reach(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.state();
        match state.fault {
            None => Ok(state),
            Some(_) => Err("the vault is unreachable".into()),
        }
    }

    fn request(&self, apply: impl FnOnce(&mut State)) -> Result {
        let mut state = self.state();
        if state.fault != Some(Fault::RequestLost) {
            apply(&mut state);
        }
        match state.fault {
            None | Some(Fault::AfterPrepare) => Ok(()),
            Some(_) => Err("the vault did not answer".into()),
        }
    }

    fn resolve(&self, branch: &BranchId, commits: bool) -> Result<Resolution> {
        let mut state = self.reach()?;
        let Some(at) = state.prepared.iter().position(|it| it == branch.as_str()) else {
            return Ok(Resolution::NotFound);
        };
        state.prepared.remove(at);
        state.commits += u32::from(commits);
        Ok(Resolution::Done)
    }
}

/// One transaction's part.
struct Part {
    vault: Vault,
    decision: Mutex<Option<TransactionId>>,
}

impl Durable for Part {
    fn commit_single_phase(&self) -> std::result::Result<(), CommitError> {
        let commit = |state: &mut State| {
            state.commits += 1;
            state.decisions.extend(*self.decision.lock().unwrap());
        };
        self.vault.request(commit).map_err(CommitError::InDoubt)
    }

    fn rollback(&self) -> Result {
        *self.decision.lock().unwrap() = None;
        Ok(())
    }

    fn record_decision(&self, decision: &Decision) -> Result {
        *self.decision.lock().unwrap() = Some(decision.transaction());
        Ok(())
    }

    fn prepare(&self, branch: &BranchId) -> Result<Vote> {
        (self.vault).request(|state| state.prepared.push(branch.to_string()))?;
        Ok(Vote::Prepared)
    }

    fn commit_prepared(&self, branch: &BranchId) -> Result<Resolution> {
        self.vault.resolve(branch, true)
    }

    fn rollback_prepared(&self, branch: &BranchId) -> Result<Resolution> {
        self.vault.resolve(branch, false)
    }
}

impl BranchStore for Vault {
    fn prepared(&self) -> Result<Vec<String>> {
        Ok(self.reach()?.prepared.clone())
    }

    fn commit(&self, branch: &BranchId) -> Result<Resolution> {
        self.resolve(branch, true)
    }

    fn rollback(&self, branch: &BranchId) -> Result<Resolution> {
        self.resolve(branch, false)
    }
}

impl DecisionStore for Vault {
    fn check(&self) -> Result {
        self.reach().map(drop)
    }

    fn enlist(&self) -> std::result::Result<(), Error> {
        let part = Part {
            vault: self.clone(),
            decision: Mutex::default(),
        };
        Transaction::require()?.enlist_durable(&self.resource, || Ok(part), |_| ())
    }

    /// A plain read will do, because no case recovers during a commit.
    fn is_committed(&self, probe: &Decision) -> Result<Option<bool>> {
        Ok(Some(self.reach()?.decisions.contains(&probe.transaction())))
    }

    /// It offers none for clean-up.
    fn list(&self, _: &str, _: &str, _: usize) -> Result<Vec<StoredDecision>> {
        self.reach().map(|_| Vec::new())
    }

    fn delete(&self, transactions: &[TransactionId]) -> Result {
        (self.reach()?.decisions).retain(|it| !transactions.contains(it));
        Ok(())
    }
}

impl Recoverable for Vault {
    fn registration(&self) -> Registration {
        let (registration, store) = (Registration::new(&self.resource), Arc::new(self.clone()));
        match self.is_holder {
            true => registration.with_decisions(store),
            false => registration.with_branches(store),
        }
    }
}
