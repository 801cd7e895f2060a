//! One recovery pass: finish prepared branches, then delete the decisions that nothing needs.
//!
//! It is safe beside live coordinators and other passes because of two orderings. A decision is
//! inserted before any branch is prepared, so whoever has seen a branch finds the decision or waits
//! for it. And a decision is deleted only if it was read before its resources were listed and found
//! to have no such branch, so it outlasts them all.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{BranchId, Decision, Fate, Report, Resolution, Standing, StoredDecision, Unresolved};
use crate::observer::{self, Event, RecoveryStep};
use crate::participant::branch_id::{self, Listed};
use crate::participant::decision::Branch;
use crate::roster::registry::{Manager, Registry};
use crate::support::{Error, TransactionId, errors};

/// Decisions are read and deleted this many at a time.
const PAGE: usize = 500;

/// How far a pass goes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Aim {
    /// It writes nothing, so it can prove a commit but never a rollback.
    Read,
    /// It asks the holders, and finishes nothing.
    Ask,
    Finish,
}

pub(super) struct Pass<'a> {
    registry: &'a Registry,
    aim: Aim,
    report: Report,
    unresolved: BTreeMap<String, Unresolved>,
    /// Resources that have failed, and are not waited for again in this pass.
    unreachable: HashSet<&'a str>,
}

