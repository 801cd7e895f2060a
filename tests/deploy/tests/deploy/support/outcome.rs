//! Judging the answer of a call.

use txn_core::{BoxError, Error, ErrorKind};

pub type Outcome<T = ()> = Result<T, BoxError>;

/// The application's own error.
pub fn give_up() -> Outcome {
    Err("the body gave up".into())
}

pub fn kind<T>(outcome: &Outcome<T>) -> Option<ErrorKind> {
    Error::find(&**outcome.as_ref().err()?).map(Error::kind)
}

pub fn is_in_doubt<T>(outcome: &Outcome<T>) -> bool {
    kind(outcome) == Some(ErrorKind::InDoubt)
}

#[track_caller]
pub fn assert_kind(outcome: &Outcome, expected: ErrorKind) {
    assert_eq!(kind(outcome), Some(expected), "{outcome:?}");
}

/// The promise, given whether each database has the transaction's work.
#[track_caller]
pub fn assert_truthful(outcome: &Outcome, committed: [bool; 2]) {
    assert_eq!(committed[0], committed[1], "split after {outcome:?}");
    assert!(
        is_in_doubt(outcome) || outcome.is_ok() == committed[0],
        "the answer was {outcome:?}, and committed is {committed:?}"
    );
}
