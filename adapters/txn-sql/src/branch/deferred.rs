//! Sending the commit right behind deferred writes, before their answers have come.
//!
//! That is safe because a failed write fails the server's transaction, and with it the guard in front
//! of the `COMMIT`. From the moment it is sent, only its own answer says how the transaction ended.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures_util::future::maybe_done;
use txn_core::participant::CommitError;

use super::Branch;
use crate::connection::User;
use crate::driver::Driver;
use crate::support::error;

impl<D: Driver> Branch<D> {
    /// Whether nothing but a one-phase commit can follow, and txn has no cause to cancel a write.
    pub(super) fn may_commit_unanswered(&self) -> bool {
        let state = self.state.lock();
        let is_plain = state.is_sound() && state.is_settled();
        let is_alone = !state.transaction.is_coordinated() && self.caller.suspended.is_empty();
        let (has_nested, transaction) = (
            state.savepoints.were_ever_needed(),
            state.transaction.clone(),
        );
        drop(state);
        is_plain && is_alone && !has_nested && transaction.deadline().is_none()
    }

    pub(super) async fn commit_behind_writes(
        self: &Arc<Self>,
        mut connection: D::Connection,
    ) -> Result<(), CommitError> {
        let (pool, sql) = (&self.session.pool, self.dialect().rules().commit(true));
        let mut sent = pin!(maybe_done(async move {
            pool.driver.run(&mut connection, sql).await
        }));
        let _may_be_over = poll_fn(|cx| Poll::Ready(sent.as_mut().poll(cx))).await;
        // A write may wait for a lock as long as it likes, so silence counts only after the last.
        let turn = self.turn(User::Txn, None).await;
        let mut turn = turn.map_err(|it| CommitError::InDoubt(it.into()))?;
        let answer = turn.await_ending(async {
            sent.as_mut().await;
            (sent.take_output()).unwrap_or_else(|| Err(D::wrap(error::connection_lost())))
        });
        let result = answer.await.map(drop).map_err(|it| self.outcome_of(it));
        match &result {
            Ok(()) => {}
            Err(CommitError::InDoubt(_)) => turn.close(),
            Err(_) => drop(self.send_rollback(&mut turn).await),
        }
        self.retire(turn).await;
        result
    }
}
