//! The commit of a promoted transaction. The steps are listed in the parent module.

use std::sync::Arc;
use std::time::Duration;

use super::decision::Branch;
use super::promotion::Plan;
use super::{BranchId, Decision, Fate, Resolution, Task};
use crate::commit::{outcome_of, pass_point_of_no_return, refusal};
use crate::member::{Member, report_failure};
use crate::observer::{self, CommitStep, Event};
use crate::participant::{Changes, CommitError, Vote};
use crate::report::report;
use crate::state::{ROOT, Shared};
use crate::timer::sleep;
use crate::{BoxError, Error, ErrorKind, Transaction};

/// The pauses before each try at something that may need a moment, such as a restarting holder.
const PAUSES: [Duration; 4] = [
    Duration::ZERO,
    Duration::from_millis(20),
    Duration::from_millis(200),
    Duration::from_millis(800),
];

/// A durable member and how far it has come.
struct Part {
    seat: usize,
    member: Member,
    changes: Changes,
    stage: Stage,
}

enum Stage {
    Open,
    Prepared(BranchId),
    Finished,
}

struct Commit<'a> {
    shared: &'a Shared,
    plan: Plan,
    parts: Vec<Part>,
}

/// Enlists a registered database in a transaction that has used none that can hold its decision.
pub(crate) fn enlist_holder(shared: &Arc<Shared>) -> Result<(), Error> {
    let (plan, parts) = parts_of(shared).ok_or_else(no_holder)?;
    let seats: Vec<_> = parts.iter().map(|part| part.seat).collect();
    let transaction = Transaction::at_root(shared);
    shared.state().is_trying_holders = true;
    let mut failure = no_holder();
    for spare in plan
        .spare_holders()
        .filter(|&spare| plan.can_decide(spare, &seats))
    {
        // An async database refuses a sync root, and then the next may do.
        match plan
            .seat(spare)
            .with_decisions("enlist", |store| Ok(store.enlist(&transaction)?))
        {
            Ok(()) if !shared.state().lacks_holder() => {
                shared.state().is_trying_holders = false;
                return Ok(());
            }
            Ok(()) => {}
            Err(error) => failure = error,
        }
    }
    Err(refusal("its decision has no holder", failure.into()))
}

fn parts_of(shared: &Shared) -> Option<(Plan, Vec<Part>)> {
    let state = shared.state();
    let plan = Plan::clone(state.plan.as_deref()?);
    let part = |(seat, (_, member))| Part {
        seat,
        member,
        changes: Changes::Some,
        stage: Stage::Open,
    };
    let parts = state
        .enlisted_seats()
        .into_iter()
        .zip(state.durable_members())
        .map(part)
        .collect();
    Some((plan, parts))
}

/// Brings every durable member to its end. The error is why they did not all commit.
pub(crate) async fn commit(shared: &Shared) -> Result<(), Error> {
    let (plan, parts) = parts_of(shared).ok_or_else(no_holder)?;
    let mut commit = Commit {
        shared,
        plan,
        parts,
    };
    let result = match commit.prepare().await {
        Ok((holder, decision)) => commit.decide(holder, decision).await,
        Err(refusal) => Err(refusal),
    };
    if result
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::InDoubt)
    {
        commit.leave_in_doubt().await;
        return result;
    }
    commit.finish(result.is_ok()).await.map_or(result, Err)
}

