//! What a transfer's caller was told.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Acknowledged,
    /// Any error that promises that nothing was committed.
    Refused,
    InDoubt,
}

impl Outcome {
    /// Reads a worker's `result ID OUTCOME [ERROR]`.
    pub fn read(line: &str) -> Option<(i64, Outcome)> {
        let mut words = line.strip_prefix("result ")?.split(' ');
        Some((words.next()?.parse().ok()?, Outcome::named(words.next()?)?))
    }

    pub(crate) fn named(word: &str) -> Option<Outcome> {
        let all = [Outcome::Acknowledged, Outcome::Refused, Outcome::InDoubt];
        all.into_iter().find(|it| format!("{it:?}") == word)
    }
}
