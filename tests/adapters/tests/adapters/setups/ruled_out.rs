//! The cases that a set-up makes impossible for any library. They are reported, and not run.

use crate::fixtures::Setup;

pub struct Rule {
    pub setups: &'static [Setup],
    pub reason: &'static str,
    pub cases: &'static [&'static str],
}

pub const RULED_OUT: &[Rule] = &[];

pub fn reason(setup: Setup, case: &str) -> Option<&'static str> {
    let applies = |rule: &&Rule| rule.setups.contains(&setup) && rule.cases.contains(&case);
    RULED_OUT.iter().find(applies).map(|rule| rule.reason)
}
