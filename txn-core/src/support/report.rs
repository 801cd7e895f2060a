//! Errors that have no caller to go to.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use super::{BoxError, Error, ErrorKind};

/// Set with the first added observer. Gives whether any of them has recorded the error.
pub(crate) static TELL_OBSERVERS: OnceLock<fn(&Error) -> bool> = OnceLock::new();

/// Reports an error that no caller can receive, such as a failed background rollback: to the
/// [observers](crate::observer), and to standard error unless one of them records it.
pub fn report(error: &Error) {
    #[cfg(feature = "metrics")]
    let _ignored = catch_unwind(|| metrics::counter!("txn_background_errors_total").increment(1));
    #[cfg(feature = "tracing")]
    let is_logged = catch_unwind(AssertUnwindSafe(|| {
        tracing::error!(target: "txn", kind = ?error.kind(), "{error}");
        tracing::event_enabled!(target: "txn", tracing::Level::ERROR)
    }));
    let is_recorded = TELL_OBSERVERS.get().is_some_and(|tell| tell(error));
    #[cfg(feature = "tracing")]
    let is_recorded = is_recorded || is_logged.unwrap_or(false);
    if !is_recorded {
        // `eprintln!` panics when standard error is closed.
        let _nowhere_left = catch_unwind(AssertUnwindSafe(|| eprintln!("txn: {}", as_text(error))));
    }
}

/// A cause may quote stored text, which must not steer a terminal.
fn as_text(error: &Error) -> String {
    let tame = |it: char| match it.is_control() {
        true => it.escape_default().to_string(),
        false => it.to_string(),
    };
    error.to_string().chars().map(tame).collect()
}

/// For a failure that comes too late to change the outcome.
#[inline]
pub(crate) fn report_failure<T>(result: Result<T, impl Into<BoxError>>, what: &str) {
    if let Err(cause) = result {
        report(&Error::with_cause(ErrorKind::Resource, what, cause));
    }
}

#[cfg(test)]
mod tests {
    use super::{Error, ErrorKind, as_text};

    #[test]
    fn control_codes_are_printed_as_escapes() {
        let error = Error::new(ErrorKind::Aborted, "é\u{1b}[2J\n\u{9b}");
        assert_eq!(as_text(&error), r"é\u{1b}[2J\n\u{9b}");
    }
}
