//! A resource with no state of its own: it passes every call down a [`Line`].

use std::sync::{Arc, Mutex, OnceLock};

use txn_core::participant::{
    AsyncDurable, BoxFuture, Changes, CommitError, Durable, Resource, Vote,
};
use txn_core::two_phase::{
    BranchId, BranchStore, Decision, DecisionStore, Fate, Recoverable, Registration, Resolution,
    StoredDecision,
};
use txn_core::{BoxError, Error, Transaction, TransactionId};

use crate::call::{Answer, Op};
use crate::scenario::{Kind, NAMES};

/// What the transaction gave its resources to store. The world says whether they have it now.
#[derive(Clone, Default)]
pub struct Texts {
    pub branches: [Option<BranchId>; 3],
    pub decision: Option<Decision>,
}

/// One process's way to the databases.
#[derive(Default)]
pub struct Line {
    /// Unset while the coordinator starts, which then finds nothing.
    pub(crate) answer: OnceLock<Box<dyn Fn(Op) -> Answer + Send + Sync>>,
    pub(crate) texts: Mutex<Texts>,
}

#[derive(Clone)]
pub struct Mock {
    pub(crate) at: usize,
    pub(crate) kind: Kind,
    pub(crate) resource: Resource,
    pub(crate) line: Arc<Line>,
}

impl Mock {
    pub fn join(&self, transaction: &Transaction) -> Result<(), Error> {
        transaction.enlist_durable(&self.resource, || Ok(self.clone()), |_| ())?;
        self.name_early(transaction);
        Ok(())
    }

    pub fn join_async(&self, transaction: &Transaction) -> Result<(), Error> {
        transaction.enlist_durable_async(&self.resource, || Ok(self.clone()), |_| ())?;
        self.name_early(transaction);
        Ok(())
    }

    fn name_early(&self, transaction: &Transaction) {
        self.line.texts.lock().unwrap().branches[self.at] =
            transaction.early_branch_id(&self.resource);
    }

    fn texts(&self) -> Texts {
        self.line.texts.lock().unwrap().clone()
    }

    fn stored_id(&self) -> Option<String> {
        let branches = self.texts().branches;
        let (Kind::EarlierXa(holders) | Kind::LoggedXa(holders)) = self.kind else {
            return branches[self.at].as_ref().map(BranchId::to_string);
        };
        let any = branches.iter().flatten().next()?;
        Some(format!("{}.{}.{holders}", any.xa_parts().0, NAMES[self.at]))
    }

    fn ask(&self, op: fn(usize) -> Op) -> Answer {
        self.line
            .answer
            .get()
            .map_or(Answer::No, |answer| answer(op(self.at)))
    }

    fn call(&self, op: fn(usize) -> Op) -> Result<Option<bool>, BoxError> {
        Mock::read(self.ask(op))
    }

    /// `None` stands for `Wait`.
    fn read(answer: Answer) -> Result<Option<bool>, BoxError> {
        match answer {
            Answer::Yes => Ok(Some(true)),
            Answer::No => Ok(Some(false)),
            Answer::Wait => Ok(None),
            Answer::Fail | Answer::Nothing => Err("the mock failed".into()),
            // Unlike `panic!`, it prints no backtrace.
            Answer::Panic => std::panic::resume_unwind(Box::new("the mock panicked")),
        }
    }

    fn finish(&self, op: fn(usize) -> Op, branch: &BranchId) -> Result<Resolution, BoxError> {
        if self.texts().branches[self.at].as_ref() != Some(branch)
            && self.stored_id().as_deref() != Some(branch.as_str())
        {
            return Ok(Resolution::NotFound);
        }
        Ok(match self.call(op)? {
            Some(true) => Resolution::Done,
            Some(false) => Resolution::NotFound,
            None => Resolution::Busy,
        })
    }
}

impl Recoverable for Mock {
    fn registration(&self) -> Registration {
        let (bare, store) = (Registration::new(&self.resource), Arc::new(self.clone()));
        match self.kind {
            Kind::Sqlite => bare.with_decisions(store),
            Kind::Files => bare.with_branches(store),
            Kind::Postgres => bare.with_decisions(store.clone()).with_branches(store),
            Kind::Xa | Kind::EarlierXa(_) | Kind::LoggedXa(_) => bare
                .with_decisions(store.clone())
                .with_branches(store)
                .naming_branches_early(),
        }
    }
}

impl Durable for Mock {
    fn commit_single_phase(&self) -> Result<(), CommitError> {
        if matches!(self.kind, Kind::LoggedXa(_)) {
            self.call(Op::Prepare).map_err(CommitError::InDoubt)?;
        }
        match self.call(Op::Commit).map_err(CommitError::InDoubt)? {
            Some(true) => Ok(()),
            _ => Err(CommitError::RolledBack("the mock refused".into())),
        }
    }

    fn rollback(&self) -> Result<(), BoxError> {
        self.call(Op::Rollback).map(drop)
    }

    fn changes(&self) -> Result<Changes, BoxError> {
        Ok(match (self.call(Op::Changes)?, self.kind) {
            (Some(false), _) => Changes::None,
            (_, Kind::Postgres) => Changes::Receipted(7),
            _ => Changes::Some,
        })
    }

