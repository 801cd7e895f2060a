//! What a soak did, what its callers were told, and what was wrong.

use std::collections::BTreeMap;
use std::fmt;

use super::Fault;
use crate::{Bank, Driver, Outcome, Violation};

const VIOLATIONS_SHOWN: usize = 40;
/// How long `once` asks after a commit.
const PATIENCE_IN_SECONDS: u64 = 15;

#[derive(Debug, Default)]
pub struct Report {
    /// Those that were delivered, each with its victim.
    pub faults: Vec<(Fault, &'static str)>,
    pub calls: Vec<Call>,
    /// What each call with `once` was told, and whether it was a repeat.
    pub keyed: Vec<(Outcome, bool)>,
    pub violations: Vec<Violation>,
    /// All that the latest round's processes said, one process after another.
    pub transcript: Vec<String>,
    branches_committed: usize,
    branches_rolled_back: usize,
}

#[derive(Debug)]
pub struct Call {
    pub driver: Driver,
    /// In the order of enlistment.
    pub sites: Vec<String>,
    /// `None` if its process was killed first.
    pub outcome: Option<Outcome>,
    pub is_committed: bool,
}

impl Report {
    /// Checks a round's answers against its data.
    pub(super) fn audit(&mut self, bank: &Bank, killed_said: &[String], survivors_said: &[String]) {
        let said = [killed_said, survivors_said].concat();
        let told: Vec<_> = said.iter().filter_map(|it| Outcome::read(it)).collect();
        let (committed, violations) = bank.inspect(&told);
        self.violations.extend(violations);

        let told = BTreeMap::from_iter(told);
        let due = survivors_said.iter().filter_map(|it| read_call(it));
        let unanswered = due.map(|(id, ..)| id).filter(|id| !told.contains_key(id));
        self.violations
            .extend(unanswered.map(Violation::Unanswered));
        for (id, driver, sites) in said.iter().filter_map(|it| read_call(it)) {
            self.calls.push(Call {
                driver,
                sites,
                outcome: told.get(&id).copied(),
                is_committed: committed.contains(&id),
            });
        }
        for (id, repeats, outcome, seconds) in said.iter().filter_map(|it| read_keyed(it)) {
            self.keyed.push((outcome, repeats > 0));
            if outcome == Outcome::InDoubt && seconds < PATIENCE_IN_SECONDS {
                self.violations.push(Violation::DoubtedEarly(id));
            }
        }
        let steps = |start| said.iter().filter(|it| it.starts_with(start)).count();
        self.branches_committed += steps("recovery Committed");
        self.branches_rolled_back += steps("recovery RolledBack");
        self.transcript = said;
    }

    fn write_violations(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |is: fn(&Violation) -> bool| self.violations.iter().filter(|it| is(it)).count();
        writeln!(
            f,
            "violations: {} ({} lost, {} falsely refused, {} split, {} unanswered, {} left prepared)",
            self.violations.len(),
            count(|it| matches!(it, Violation::Lost(_))),
            count(|it| matches!(it, Violation::FalselyRefused(_))),
            count(|it| matches!(it, Violation::Split { .. })),
            count(|it| matches!(it, Violation::Unanswered(_))),
            count(|it| matches!(it, Violation::Prepared { .. })),
        )?;
        let mut violations: Vec<_> = self.violations.iter().collect();
        violations.sort_by_key(|it| (it.transfer().is_none(), it.transfer()));
        for violation in violations.into_iter().take(VIOLATIONS_SHOWN) {
            writeln!(f, "  {violation}")?;
            if let Some(id) = violation.transfer() {
                let starts = ["call", "once", "result"].map(|it| format!("{it} {id} "));
                let is_about_it = |line: &&String| starts.iter().any(|it| line.starts_with(it));
                for line in self.transcript.iter().filter(is_about_it) {
                    writeln!(f, "    {line}")?;
                }
            }
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "faults delivered: {}", self.faults.len())?;
        for (fault, victims) in group(self.faults.iter().copied()) {
            writeln!(f, "  {fault:?}: {}", tally(victims))?;
        }
        let widths = self.calls.iter().map(|it| it.sites.len());
        writeln!(
            f,
            "calls, by how many databases they use: {}",
            tally(widths)
        )?;
        let outcomes = self.calls.iter().map(|call| match call.outcome {
            Some(outcome) => (format!("{outcome:?}"), call),
            None => ("No answer".to_owned(), call),
        });
        for (outcome, calls) in group(outcomes) {
            let drivers = tally(calls.iter().map(|it| format!("{:?}", it.driver)));
            let committed = calls.iter().filter(|it| it.is_committed).count();
            writeln!(f, "  {outcome}: {drivers}; {committed} committed")?;
        }
        for (is_repeat, outcomes) in
            group(self.keyed.iter().map(|it| (it.1, format!("{:?}", it.0))))
        {
            let which = if is_repeat { "repeats" } else { "first calls" };
            writeln!(f, "{which} with `once`: {}", tally(outcomes))?;
        }
        writeln!(
            f,
            "branches finished by recovery: {} committed, {} rolled back",
            self.branches_committed, self.branches_rolled_back
        )?;
        self.write_violations(f)
    }
}

/// Reads a worker's `call ID DRIVER TIMING SITE...`.
fn read_call(line: &str) -> Option<(i64, Driver, Vec<String>)> {
    let mut words = line.strip_prefix("call ")?.split(' ');
    let (id, driver) = (words.next()?.parse().ok()?, Driver::named(words.next()?)?);
    Some((id, driver, words.skip(1).map(str::to_owned).collect()))
}

/// Reads a worker's `once ID REPEATS OUTCOME SECONDS`.
fn read_keyed(line: &str) -> Option<(i64, u32, Outcome, u64)> {
    let mut words = line.strip_prefix("once ")?.split(' ');
    let (id, repeats) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
    Some((
        id,
        repeats,
        Outcome::named(words.next()?)?,
        words.next()?.parse().ok()?,
    ))
}

fn group<K: Ord, V>(pairs: impl Iterator<Item = (K, V)>) -> BTreeMap<K, Vec<V>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    pairs.for_each(|(key, value)| groups.entry(key).or_default().push(value));
    groups
}

/// Such as `3 (a: 2, b: 1)`.
fn tally<T: Ord + fmt::Display>(items: impl IntoIterator<Item = T>) -> String {
    let groups = group(items.into_iter().map(|it| (it, ())));
    let total: usize = groups.values().map(Vec::len).sum();
    let parts: Vec<_> = groups
        .iter()
        .map(|(it, all)| format!("{it}: {}", all.len()))
        .collect();
    format!("{total} ({})", parts.join(", "))
}
