//! The model of the databases, with one transaction in them.

use crate::call::{Answer, Op, Told};
use crate::scenario::{Defect, Kind, Scenario, Use};

/// The transaction's work on one resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Work {
    /// Nothing was written.
    Clean,
    Open,
    /// The connection broke with a commit on its way, which may yet arrive.
    Committing,
    /// Likewise with a prepare.
    Preparing,
    /// Prepared, and tied to its connection.
    Attached,
    Prepared,
    Committed,
    RolledBack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub work: [Work; 3],
    /// The resource that has the decision row, which is committed if its work is.
    pub decision: Option<usize>,
}

impl World {
    pub fn new(scenario: &Scenario) -> World {
        let work = std::array::from_fn(|at| match scenario.resources.get(at) {
            Some((_, Use::Writes)) => Work::Open,
            _ => Work::Clean,
        });
        World {
            work,
            decision: None,
        }
    }

    fn with(mut self, at: usize, work: Work) -> World {
        self.work[at] = work;
        if work == Work::RolledBack && self.decision == Some(at) {
            self.decision = None;
        }
        self
    }

    pub fn disconnected(self, at: usize) -> World {
        match self.work[at] {
            Work::Open => self.with(at, Work::RolledBack),
            Work::Attached => self.with(at, Work::Prepared),
            _ => self,
        }
    }

    /// After the death of the transaction's process.
    pub fn crashed(self) -> World {
        (0..self.work.len()).fold(self, World::disconnected)
    }

    /// What `op` does when nothing goes wrong.
    pub fn apply(self, op: Op, scenario: &Scenario) -> (Answer, World) {
        use {Answer::*, Work::*};
        let says = |yes| (if yes { Yes } else { No }, self);
        let is_decided = |at| self.decision == Some(at) && self.work[at] == Committed;
        let finish = |at: usize, to, is_own: bool| match self.work[at] {
            Attached if !is_own => (Wait, self),
            Attached | Prepared => (Yes, self.with(at, to)),
            _ => (No, self),
        };
        match op {
            Op::Changes(at) => says(matches!(
                scenario.resources[at].1,
                Use::Writes | Use::VotesReadOnly
            )),
            Op::Record(at) => match self.work[at] {
                Clean | Open => (
                    Yes,
                    World {
                        decision: Some(at),
                        ..self.with(at, Open)
                    },
                ),
                _ => (Fail, self),
            },
            Op::Prepare(at) => match (self.work[at], scenario.resources[at].0) {
                (Clean, _) => (No, self),
                (Open, Kind::Xa | Kind::EarlierXa(_) | Kind::LoggedXa(_)) => {
                    (Yes, self.with(at, Attached))
                }
                (Open, _) => (Yes, self.with(at, Prepared)),
                _ => (Fail, self),
            },
            Op::Commit(at) => match self.work[at] {
                Clean => (Yes, self),
                Open | Attached => (Yes, self.with(at, Committed)),
                _ => (Fail, self),
            },
            Op::Rollback(at) | Op::LetGo(at) => (Yes, self.disconnected(at)),
            Op::CommitPrepared(at) => finish(at, Committed, true),
            Op::RollbackPrepared(at) => finish(at, RolledBack, true),
            Op::StoreCommit(at) => finish(at, Committed, false),
            Op::StoreRollback(at) => finish(at, RolledBack, false),
            Op::List(at) => says(matches!(self.work[at], Attached | Prepared)),
            Op::Fate(at) => match self.work[at] {
                Committed | RolledBack => says(self.work[at] == Committed),
                _ => (Wait, self),
            },
            Op::Probe(at) if self.decision == Some(at) && !is_decided(at) => {
                match scenario.defect {
                    Some(Defect::PlainRead) => (No, self),
                    _ => (Wait, self),
                }
            }
            Op::Probe(at) | Op::Read(at) => says(is_decided(at)),
            Op::Delete(at) if is_decided(at) => (
                Yes,
                World {
                    decision: None,
                    ..self
                },
            ),
            Op::Delete(_) => (Yes, self),
        }
    }

    /// What is left when `op` fails, having taken effect or not. A participant that fails loses
    /// its connection.
    pub fn after_failure(self, op: Op, took_effect: bool, scenario: &Scenario) -> World {
        let world = if took_effect {
            self.apply(op, scenario).1
        } else {
            self
        };
        match op {
            Op::Prepare(at)
            | Op::Commit(at)
            | Op::Rollback(at)
            | Op::LetGo(at)
            | Op::CommitPrepared(at)
            | Op::RollbackPrepared(at) => world.disconnected(at),
            _ => world,
        }
    }

    /// All the ways in which `op` can go wrong.
    pub fn faults(self, op: Op, scenario: &Scenario) -> Vec<(Answer, World)> {
        let failed = |took_effect| (Answer::Fail, self.after_failure(op, took_effect, scenario));
        let mut faults = vec![failed(false), failed(true)];
        faults.dedup();
        match op {
            Op::Commit(at) if self.work[at] == Work::Open => faults.extend([
                (Answer::Fail, self.with(at, Work::Committing)),
                (Answer::No, self.with(at, Work::RolledBack)),
            ]),
            Op::Prepare(at) if self.work[at] == Work::Open => {
                faults.push((Answer::Fail, self.with(at, Work::Preparing)));
            }
            Op::CommitPrepared(at)
            | Op::RollbackPrepared(at)
            | Op::StoreCommit(at)
            | Op::StoreRollback(at)
                if self.work[at] == Work::Prepared =>
            {
                faults.push((Answer::Wait, self))
            }
            _ => {}
        }
        faults
    }

    /// What may become of a call that is still on its way to a resource.
    pub fn arrivals(self, at: usize) -> Option<[World; 2]> {
        let arrived = match self.work[at] {
            Work::Committing => Work::Committed,
            Work::Preparing => Work::Prepared,
            _ => return None,
        };
        Some([self.with(at, arrived), self.with(at, Work::RolledBack)])
    }

    pub fn is_split(&self) -> bool {
        self.work.contains(&Work::Committed) && self.work.contains(&Work::RolledBack)
    }

    /// What is wrong with this as the state after the last recovery.
    pub fn flaw(&self, told: Option<Told>) -> Option<&'static str> {
        let has = |work| self.work.contains(&work);
        let is_over =
            |work: &Work| matches!(work, Work::Clean | Work::Committed | Work::RolledBack);
        match told {
            _ if self.is_split() => Some(SPLIT),
            _ if !self.work.iter().all(is_over) => Some("work is left open or prepared"),
            _ if self.decision.is_some() => Some("a decision is left"),
            Some(Told::Committed) if has(Work::RolledBack) => Some("`Ok`, but rolled back"),
            Some(Told::Aborted) if has(Work::Committed) => Some("an error, but committed"),
            _ => None,
        }
    }
}

pub const SPLIT: &str = "the outcome is split";