impl<'a> Pass<'a> {
    /// It does not try the resources that are named as `absent`.
    pub fn new(registry: &'a Registry, aim: Aim, absent: &'a [String]) -> Pass<'a> {
        let mut pass = Pass {
            registry,
            aim,
            report: Report::default(),
            unresolved: BTreeMap::new(),
            unreachable: absent.iter().map(String::as_str).collect(),
        };
        if aim != Aim::Read {
            pass.set_up_latecomers();
        }
        pass
    }

    pub fn run(mut self) -> Report {
        let registry = self.registry;
        for (transaction, branches) in self.prepared_branches() {
            self.finish(transaction, branches, None);
        }
        for holder in registry.managers.iter().filter(|it| it.can_hold()) {
            self.sweep(holder);
        }
        let report = self.into_report();
        observer::emit(|| Event::RecoveryPass {
            coordinator: &registry.name,
            report: &report,
        });
        report
    }

    /// Finishes one transaction as told, if no holder says otherwise and one of them is gone.
    pub fn force(mut self, transaction: TransactionId, commit: bool) -> Result<Report, Error> {
        let refusal = |why| Err(errors::cannot_resolve(&transaction, why));
        let Some(branches) = self.prepared_branches().remove(&transaction) else {
            return refusal("no branch of it is prepared where it can be reached; run recovery");
        };
        for (_, id) in &branches {
            let is_gone =
                |name| self.registry.named(name).is_none() || self.unreachable.contains(name);
            let lacks_a_holder = id.holders().any(is_gone);
            match (self.look_up(id), commit) {
                (Standing::Commit, false) => return refusal("it has committed; run recovery"),
                (Standing::Rollback, true) => {
                    return refusal("its holder has rolled back; run recovery");
                }
                (Standing::Undecided, _) if !lacks_a_holder => {
                    return refusal(
                        "its holder is up, and may yet commit it; end the session that is deciding it, and run recovery",
                    );
                }
                _ => {}
            }
        }
        let told = if commit {
            Standing::Commit
        } else {
            Standing::Rollback
        };
        self.finish(transaction, branches, Some(told));
        Ok(self.into_report())
    }

    fn into_report(self) -> Report {
        let mut report = self.report;
        report.unresolved = self.unresolved.into_values().collect();
        (report.unresolved).sort_by_key(|it| std::cmp::Reverse(it.age));
        report
    }

    fn set_up_latecomers(&mut self) {
        for manager in self.registry.managers.iter().filter(|it| !it.is_set_up()) {
            if !self.unreachable.contains(&*manager.name)
                && let Err(error) = manager.reach().and_then(|()| manager.set_up())
            {
                self.unreachable.insert(&manager.name);
                self.report.errors.push(error);
            }
        }
    }

    fn prepared_branches(&mut self) -> BTreeMap<TransactionId, Vec<(&'a Manager, BranchId)>> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for manager in self.registry.managers.iter().filter(|it| it.can_prepare()) {
            for text in self.list(manager).unwrap_or_default() {
                match BranchId::read(&text, &self.registry.name) {
                    Listed::Ours(id) if id.resource() == manager.name => {
                        let of_transaction = found.entry(id.transaction()).or_default();
                        of_transaction.push((manager, id));
                    }
                    // One database can be registered under two names.
                    Listed::Ours(id) if self.registry.named(id.resource()).is_some() => {}
                    Listed::Ours(id) => self.note_branch(&id, Standing::Unrecognized),
                    Listed::Unreadable => {
                        self.note(text, None, &manager.name, Standing::Unrecognized)
                    }
                    Listed::Foreign => {}
                }
            }
        }
        found
    }

    /// A branch that was named early may be the holder itself, which earlier releases prepared on
    /// the way to its commit. It goes first, because it keeps its decision locked. And that it may be rolled back says
    /// nothing of the others, because it can still commit if its owner is alive.
    fn finish(
        &mut self,
        transaction: TransactionId,
        mut branches: Vec<(&'a Manager, BranchId)>,
        told: Option<Standing>,
    ) {
        branches.sort_by_key(|(manager, _)| !manager.names_early());
        let mut of_all = None;
        for (manager, id) in &branches {
            let standing = told.or(of_all).unwrap_or_else(|| self.look_up(id));
            if standing == Standing::Commit || !manager.names_early() {
                of_all = Some(standing).filter(|it| *it != Standing::Unrecognized);
            }
            let resolve = |what, commit| move || manager.resolve(what, id, commit);
            let resolution = match standing {
                _ if self.aim != Aim::Finish => None,
                Standing::Commit => self.ask(manager, resolve("commit a branch of", true)),
                Standing::Rollback => self.ask(manager, resolve("roll back a branch of", false)),
                _ => None,
            };
            match (resolution, standing) {
                (Some(Resolution::Done), Standing::Commit) => {
                    self.report.committed += 1;
                    self.emit(RecoveryStep::Committed, manager, Some(transaction));
                }
                (Some(Resolution::Done), _) => {
                    self.report.rolled_back += 1;
                    self.emit(RecoveryStep::RolledBack, manager, Some(transaction));
                }
                (Some(Resolution::NotFound), _) => {}
                _ => self.note_branch(id, standing),
            }
        }
    }

    /// A branch commits if any of its possible holders has the decision, and rolls back if none has.
    fn look_up(&mut self, id: &BranchId) -> Standing {
        // It can only be the holder, cut short in a commit that prepares first. Asking would wait
        // for the lock on its own decision.
        if id.holders().eq([id.resource()]) {
            return Standing::Rollback;
        }
        let probe = Decision {
            transaction: id.transaction(),
            coordinator: self.registry.name.clone(),
            started: id.started(),
            branches: vec![Branch {
                resource: id.resource().to_owned(),
                receipt: None,
            }],
        };
        let mut standing = Standing::Rollback;
        for name in id.holders() {
            let Some(holder) = self.registry.named(name).filter(|it| it.can_hold()) else {
                standing = Standing::Unrecognized;
                continue;
            };
            let (registry, aim) = (self.registry, self.aim);
            let answer = self.ask(holder, || match aim {
                Aim::Read => Ok(find_decision(registry, holder, id.transaction())?.map(|_| true)),
                _ => holder.is_committed(&probe),
            });
            self.emit(RecoveryStep::AskedHolder, holder, Some(id.transaction()));
            match answer.flatten() {
                Some(true) => return Standing::Commit,
                Some(false) => {}
                None => standing = standing.max(Standing::Undecided),
            }
        }
        standing
    }

    fn sweep(&mut self, holder: &'a Manager) {
        let mut after = String::new();
        while let Some(page) = self.ask(holder, || read_page(self.registry, holder, &after)) {
            self.emit(RecoveryStep::ReadDecisions, holder, None);
            let mut decisions = Vec::new();
            for stored in &page {
                let id = &stored.transaction;
                match stored.read(&self.registry.name) {
                    Some(decision) => decisions.push(decision),
                    None => self.note(id.clone(), None, &holder.name, Standing::Unrecognized),
                }
            }
            let spent = self.spent(&decisions);
            let is_due = self.aim == Aim::Finish && !spent.is_empty();
            if is_due && self.ask(holder, || delete(holder, &spent)).is_some() {
                self.report.deleted += spent.len();
                self.emit(RecoveryStep::DeletedDecisions, holder, None);
            }
            match page.last() {
                // A store that gives the same page again must not keep the pass here for ever.
                Some(last) if page.len() >= PAGE && last.transaction != after => {
                    after.clone_from(&last.transaction);
                }
                _ => break,
            }
        }
    }

    /// Those of `decisions` whose branches have all committed. It lists the resources afresh: a
    /// listing from before the decisions were read may have missed a branch.
    fn spent(&mut self, decisions: &[Decision]) -> Vec<TransactionId> {
        let mut by_resource = BTreeMap::new();
        for decision in decisions {
            for branch in &decision.branches {
                let branches: &mut Vec<_> = by_resource.entry(&*branch.resource).or_default();
                branches.push((decision, branch.receipt));
            }
        }
        let mut needed = HashSet::new();
        for (name, branches) in by_resource {
            let manager = self.registry.named(name).filter(|it| it.can_prepare());
            let unfinished = manager.and_then(|manager| self.unfinished(manager, &branches));
            for (decision, _) in branches {
                let (transaction, started) = (&decision.transaction, &decision.started);
                let standing = match (&unfinished, manager) {
                    (Some(unfinished), _) => unfinished.get(transaction).copied(),
                    (None, Some(_)) => Some(Standing::Commit),
                    (None, None) => Some(Standing::Unrecognized),
                };
                if let Some(standing) = standing {
                    needed.insert(*transaction);
                    self.note(transaction.to_string(), Some(*started), name, standing);
                }
            }
        }
        let all = decisions.iter().map(Decision::transaction);
        all.filter(|it| !needed.contains(it)).collect()
    }

    /// The transactions that are still prepared on `manager`, or were rolled back there by hand.
    fn unfinished(
        &mut self,
        manager: &'a Manager,
        branches: &[(&Decision, Option<u64>)],
    ) -> Option<HashMap<TransactionId, Standing>> {
        let prepared = ours_among(self.registry, manager, &self.list(manager)?);
        let committing = |id: &BranchId| (id.transaction(), Standing::Commit);
        let mut unfinished: HashMap<_, _> = prepared.iter().map(committing).collect();
        let (transactions, receipts): (Vec<_>, Vec<_>) = (branches.iter())
            .filter(|(decision, _)| !unfinished.contains_key(&decision.transaction))
            .filter_map(|&(decision, receipt)| Some((decision.transaction, receipt?)))
            .unzip();
        if !receipts.is_empty() {
            let may_write = self.aim != Aim::Read;
            let outcomes = self.ask(manager, || manager.fates(&receipts, may_write))?;
            for (transaction, fate) in transactions.into_iter().zip(outcomes) {
                match fate {
                    Fate::RolledBack => unfinished.insert(transaction, Standing::Damaged),
                    Fate::Unfinished => unfinished.insert(transaction, Standing::Commit),
                    _ => None,
                };
            }
        }
        Some(unfinished)
    }

    fn list(&mut self, manager: &'a Manager) -> Option<Vec<String>> {
        let listed = self.ask(manager, || list(manager))?;
        self.emit(RecoveryStep::ListedBranches, manager, None);
        Some(listed)
    }

    /// A resource that fails and cannot be listed either is skipped from then on. So one that is
    /// down costs little time, while one bad branch does not hold up the others.
    fn ask<R>(
        &mut self,
        manager: &'a Manager,
        call: impl FnOnce() -> Result<R, Error>,
    ) -> Option<R> {
        if self.unreachable.contains(&*manager.name) {
            return None;
        }
        let error = match call() {
            Ok(answer) => return Some(answer),
            Err(error) => error,
        };
        let answers = match manager.can_prepare() {
            true => list(manager).is_ok(),
            false => read_page(self.registry, manager, "").is_ok(),
        };
        if !answers {
            self.unreachable.insert(&manager.name);
        }
        self.report.errors.push(error);
        None
    }

    fn note_branch(&mut self, id: &BranchId, standing: Standing) {
        let transaction = id.transaction().to_string();
        self.note(transaction, Some(id.started()), id.resource(), standing);
    }

    fn note(&mut self, id: String, started: Option<u64>, resource: &str, standing: Standing) {
        let entry = self.unresolved.entry(id.clone()).or_insert(Unresolved {
            id,
            age: started.map(branch_id::age),
            resources: Vec::new(),
            standing,
        });
        entry.standing = entry.standing.max(standing);
        if !entry.resources.iter().any(|known| known == resource) {
            entry.resources.push(resource.to_owned());
            entry.resources.sort();
        }
    }

    fn emit(&self, step: RecoveryStep, manager: &Manager, transaction: Option<TransactionId>) {
        observer::emit(|| Event::Recovery {
            coordinator: &self.registry.name,
            step,
            resource: &manager.name,
            transaction,
        });
    }
}