impl Commit<'_> {
    /// Gives the part whose commit decides, and its decision if any other part depends on one.
    async fn prepare(&mut self) -> Result<(usize, Option<Decision>), Error> {
        let holder = self.choose_holder().await?;
        let follows = |index: usize, part: &Part| index != holder && part.changes != Changes::None;
        let followers = self
            .parts
            .iter()
            .enumerate()
            .filter(|&(index, part)| follows(index, part));
        let branch = |(_, part): (usize, &Part)| Branch {
            resource: self.plan.seat(part.seat).name.clone(),
            receipt: part.changes.receipt(),
        };
        let decision = Decision {
            transaction: self.plan.transaction,
            coordinator: self.plan.roster.name.clone(),
            started: self.plan.started,
            branches: followers.map(branch).collect(),
        };
        if decision.branches.is_empty() {
            return Ok((holder, None));
        }
        let recorded = self.parts[holder].member.record_decision(&decision).await;
        recorded.map_err(|cause| self.refused(holder, "record the decision", cause))?;
        self.emit(CommitStep::DecisionRecorded, holder);

        for index in 0..self.parts.len() {
            if !follows(index, &self.parts[index]) {
                continue;
            }
            let id = self
                .plan
                .id_for(self.parts[index].seat, self.parts[holder].seat);
            let vote = self.parts[index].member.prepare_branch(&id).await;
            self.parts[index].stage = match vote {
                Ok(Vote::ReadOnly) => Stage::Finished,
                Ok(_) => Stage::Prepared(id),
                Err(cause) => {
                    // The branch may be prepared all the same, if only the answer was lost.
                    self.plan.roster.schedule.hurry();
                    return Err(self.refused(index, "prepare", cause));
                }
            };
            self.emit(CommitStep::Prepared, index);
        }
        Ok((holder, Some(decision)))
    }

    /// Prefers a part that has changes anyway. A lone one decides by itself, holder or not.
    async fn choose_holder(&mut self) -> Result<usize, Error> {
        for index in 0..self.parts.len() {
            let changes = self.parts[index].member.changes().await;
            self.parts[index].changes =
                changes.map_err(|cause| self.refused(index, "finish its work", cause))?;
        }
        let all = 0..self.parts.len();
        let (writers, readers): (Vec<_>, Vec<_>) =
            all.partition(|&it| self.parts[it].changes != Changes::None);
        if writers.len() < 2 {
            return Ok(writers.first().copied().unwrap_or(0));
        }
        let seats: Vec<_> = writers
            .iter()
            .map(|&index| self.parts[index].seat)
            .collect();
        let mut candidates = writers.into_iter().chain(readers);
        let holder = candidates.find(|&index| self.plan.can_decide(self.parts[index].seat, &seats));
        holder.ok_or_else(|| refusal("its decision has no holder", no_holder().into()))
    }

    async fn decide(&mut self, holder: usize, decision: Option<Decision>) -> Result<(), Error> {
        pass_point_of_no_return(self.shared)?;
        self.parts[holder].stage = Stage::Finished;
        let mut answer = self.parts[holder]
            .member
            .commit_single_phase()
            .await
            .unwrap_or(Ok(()));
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

    async fn ask_holder(
        &self,
        holder: usize,
        decision: Decision,
        pauses: &[Duration],
    ) -> Option<bool> {
        let seat = self.parts[holder].seat;
        for &pause in pauses {
            sleep(pause).await;
            let (roster, probe) = (Arc::clone(&self.plan.roster), decision.clone());
            if let Ok(Some(answer)) =
                Task::spawn(move || roster.seats[seat].is_committed(&probe)).await
            {
                return Some(answer);
            }
        }
        None
    }

    /// A missing decision may also be one that recovery has carried out and deleted. It is an
    /// abort only if some branch was still there to roll back, or is known to have rolled back.
    async fn confirm_abort(&mut self) -> bool {
        for index in 0..self.parts.len() {
            let Stage::Prepared(id) = &self.parts[index].stage else {
                continue;
            };
            let id = id.clone();
            self.parts[index].stage = Stage::Finished;
            if self.resolve(index, &id, false).await == Some(false) {
                return true;
            }
        }
        false
    }

    /// Carries the outcome to the other parts. Gives the error for a branch that went the other way.
    async fn finish(&mut self, committed: bool) -> Option<Error> {
        let mut damage = None;
        for index in 0..self.parts.len() {
            let stage = std::mem::replace(&mut self.parts[index].stage, Stage::Finished);
            let member = &self.parts[index].member;
            match stage {
                Stage::Prepared(id) => {
                    if self.resolve(index, &id, committed).await == Some(!committed) {
                        damage = Some(self.damaged(index, committed));
                    }
                }
                // It only read. Ending it this late keeps its locks until the outcome is known.
                Stage::Open if committed => {
                    let ended = member.commit_single_phase().await.unwrap_or(Ok(()));
                    report_failure(
                        ended.map_err(Into::into),
                        "could not end a resource that was only read",
                    );
                }
                Stage::Open => report_failure(member.rollback().await, "a rollback failed"),
                Stage::Finished => {}
            }
        }
        damage
    }

    /// Commits or rolls back a prepared branch. Gives whether it committed, if that is known; if
    /// not, it is left to recovery.
    async fn resolve(&self, index: usize, id: &BranchId, commit: bool) -> Option<bool> {
        let part = &self.parts[index];
        let mut resolution = part.member.resolve_prepared(id, commit).await;
        for pause in &PAUSES[1..] {
            // The caller should see its own writes. So wait for a pass that is finishing the
            // branch, and try another connection once if ours has failed.
            if !resolution
                .as_ref()
                .map_or(*pause == PAUSES[1], |it| *it == Resolution::Busy)
            {
                break;
            }
            sleep(*pause).await;
            let (roster, seat, id) = (Arc::clone(&self.plan.roster), part.seat, id.clone());
            let again = move || {
                let finish = |it: &dyn super::BranchStore| {
                    if commit {
                        it.commit(&id)
                    } else {
                        it.rollback(&id)
                    }
                };
                roster.seats[seat].with_branches("finish a branch of", finish)
            };
            resolution = Task::spawn(again).await.map_err(Into::into);
        }
        match resolution {
            Ok(Resolution::Done) => {
                self.emit(
                    if commit {
                        CommitStep::Committed
                    } else {
                        CommitStep::RolledBack
                    },
                    index,
                );
                return Some(commit);
            }
            Ok(Resolution::NotFound) => {
                let (roster, seat, receipt) = (
                    Arc::clone(&self.plan.roster),
                    part.seat,
                    part.changes.receipt()?,
                );
                let outcomes = Task::spawn(move || roster.seats[seat].fates(&[receipt])).await;
                match outcomes.ok()?.first()? {
                    Fate::Committed => return Some(true),
                    Fate::RolledBack => return Some(false),
                    _ => {}
                }
            }
            Ok(_) => {}
            Err(cause) => {
                let message = format!("branch {id} is left for recovery to finish");
                report(&Error::with_cause(ErrorKind::Resource, &message, cause));
            }
        }
        self.plan.roster.schedule.hurry();
        None
    }

    async fn leave_in_doubt(&self) {
        for part in &self.parts {
            match part.stage {
                Stage::Prepared(_) => {
                    report_failure(part.member.in_doubt().await, "could not let go of a branch")
                }
                Stage::Open => report_failure(part.member.rollback().await, "a rollback failed"),
                Stage::Finished => {}
            }
        }
        self.plan.roster.schedule.hurry();
    }

    /// A timeout makes a participant fail, and is then the better reason.
    fn refused(&self, index: usize, what: &str, cause: BoxError) -> Error {
        let name = &self.plan.seat(self.parts[index].seat).name;
        let doom = self.shared.state().doom_of(ROOT);
        doom.unwrap_or_else(|| refusal(&format!("`{name}` could not {what}"), cause))
    }

    fn damaged(&self, index: usize, committed: bool) -> Error {
        let (outcome, other) = match committed {
            true => ("committed", "rolled back"),
            false => ("rolled back", "committed"),
        };
        let message = format!(
            "transaction {} {outcome}, but someone {other} its branch on `{}` by hand; repair the data",
            self.plan.transaction,
            self.plan.seat(self.parts[index].seat).name
        );
        Error::new(ErrorKind::InDoubt, message)
    }

    fn emit(&self, step: CommitStep, index: usize) {
        observer::emit(|| Event::TwoPhase {
            transaction: self.plan.transaction,
            step,
            resource: &self.plan.seat(self.parts[index].seat).name,
        });
    }
}

fn no_holder() -> Error {
    Error::new(
        ErrorKind::CannotPromote,
        "no registered database can hold the decision of this transaction; register one with the \
         coordinator (an SQLite file will do)",
    )
}