    fn record_decision(&self, decision: &Decision) -> Result<(), BoxError> {
        self.line.texts.lock().unwrap().decision = Some(decision.clone());
        self.call(Op::Record).map(drop)
    }

    fn prepare(&self, branch: &BranchId) -> Result<Vote, BoxError> {
        // An early name stays, so a different one here would never be found again.
        self.line.texts.lock().unwrap().branches[self.at].get_or_insert_with(|| branch.clone());
        Ok(match self.call(Op::Prepare)? {
            Some(false) => Vote::ReadOnly,
            _ => Vote::Prepared,
        })
    }

    fn commit_prepared(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.finish(Op::CommitPrepared, branch)
    }

    fn rollback_prepared(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.finish(Op::RollbackPrepared, branch)
    }

    fn in_doubt(&self) {
        drop(self.call(Op::LetGo));
    }
}

/// Is pending once, as real I/O would be.
fn later<'a, T>(call: impl Fn() -> T + Send + 'a) -> BoxFuture<'a, T> {
    let mut has_waited = false;
    Box::pin(std::future::poll_fn(move |cx| {
        if std::mem::replace(&mut has_waited, true) {
            return std::task::Poll::Ready(call());
        }
        cx.waker().wake_by_ref();
        std::task::Poll::Pending
    }))
}

impl AsyncDurable for Mock {
    fn commit_single_phase(&self) -> BoxFuture<'_, Result<(), CommitError>> {
        later(|| Durable::commit_single_phase(self))
    }

    fn rollback(&self) -> BoxFuture<'_, Result<(), BoxError>> {
        later(|| Durable::rollback(self))
    }

    fn changes(&self) -> BoxFuture<'_, Result<Changes, BoxError>> {
        later(|| Durable::changes(self))
    }

    fn record_decision<'a>(
        &'a self,
        decision: &'a Decision,
    ) -> BoxFuture<'a, Result<(), BoxError>> {
        later(|| Durable::record_decision(self, decision))
    }

    fn prepare<'a>(&'a self, branch: &'a BranchId) -> BoxFuture<'a, Result<Vote, BoxError>> {
        later(|| Durable::prepare(self, branch))
    }

    fn commit_prepared<'a>(
        &'a self,
        branch: &'a BranchId,
    ) -> BoxFuture<'a, Result<Resolution, BoxError>> {
        later(|| Durable::commit_prepared(self, branch))
    }

    fn rollback_prepared<'a>(
        &'a self,
        branch: &'a BranchId,
    ) -> BoxFuture<'a, Result<Resolution, BoxError>> {
        later(|| Durable::rollback_prepared(self, branch))
    }

    fn in_doubt(&self) -> BoxFuture<'_, ()> {
        later(|| Durable::in_doubt(self))
    }
}

impl BranchStore for Mock {
    fn prepared(&self) -> Result<Vec<String>, BoxError> {
        let is_listed = self.call(Op::List)? == Some(true);
        Ok(Vec::from_iter(self.stored_id().filter(|_| is_listed)))
    }

    fn commit(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.finish(Op::StoreCommit, branch)
    }

    fn rollback(&self, branch: &BranchId) -> Result<Resolution, BoxError> {
        self.finish(Op::StoreRollback, branch)
    }

    fn fates(&self, receipts: &[u64]) -> Result<Vec<Fate>, BoxError> {
        let answer = self.ask(Op::Fate);
        if answer == Answer::Nothing {
            return Ok(Vec::new());
        }
        let fate = match Mock::read(answer)? {
            Some(true) => Fate::Committed,
            Some(false) => Fate::RolledBack,
            None => Fate::Unfinished,
        };
        Ok(vec![fate; receipts.len()])
    }
}

impl DecisionStore for Mock {
    fn check(&self) -> Result<(), BoxError> {
        Ok(())
    }

    fn enlist(&self) -> Result<(), Error> {
        self.join(&Transaction::require()?)
    }

    fn is_committed(&self, probe: &Decision) -> Result<Option<bool>, BoxError> {
        match self.texts().decision {
            Some(stored) if stored.transaction() != probe.transaction() => Ok(Some(false)),
            _ => self.call(Op::Probe),
        }
    }

    fn list(
        &self,
        coordinator: &str,
        after: &str,
        _limit: usize,
    ) -> Result<Vec<StoredDecision>, BoxError> {
        let is_listed = self.call(Op::Read)? == Some(true);
        let row = |it: Decision| {
            let id = it.transaction().to_string();
            (is_listed && it.coordinator() == coordinator && *id > *after)
                .then(|| StoredDecision::new(id, it.version(), it.started(), it.branches()))
        };
        Ok(self.texts().decision.and_then(row).into_iter().collect())
    }

    fn delete(&self, transactions: &[TransactionId]) -> Result<(), BoxError> {
        match self.texts().decision {
            Some(it) if transactions.contains(&it.transaction()) => self.call(Op::Delete).map(drop),
            _ => Ok(()),
        }
    }
}