/// Deletes one decision however its branches ended, under the same ordering as a pass.
pub(super) fn forget(
    registry: &Registry,
    transaction: TransactionId,
    absent: &[String],
) -> Result<(), Error> {
    let refusal = |why| errors::cannot_forget(&transaction, why);
    for holder in
        (registry.managers.iter()).filter(|it| it.can_hold() && !absent.contains(&it.name))
    {
        let stored = find_decision(registry, holder, transaction)?;
        let Some(decision) = stored.and_then(|it| it.read(&registry.name)) else {
            continue;
        };
        for branch in &decision.branches {
            let manager =
                (registry.named(&branch.resource)).filter(|it| !absent.contains(&it.name));
            let manager = manager
                .ok_or_else(|| refusal("it names a resource that is down or not registered"))?;
            let is_listed =
                (branches_on(registry, manager)?.iter()).any(|it| it.transaction() == transaction);
            let fates = branch
                .receipt
                .map(|it| manager.fates(&[it], true))
                .transpose()?;
            if is_listed || fates.is_some_and(|it| it.contains(&Fate::Unfinished)) {
                return Err(refusal("a branch is still prepared; run `recover` first"));
            }
        }
        return delete(holder, &[transaction]);
    }
    Err(refusal("no registered database holds its decision"))
}

