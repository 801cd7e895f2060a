//! The commit of a promoted transaction. The steps are listed in [`two_phase`](crate::two_phase).

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::outcome::{outcome_of, pass_point_of_no_return, refusal};
use crate::observer::{self, CommitStep, Event};
use crate::participant::branch_id::{BranchId, Resolution};
use crate::participant::decision::{Branch, Decision};
use crate::participant::member::Member;
use crate::participant::{Changes, CommitError, Vote};
use crate::roster::plan::Plan;
use crate::roster::registry::Manager;
use crate::roster::store::Fate;
use crate::roster::task::Task;
use crate::state::{ROOT, Shared};
use crate::support::{BoxError, Error, ErrorKind, errors, report_failure, sleep};

/// The pauses before each try at something that may need a moment, such as a restarting holder.
const PAUSES: [Duration; 4] = [
    Duration::ZERO,
    Duration::from_millis(20),
    Duration::from_millis(200),
    Duration::from_millis(800),
];

/// A durable member and how far it has come.
struct Part {
    manager: usize,
    member: Member,
    changes: Changes,
    progress: Progress,
}

enum Progress {
    Open,
    Prepared(BranchId),
    Finished,
}

struct Commit<'a> {
    shared: &'a Shared,
    plan: &'a Plan,
    parts: Vec<Part>,
}

/// Enlists a resource that can hold the decision, for a transaction that has used none.
pub(super) fn enlist_holder(shared: &Shared, plan: &Plan) -> Result<(), Error> {
    let managers = plan.managers_of(&shared.state().durable);
    shared.state().is_trying_holders = true;
    let mut failure = errors::no_holder();
    for spare in (plan.spare_holders()).filter(|&it| plan.can_decide(it, &managers)) {
        // An async database refuses a sync root, and then the next may do.
        match (plan.manager(spare)).with_decisions("enlist", |it| Ok(it.enlist()?)) {
            Ok(()) if shared.state().lacking_holder().is_none() => {
                shared.state().is_trying_holders = false;
                return Ok(());
            }
            Ok(()) => {}
            Err(error) => failure = error,
        }
    }
    Err(refusal("its decision has no holder", failure.into()))
}

/// Runs `calls` to their ends, side by side as far as they wait.
async fn side_by_side<F: Future>(calls: Vec<F>) -> Vec<F::Output> {
    let mut calls = Vec::from_iter(calls.into_iter().map(|it| (Box::pin(it), None)));
    poll_fn(|cx| {
        for (call, answer) in calls.iter_mut().filter(|it| it.1.is_none()) {
            let _pending = call.as_mut().poll(cx).map(|it| *answer = Some(it));
        }
        match calls.iter().all(|it| it.1.is_some()) {
            true => Poll::Ready(calls.drain(..).filter_map(|it| it.1).collect()),
            false => Poll::Pending,
        }
    })
    .await
}

/// Brings every durable member to its end. The error is why they did not all commit.
pub(super) async fn commit(shared: &Shared, plan: &Plan) -> Result<(), Error> {
    let parts = {
        let state = shared.state();
        let part = |(manager, member)| Part {
            manager,
            member,
            changes: Changes::Some,
            progress: Progress::Open,
        };
        let managers = plan.managers_of(&state.durable).into_iter();
        managers.zip(state.durable_members()).map(part).collect()
    };
    let mut commit = Commit {
        shared,
        plan,
        parts,
    };
    let result = match commit.prepare().await {
        Ok((holder, decision)) => commit.decide(holder, decision).await,
        Err(refusal) => Err(refusal),
    };
    if matches!(&result, Err(error) if error.kind() == ErrorKind::InDoubt) {
        commit.leave_in_doubt().await;
        return result;
    }
    commit.finish(result.is_ok()).await.map_or(result, Err)
}

