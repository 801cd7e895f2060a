//! One request for a connection, whose waits end if its owner goes.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use txn_core::adapter;

use super::caller::Caller;
use super::session::{Session, User};
use super::turn::Turn;
use crate::dialect::Script;
use crate::driver::Driver;
use crate::support::{Control, boxed, error, until};

/// What the connection is wanted for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Statement(Script),
    Loan,
}

pub(crate) struct Request {
    pub caller: Caller,
    pub purpose: Purpose,
    pub job: Option<Arc<dyn Control>>,
    /// The adapter can send the statement while others are under way.
    pub may_overlap: bool,
}

impl Request {
    /// For the commit protocol, which is never cancelled.
    pub fn internal(caller: Caller) -> Request {
        Request {
            caller,
            purpose: Purpose::Statement(Script::default()),
            job: None,
            may_overlap: false,
        }
    }

    pub fn user(&self) -> User {
        self.job.clone().map_or(User::Txn, User::Job)
    }

    pub async fn turn<D: Driver>(&self, session: &Arc<Session<D>>) -> Result<Turn<D>, D::Error> {
        self.turn_or_overlap(session, false).await
    }

    pub async fn turn_or_overlap<D: Driver>(
        &self,
        session: &Arc<Session<D>>,
        may_overlap: bool,
    ) -> Result<Turn<D>, D::Error> {
        if let Ok(turn) = session.try_turn(self.user()) {
            return Ok(turn);
        }
        let wait = || {
            until(
                self.abandoned(),
                session.wait_for_turn(self.user(), self.caller.loan, may_overlap),
            )
        };
        let turn = boxed(wait).await.unwrap_or_else(|| Err(error::ended()));
        turn.map_err(D::wrap)
    }

    pub async fn connect<D: Driver>(&self, turn: &mut Turn<D>) -> Result<(), D::Error> {
        let connected = until(self.abandoned(), turn.connect(&self.caller)).await;
        connected.unwrap_or_else(|| Err(D::wrap(error::ended())))
    }

    /// Ends a wait that can be given up at any point.
    async fn abandoned(&self) {
        poll_fn(|_| (self.job.as_ref()).map_or(Poll::Pending, |job| job.poll_abandoned())).await;
        // A pool that is cancelled while it tests a connection throws that connection away.
        adapter::sleep(Duration::from_millis(100)).await;
    }
}
