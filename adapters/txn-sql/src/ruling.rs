//! What a failed statement of the user's does to its transaction, and what the user is told.

use txn_core::{Error, ErrorKind, Transaction};

use crate::branch::Ledger;
use crate::dialect::{Effect, Fact};
use crate::sandbox::Stage;
use crate::session::Session;
use crate::{Driver, SqlError, error};

/// What becomes of the driver's error.
#[derive(Default)]
pub(crate) enum Ruling {
    #[default]
    Keep,
    Replace(Error),
    Advise(ErrorKind, &'static str),
}

impl Ruling {
    /// Records the failure. It is `recoverable` if the user has set a savepoint to go back to.
    pub fn on<D: Driver>(
        failure: &SqlError,
        recoverable: bool,
        session: &Session<D>,
        stage: Option<&Stage<D>>,
        within: Option<(&Ledger, &Transaction)>,
    ) -> Ruling {
        let dialect = session.pool.dialect;
        let effect = dialect.effect(failure);
        if let Some(stage) = stage {
            stage.note_failure(failure, effect);
        }
        let verdict = {
            let mut state = session.state.lock();
            let monitor =
                (state.monitor.as_ref()).filter(|_| dialect.says(failure, Fact::RefusedWrite));
            monitor
                .and_then(|monitor| monitor.write_ban())
                .or(state.verdict.take())
        };
        let Some((ledger, transaction)) = within else {
            return verdict.map_or(Ruling::Keep, Ruling::Replace);
        };
        if let Some(verdict) = verdict {
            return Ruling::Replace(ledger.fail(verdict));
        }
        // A statement that a timeout stopped fails with the timeout, not with the server's word.
        let expired = (transaction.check().err()).filter(|it| it.kind() == ErrorKind::TimedOut);
        let is_open_question = dialect.rules().errors_abort()
            && match effect {
                Effect::Unknown => true,
                Effect::Scope | Effect::LockTimeout => recoverable,
                _ => false,
            };
        if is_open_question {
            ledger.suspect_because(transaction, failure);
            return expired.map_or(Ruling::Keep, Ruling::Replace);
        }
        ledger.record(transaction, failure, effect);
        match (expired, effect) {
            (Some(expired), _) => Ruling::Replace(expired),
            (_, Effect::Conflict | Effect::LockTimeout) => {
                Ruling::Advise(ErrorKind::Conflict, error::CONFLICT_ADVICE)
            }
            _ if dialect.says(failure, Fact::RefusedEnding) => {
                Ruling::Advise(ErrorKind::Misuse, error::ENDING_ADVICE)
            }
            _ => Ruling::Keep,
        }
    }

    pub fn apply<D: Driver>(self, error: D::Error) -> D::Error {
        match self {
            Ruling::Keep => error,
            Ruling::Replace(verdict) => D::wrap(verdict),
            Ruling::Advise(kind, advice) => D::advise(error, kind, advice),
        }
    }
}
