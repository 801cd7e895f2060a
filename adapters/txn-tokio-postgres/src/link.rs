//! A connection, and what is known of it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Object};
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage, Statement};
use txn_core::adapter::sleep;
use txn_sql::CancelRequest;

use crate::cache::{Cache, Shape};
use crate::error::{Cause, Result};

/// How long a connection may stay busy with what its borrower left behind.
const LEFTOVER_LIMIT: Duration = Duration::from_secs(5);

const BLOCKED: &str = "a row stream, a `COPY` or a statement from the connection guard was still \
    under way after the guard was dropped; finish it first";
const OUT_OF_STEP: &str = "the driver lost track of the server's answers, as it does after a \
    `COPY` that the server refuses at its start";

/// What lasts while a connection is in its pool.
#[derive(Default)]
pub(crate) struct Notes {
    pub statements: Mutex<Cache<(Arc<Shape>, Statement)>>,
    pub cancel_request: Option<CancelRequest>,
}

/// The connection goes back to its pool with the last clone.
#[derive(Clone)]
pub(crate) struct Link(Arc<Shared>);

struct Shared {
    /// `None` only while this is dropped.
    source: Option<Source>,
    notes: Arc<Notes>,
    must_close: AtomicBool,
    was_lent: AtomicBool,
    /// Why nothing more may be sent.
    fault: OnceLock<&'static str>,
}

pub(crate) enum Source {
    Pool(Object),
    Aside(ClientWrapper),
}

impl Link {
    pub fn new(source: Source, notes: Arc<Notes>) -> Link {
        Link(Arc::new(Shared {
            source: Some(source),
            notes,
            must_close: AtomicBool::new(false),
            was_lent: AtomicBool::new(false),
            fault: OnceLock::new(),
        }))
    }

    pub fn client(&self) -> &Client {
        match &self.0.source {
            Some(Source::Pool(client)) => client,
            Some(Source::Aside(client)) => client,
            None => unreachable!("a link holds its connection until it is dropped"),
        }
    }

    /// The client, if its answers can be trusted.
    pub async fn ready(&self) -> Result<&Client> {
        if self.0.was_lent.swap(false, Ordering::AcqRel) {
            let check = select(Box::pin(self.check_step()), Box::pin(sleep(LEFTOVER_LIMIT)));
            if let Either::Right(_) = check.await {
                self.condemn(BLOCKED);
            }
        }
        match self.0.fault.get() {
            Some(fault) => Err(Cause::Unusable(fault).into()),
            None => Ok(self.client()),
        }
    }

    pub fn notes(&self) -> &Notes {
        &self.0.notes
    }

    /// The driver's streams and sinks do not borrow their client, so they can outlive a guard.
    pub fn note_loan(&self) {
        self.0.was_lent.store(true, Ordering::Release);
    }

    /// Keeps it from going back to the pool.
    pub fn close_after_use(&self) {
        self.0.must_close.store(true, Ordering::Release);
    }

    /// The driver ends a `COPY` that the server has ended already, and takes the extra answer for
    /// that of its next request. Each later request would get the answer of the one before.
    pub async fn check_step(&self) {
        let is_in_step = match self.client().simple_query("SHOW server_encoding").await {
            Ok(answer) => matches!(
                answer.first(),
                Some(SimpleQueryMessage::RowDescription(columns))
                    if columns.iter().any(|it| it.name() == "server_encoding")
            ),
            Err(error) => error.code() == Some(&SqlState::IN_FAILED_SQL_TRANSACTION),
        };
        if !is_in_step && !self.client().is_closed() {
            self.condemn(OUT_OF_STEP);
        }
    }

    fn condemn(&self, fault: &'static str) {
        self.0.fault.get_or_init(|| fault);
        self.close_after_use();
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let (Some(Source::Pool(object)), true) = (self.source.take(), *self.must_close.get_mut())
        {
            // This stops the connection's task, and so closes the socket even in mid-statement.
            drop(Object::take(object));
        }
    }
}
