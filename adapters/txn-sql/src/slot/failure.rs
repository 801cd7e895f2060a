//! What a failure does to a slot's transaction, and what the user is told.

use txn_core::{Error, ErrorKind, Transaction};

use super::state::Phase;
use super::{Event, Lease, Slot};
use crate::dialect::{Effect, Fact};
use crate::driver::{Amendment, Driver};
use crate::support::{Origin, SqlError, as_cause, error};

impl<D: Driver> Slot<D> {
    /// The handle of its latest user.
    pub fn transaction(&self) -> Result<Transaction, Error> {
        self.lock().transaction.clone().ok_or_else(error::ended)
    }

    /// Checks that the database still has its transaction open, if it has one.
    pub fn check(&self) -> Result<(), Error> {
        let state = self.lock();
        match &state.broken {
            _ if state.is_sound() => return Ok(()),
            Some(cause) => return Err(cause.clone()),
            None if state.phase == Phase::Ended => return Err(error::ended()),
            None => drop(state),
        }
        Err(self.fail(error::rolled_back_by_sqlite()))
    }

    /// Dooms its transaction and refuses all further statements. Gives `cause` back.
    pub fn fail(&self, cause: Error) -> Error {
        // First, or a statement on another thread could end the transaction with only its refusal,
        // before `retry` has heard the cause.
        if let Ok(transaction) = self.transaction() {
            transaction.abort(cause.clone());
            self.lock().broken.get_or_insert_with(|| cause.clone());
        }
        cause
    }

    pub fn says(&self, error: &D::Error, fact: Fact) -> bool {
        self.dialect().says(&D::describe(error), fact)
    }

    /// Keeps the connection out of its pool if `error` may repeat for as long as it lasts.
    pub fn note_wear(&self, error: &SqlError, is_read_only: bool) {
        let says = |fact| self.dialect().says(error, fact);
        if says(Fact::Outdated) || says(Fact::ReadOnly) && !is_read_only {
            self.lock().session.is_worn_out = true;
        }
    }

    /// Records the failure of a statement of the user's, in `scope` if it has one. It is
    /// `recoverable` if the user has set a savepoint to go back to.
    pub fn record_failure(
        &self,
        scope: Option<&Transaction>,
        failure: &SqlError,
        recoverable: bool,
    ) -> Amendment {
        let (dialect, effect) = (self.dialect(), self.dialect().effect(failure));
        let _failed_the_test = self.tell_host(Event::Failed(failure));
        self.note_wear(failure, self.is_read_only());
        let mut state = self.lock();
        let ban = (state.write_ban.clone()).filter(|_| dialect.says(failure, Fact::RefusedWrite));
        let our_reason = ban.or(state.cancel_reason.take());
        drop(state);
        let Some(scope) = scope.filter(|_| our_reason.is_none()) else {
            return our_reason.map_or(Amendment::Keep, |it| Amendment::Replace(self.fail(it)));
        };
        // A statement that a timeout stopped fails with the timeout, not with the server's word.
        let expired = (scope.check().err()).filter(|it| it.kind() == ErrorKind::TimedOut);
        let may_be_mended = recoverable && matches!(effect, Effect::Scope | Effect::LockTimeout);
        if dialect.quirks().errors_abort && (effect == Effect::Unknown || may_be_mended) {
            self.lock().doubt(scope, Some(failure));
            return expired.map_or(Amendment::Keep, Amendment::Replace);
        }
        self.record(scope, failure, effect);
        match (expired, effect) {
            (Some(expired), _) => Amendment::Replace(expired),
            (_, Effect::Conflict | Effect::LockTimeout) => {
                Amendment::Advise(ErrorKind::Conflict, error::CONFLICT_ADVICE)
            }
            (_, Effect::RefusedEnding) => {
                Amendment::Advise(ErrorKind::Misuse, error::ENDING_ADVICE)
            }
            _ => Amendment::Keep,
        }
    }

    /// Applies the effect of a failed statement of `scope`.
    pub fn record(&self, scope: &Transaction, error: &SqlError, effect: Effect) {
        let (mut state, error) = (self.lock(), error.clone());
        state.history.saw_error = true;
        if matches!(effect, Effect::Scope | Effect::LockTimeout) {
            state.history.first_error.get_or_insert(error.clone());
        }
        let is_rolled_back = state.is_rolled_back && state.broken.is_none();
        let is_for_a_guard = state.is_for_a_guard;
        drop(state);
        self.fail(match effect {
            Effect::Conflict => error::conflict(error),
            Effect::Connection => error::failed("the connection was lost", error),
            _ if is_rolled_back || effect == Effect::Transaction => {
                error::failed("the database ended the transaction", error)
            }
            // No scope would tell the guard's holder that its later statements are in vain.
            Effect::LockTimeout | Effect::RefusedEnding if is_for_a_guard => {
                error::failed("an earlier statement on this guard failed", error)
            }
            Effect::LockTimeout => return scope.abort_scope(error::conflict(error)),
            Effect::RefusedEnding => {
                let (advice, cause) = (error::ENDING_ADVICE, as_cause(error));
                return scope.abort_scope(Error::with_cause(ErrorKind::Misuse, advice, cause));
            }
            Effect::Scope => return scope.abort_scope(as_cause(error)),
            Effect::Unknown => return self.lock().doubt(scope, None),
            Effect::None | Effect::Transaction => return,
        });
    }

    /// [`record`](Self::record) for an error after which the transaction cannot go on.
    pub fn record_loss(&self, scope: &Transaction, error: &SqlError) {
        let effect = match self.dialect().effect(error) {
            effect @ (Effect::Conflict | Effect::Connection) => effect,
            _ => Effect::Transaction,
        };
        self.record(scope, error, effect);
    }
}

impl<D: Driver> Lease<D> {
    /// Records the failure of a statement of `scope`, and gives the error for the user.
    pub(crate) fn failed(&mut self, scope: Option<&Transaction>, error: D::Error) -> D::Error {
        let described = D::describe(&error);
        if matches!(described.origin, Origin::Unsent) {
            return error;
        } else if self.slot.dialect().effect(&described) == Effect::Connection {
            self.close();
        }
        (self.slot.record_failure(scope, &described, false)).apply::<D>(error)
    }
}
