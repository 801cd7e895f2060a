//! Which statements may be on the wire together, and what each is told if one of them fails.

use std::sync::Arc;

use txn_core::{Error, Transaction};

use super::Branch;
use crate::connection::{Purpose, Request};
use crate::dialect::Fact;
use crate::driver::{Driver, Monitored};
use crate::support::error;

impl<D: Driver> Branch<D> {
    /// A statement is sent before the outcome of those ahead is known. That is safe only if none of
    /// them can end the transaction, by failing or by its text, and so let it autocommit.
    pub(super) fn may_overlap(&self, request: &Request) -> bool {
        request.may_overlap
            && self.host.is_none()
            && self.dialect().rules().errors_abort()
            && matches!(request.purpose, Purpose::Statement(script) if !script.is_unsure)
    }

    /// Admits a statement beside others, unless some SQL of ours has to come first.
    pub(super) fn admit_beside(
        self: &Arc<Self>,
        transaction: &Transaction,
        request: &Request,
    ) -> Result<bool, Error> {
        self.state.check()?;
        let lacks_mark =
            self.needs_mark(transaction, request) && self.session.state.lock().mark.is_none();
        let (deadline, wait_limit) = (transaction.deadline(), transaction.lock_wait_limit());
        self.admit(transaction, |state| {
            let is_ready = !lacks_mark
                && !state.needs_checking()
                && state.savepoints.are_all_sent()
                && state.limits.time_suits(deadline)
                && (wait_limit.is_none() || state.limits.waits_are_limited);
            if is_ready {
                state.note_use(transaction, request.purpose);
            }
            is_ready
        })
    }

    /// If `error` says only that another statement has failed, gives one that says how. That other
    /// statement may not have read its own answer yet.
    pub async fn first_failure(&self, transaction: &Transaction, error: D::Error) -> D::Error {
        if !self.dialect().says(&self.describe(&error), Fact::Aftermath) {
            return error;
        }
        loop {
            let changed = self.session.changed.listen();
            let is_over = self.session.overlapping_statements() == 0;
            let first_error = self.state.lock().history.first_error.clone();
            match (
                self.state.check().and_then(|()| transaction.check()),
                first_error,
            ) {
                (Err(cause), _) => return D::wrap(cause),
                (_, Some(cause)) => return D::wrap(error::aftermath(cause)),
                _ if is_over => return error,
                _ => changed.await,
            }
        }
    }
}