impl Commit<'_> {
    /// Gives the part whose commit decides, and its decision if any other part depends on one.
    async fn prepare(&mut self) -> Result<(usize, Option<Decision>), Error> {
        let holder = self.choose_holder().await?;
        let follows =
            |&index: &usize| index != holder && self.parts[index].changes != Changes::None;
        let followers: Vec<_> = (0..self.parts.len()).filter(follows).collect();
        if followers.is_empty() {
            return Ok((holder, None));
        }
        let branch = |&index: &usize| Branch {
            resource: self.name(index).to_owned(),
            receipt: self.parts[index].changes.receipt(),
        };
        let decision = Decision {
            transaction: self.plan.transaction,
            coordinator: self.plan.registry.name.clone(),
            started: self.plan.started,
            branches: followers.iter().map(branch).collect(),
        };
        let recorded = self.parts[holder].member.record_decision(&decision).await;
        recorded.map_err(|cause| self.refused(holder, "record the decision", cause))?;
        self.emit(CommitStep::DecisionRecorded, holder);

        let id_for =
            |&it: &usize| (self.plan).id_for(self.parts[it].manager, self.parts[holder].manager);
        let ids = Vec::from_iter(followers.iter().map(id_for));
        let prepare = |(&index, id): (&usize, _)| self.parts[index].member.prepare_branch(id);
        let votes = side_by_side(Vec::from_iter(followers.iter().zip(&ids).map(prepare))).await;
        let mut result = Ok((holder, Some(decision)));
        for ((index, id), vote) in followers.into_iter().zip(ids).zip(votes) {
            self.parts[index].progress = match vote {
                Ok(Vote::ReadOnly) => Progress::Finished,
                Ok(_) => Progress::Prepared(id),
                Err(cause) => {
                    // The branch may be prepared all the same, if only the answer was lost.
                    self.plan.registry.schedule.hurry();
                    result = result.and(Err(self.refused(index, "prepare", cause)));
                    continue;
                }
            };
            self.emit(CommitStep::Prepared, index);
        }
        result
    }

    /// Prefers a part that has changes anyway. A lone one decides by itself, holder or not,
    /// unless it was named early: MariaDB does not sync an XA commit that skips the prepare.
    async fn choose_holder(&mut self) -> Result<usize, Error> {
        let questions = Vec::from_iter(self.parts.iter().map(|it| it.member.changes()));
        for (index, changes) in side_by_side(questions).await.into_iter().enumerate() {
            self.parts[index].changes =
                changes.map_err(|cause| self.refused(index, "finish its work", cause))?;
        }
        let all = 0..self.parts.len();
        let (writers, readers): (Vec<_>, Vec<_>) =
            all.partition(|&it| self.parts[it].changes != Changes::None);
        let manager = |&index: &usize| self.parts[index].manager;
        let managers: Vec<_> = writers.iter().map(manager).collect();
        if writers.len() < 2 && !managers.iter().any(|&it| self.plan.is_named_early(it)) {
            return Ok(writers.first().copied().unwrap_or(0));
        }
        let mut candidates = writers.into_iter().chain(readers);
        let holder = candidates.find(|index| self.plan.can_decide(manager(index), &managers));
        holder.ok_or_else(|| refusal("its decision has no holder", errors::no_holder().into()))
    }

    async fn decide(&mut self, holder: usize, decision: Option<Decision>) -> Result<(), Error> {
        pass_point_of_no_return(self.shared)?;
        self.parts[holder].progress = Progress::Finished;
        let member = &self.parts[holder].member;
        let mut answer = member.commit_single_phase().await.unwrap_or(Ok(()));
        if let (Some(decision), Err(failure)) = (decision, &answer) {
            // Even a refusal is checked, since a wrong one would split the transaction. It stands
            // unless the holder says otherwise.
            let is_refusal = matches!(failure, CommitError::RolledBack(_));
            let pauses = if is_refusal { &PAUSES[..1] } else { &PAUSES };
            answer = match (self.ask_holder(holder, decision, pauses).await, answer) {
                (Some(true), _) => Ok(()),
                (Some(false), Err(CommitError::InDoubt(cause))) if self.confirm_abort().await => {
                    Err(CommitError::RolledBack(cause))
                }
                (_, answer) => answer,
            };
        }
        outcome_of(answer).inspect(|()| self.emit(CommitStep::Decided, holder))
    }

    async fn ask_holder(&self, holder: usize, it: Decision, pauses: &[Duration]) -> Option<bool> {
        for &pause in pauses {
            sleep(pause).await;
            let probe = it.clone();
            if let Ok(Some(answer)) = self.ask(holder, move |it| it.is_committed(&probe)).await {
                return Some(answer);
            }
        }
        None
    }

    /// A missing decision may also be one that recovery has carried out and deleted. It is an
    /// abort only if some branch was still there to roll back, or is known to have rolled back.
    async fn confirm_abort(&mut self) -> bool {
        for index in 0..self.parts.len() {
            let Progress::Prepared(id) = &self.parts[index].progress else {
                continue;
            };
            let id = id.clone();
            self.parts[index].progress = Progress::Finished;
            let answer = self.parts[index].member.resolve(&id, false).await;
            if self.follow_up(index, &id, false, answer).await == Some(false) {
                return true;
            }
        }
        false
    }

    /// Carries the outcome to the other parts. Gives the error for a branch that went the other way.
    async fn finish(&self, committed: bool) -> Option<Error> {
        let finish = async |index: usize| {
            let member = &self.parts[index].member;
            match &self.parts[index].progress {
                Progress::Prepared(id) => {
                    return Some((index, id, member.resolve(id, committed).await));
                }
                // It only read. Ending it this late keeps its locks until the outcome is known.
                Progress::Open if committed => {
                    let ended = member.commit_single_phase().await.unwrap_or(Ok(()));
                    report_failure(ended, "could not end a resource that was only read");
                }
                Progress::Open => report_failure(member.rollback().await, "a rollback failed"),
                Progress::Finished => {}
            }
            None
        };
        let answers = side_by_side(Vec::from_iter((0..self.parts.len()).map(finish)));
        let mut damage = None;
        for (index, id, answer) in answers.await.into_iter().flatten() {
            if self.follow_up(index, id, committed, answer).await == Some(!committed) {
                damage = Some(self.damaged(index, committed));
            }
        }
        damage
    }

    /// Goes on from the first answer to committing or rolling back a prepared branch. Gives whether it
    /// committed, if that is known; if not, it is left to recovery.
    async fn follow_up(
        &self,
        index: usize,
        id: &BranchId,
        commit: bool,
        mut resolution: Result<Resolution, BoxError>,
    ) -> Option<bool> {
        let left = || format!("branch {id} is left for recovery to finish");
        for pause in &PAUSES[1..] {
            // The caller should see its own writes. So wait for a pass that is finishing the
            // branch, and try another connection once if ours has failed.
            if !(resolution.as_ref()).map_or(*pause == PAUSES[1], |it| *it == Resolution::Busy) {
                break;
            }
            sleep(*pause).await;
            let (id, what) = (id.clone(), "finish a branch of");
            let again = self.ask(index, move |it| it.resolve(what, &id, commit));
            resolution = again.await.map_err(Into::into);
        }
        match resolution {
            Ok(Resolution::Done) => {
                match commit {
                    true => self.emit(CommitStep::Committed, index),
                    false => self.emit(CommitStep::RolledBack, index),
                }
                return Some(commit);
            }
            Ok(Resolution::NotFound) => {
                let receipt = self.parts[index].changes.receipt()?;
                let outcomes = self.ask(index, move |it| it.fates(&[receipt], true)).await;
                match outcomes.ok()?.first()? {
                    Fate::Committed => return Some(true),
                    Fate::RolledBack => return Some(false),
                    _ => {}
                }
            }
            other => report_failure(other, &left()),
        }
        self.plan.registry.schedule.hurry();
        None
    }

    async fn leave_in_doubt(&self) {
        for part in &self.parts {
            match part.progress {
                Progress::Prepared(_) => {
                    report_failure(part.member.in_doubt().await, "could not let go of a branch")
                }
                Progress::Open => report_failure(part.member.rollback().await, "a rollback failed"),
                Progress::Finished => {}
            }
        }
        self.plan.registry.schedule.hurry();
    }

    /// Calls a part's stores, which may block, on a thread of their own.
    fn ask<R: Send + 'static>(
        &self,
        index: usize,
        call: impl FnOnce(&Manager) -> Result<R, Error> + Send + 'static,
    ) -> Task<R> {
        let (registry, manager) = (Arc::clone(&self.plan.registry), self.parts[index].manager);
        Task::spawn(move || call(&registry.managers[manager]))
    }

    fn name(&self, index: usize) -> &str {
        &self.plan.manager(self.parts[index].manager).name
    }

    /// A timeout makes a participant fail, and is then the better reason.
    fn refused(&self, index: usize, what: &str, cause: BoxError) -> Error {
        let name = self.name(index);
        let doom = self.shared.state().levels.doom_of(ROOT);
        doom.unwrap_or_else(|| refusal(&format!("`{name}` could not {what}"), cause))
    }

    fn damaged(&self, index: usize, committed: bool) -> Error {
        let (outcome, other) = match committed {
            true => ("committed", "rolled back"),
            false => ("rolled back", "committed"),
        };
        let damage = errors::damaged(&self.plan.transaction, outcome, other, self.name(index));
        self.shared.state().breach.get_or_insert(damage).clone()
    }

    fn emit(&self, step: CommitStep, index: usize) {
        observer::emit(|| Event::TwoPhase {
            transaction: self.plan.transaction,
            step,
            resource: self.name(index),
        });
    }
}
