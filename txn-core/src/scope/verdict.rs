//! What a scope's caller gets.

use crate::state::Shared;
use crate::support::{Error, ErrorKind, FromError, Panic, report};

/// The result of one run of a body.
pub(crate) struct Attempt<T, E> {
    pub result: Result<T, E>,
    /// Whether this was a root that a conflict rolled back.
    pub retryable: bool,
}

/// What becomes of the body's result.
#[must_use]
pub(super) struct Verdict {
    /// Replaces it.
    pub error: Option<Error>,
    retryable: bool,
}

impl Verdict {
    pub const STANDS: Verdict = Verdict::new(None);

    #[inline]
    pub const fn new(error: Option<Error>) -> Verdict {
        Verdict {
            error,
            retryable: false,
        }
    }

    /// For a root that did not commit.
    pub fn rolled_back(shared: &Shared, error: Option<Error>) -> Verdict {
        let is_final =
            |error: &Error| matches!(error.kind(), ErrorKind::InDoubt | ErrorKind::TimedOut);
        let retryable = !error.as_ref().is_some_and(is_final) && shared.state().saw_conflict;
        Verdict { error, retryable }
    }

    /// A body that did not run to its end has no `result`.
    #[inline]
    pub fn apply<T, E: FromError<M>, M>(self, result: Option<Result<T, E>>) -> Attempt<T, E> {
        let result = match (self.error, result) {
            (None, Some(result)) => result,
            (error, replaced) => Err(failure(error, replaced)),
        };
        Attempt {
            retryable: self.retryable && result.is_err(),
            result,
        }
    }

    /// Lets the body's panic go on, now that the scope has ended.
    #[inline]
    pub fn unless_panicked(self, panic: Option<Panic>) -> Verdict {
        let Some(panic) = panic else {
            return self;
        };
        self.discard();
        std::panic::resume_unwind(panic)
    }

    /// For a scope with no caller to return to. A rollback is what that caller expects.
    pub fn discard(self) {
        let in_doubt = self.error.filter(|it| it.kind() == ErrorKind::InDoubt);
        in_doubt.inspect(report);
    }
}

/// Takes the body's result too, so that annotated functions need no code to drop it.
#[cold]
#[inline(never)]
fn failure<T, E: FromError<M>, M>(error: Option<Error>, _replaced: Option<Result<T, E>>) -> E {
    E::from_error(error.unwrap_or_else(|| Error::new(ErrorKind::Aborted, "the scope was stopped")))
}