/// A plain read, which does not wait for a decision that is being committed.
pub(super) fn find_decision(
    registry: &Registry,
    holder: &Manager,
    transaction: TransactionId,
) -> Result<Option<StoredDecision>, Error> {
    // Without its last digit, the id sorts just before itself and at most 31 neighbours.
    let text = transaction.to_string();
    let page = read_page(registry, holder, &text[..text.len() - 1])?;
    Ok(page.into_iter().find(|it| it.transaction == text))
}

pub(super) fn branches_on(registry: &Registry, manager: &Manager) -> Result<Vec<BranchId>, Error> {
    Ok(ours_among(registry, manager, &list(manager)?))
}

fn ours_among(registry: &Registry, manager: &Manager, listed: &[String]) -> Vec<BranchId> {
    let ours = |text: &String| match BranchId::read(text, &registry.name) {
        Listed::Ours(id) if id.resource() == manager.name => Some(id),
        _ => None,
    };
    listed.iter().filter_map(ours).collect()
}

fn list(manager: &Manager) -> Result<Vec<String>, Error> {
    manager.with_branches("list the branches of", |store| store.prepared())
}

fn read_page(of: &Registry, holder: &Manager, after: &str) -> Result<Vec<StoredDecision>, Error> {
    holder.with_decisions("read the decisions in", |it| it.list(&of.name, after, PAGE))
}

fn delete(holder: &Manager, transactions: &[TransactionId]) -> Result<(), Error> {
    holder.with_decisions("delete decisions in", |store| store.delete(transactions))
}
