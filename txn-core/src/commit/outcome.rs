//! The commit point, and the errors that say how a commit has ended.

use crate::participant::CommitError;
use crate::state::{Phase, ROOT, Shared};
use crate::support::{BoxError, Error, ErrorKind};

const UNKNOWN: &str =
    "the transaction may or may not have committed; check the data before repeating it";

/// The last moment at which doom or a timeout can stop the commit.
pub(super) fn pass_point_of_no_return(shared: &Shared) -> Result<(), Error> {
    let mut state = shared.state();
    // The timer thread may be late, so the clock is read here too.
    state.expire_overdue();
    state.levels.doom_of(ROOT).map_or(Ok(()), Err)?;
    state.phase = Phase::Committing;
    Ok(())
}

pub(super) fn outcome_of(result: Result<(), CommitError>) -> Result<(), Error> {
    result.map_err(|failure| match failure {
        CommitError::RolledBack(cause) => refusal("the commit was refused", cause),
        CommitError::InDoubt(cause) => Error::with_cause(ErrorKind::InDoubt, UNKNOWN, cause),
    })
}

#[cold]
pub(super) fn refusal(reason: &str, cause: BoxError) -> Error {
    let kind = match Error::find(&*cause) {
        Some(error) if error.is_retryable() => ErrorKind::Conflict,
        _ => ErrorKind::Aborted,
    };
    Error::with_cause(kind, &format!("rolled back because {reason}"), cause)
}
