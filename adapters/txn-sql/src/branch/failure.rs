//! What a failed statement of the user's does to its transaction, and what the user is told.

use txn_core::{ErrorKind, Transaction};

use super::host::{Event, Host};
use super::state::BranchState;
use crate::connection::Session;
use crate::dialect::{Effect, Fact};
use crate::driver::{Amendment, Driver, Monitored};
use crate::support::{SqlError, error};

/// Records the failure. It is `recoverable` if the user has set a savepoint to go back to.
pub(super) fn record_failure<D: Driver>(
    failure: &SqlError,
    recoverable: bool,
    session: &Session<D>,
    host: Option<&dyn Host<D>>,
    within: Option<(&BranchState, &Transaction)>,
) -> Amendment {
    let dialect = session.pool.dialect;
    let effect = dialect.effect(failure);
    host.inspect(|host| host.note(Event::Failed(failure)));
    session.note_failure(failure, within.is_some_and(|(_, it)| it.is_read_only()));
    let our_reason = {
        let mut state = session.state.lock();
        let monitor =
            (state.monitor.as_ref()).filter(|_| dialect.says(failure, Fact::RefusedWrite));
        (monitor.and_then(|it| it.write_ban())).or(state.cancel_reason.take())
    };
    let Some((state, transaction)) = within else {
        return our_reason.map_or(Amendment::Keep, Amendment::Replace);
    };
    if let Some(reason) = our_reason {
        return Amendment::Replace(state.fail(reason));
    }
    // A statement that a timeout stopped fails with the timeout, not with the server's word.
    let expired = (transaction.check().err()).filter(|it| it.kind() == ErrorKind::TimedOut);
    let may_be_mended = recoverable && matches!(effect, Effect::Scope | Effect::LockTimeout);
    if dialect.rules().errors_abort() && (effect == Effect::Unknown || may_be_mended) {
        state.suspect(transaction, false, Some(failure));
        return expired.map_or(Amendment::Keep, Amendment::Replace);
    }
    state.record(transaction, failure, effect);
    match (expired, effect) {
        (Some(expired), _) => Amendment::Replace(expired),
        (_, Effect::Conflict | Effect::LockTimeout) => {
            Amendment::Advise(ErrorKind::Conflict, error::CONFLICT_ADVICE)
        }
        (_, Effect::RefusedEnding) => Amendment::Advise(ErrorKind::Misuse, error::ENDING_ADVICE),
        _ => Amendment::Keep,
    }
}
