//! A connection, and what is known of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use deadpool_postgres::{ClientWrapper, Object};
use either::Either;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage, Statement};
use txn_sql::Monitor;

use crate::cache::{Cache, Shape};
use crate::error::{Cause, Result};

const OUT_OF_STEP: &str = "the driver lost track of the server's answers, as it does after a \
    `COPY` that the server refuses at its start";

/// What lasts while a connection is in its pool.
pub(crate) struct Notes {
    pub statements: Cache<(Arc<Shape>, Statement)>,
    pub monitor: Option<Arc<Monitor>>,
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
    is_out_of_step: AtomicBool,
}

/// A connection of the pool's, or one outside it.
type Source = Either<Object, Box<ClientWrapper>>;

impl Link {
    pub fn new(source: Source, notes: Arc<Notes>) -> Link {
        Link(Arc::new(Shared {
            source: Some(source),
            notes,
            must_close: AtomicBool::new(false),
            was_lent: AtomicBool::new(false),
            is_out_of_step: AtomicBool::new(false),
        }))
    }

    pub fn client(&self) -> &Client {
        let source = self.0.source.as_ref();
        source.unwrap_or_else(|| unreachable!("a link holds its connection until it is dropped"))
    }

    /// The client, if its answers can be trusted.
    pub async fn ready(&self) -> Result<&Client> {
        if self.0.was_lent.swap(false, Ordering::AcqRel) {
            Box::pin(self.check_step()).await;
        }
        match self.0.is_out_of_step.load(Ordering::Acquire) {
            true => Err(Cause::Unusable(OUT_OF_STEP).into()),
            false => Ok(self.client()),
        }
    }

    pub fn notes(&self) -> &Notes {
        &self.0.notes
    }

    /// A borrower's `COPY` can put the connection [out of step](Self::check_step).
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
            self.0.is_out_of_step.store(true, Ordering::Release);
            self.close_after_use();
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if let Some(Either::Left(object)) = self.source.take_if(|_| *self.must_close.get_mut()) {
            // This stops the connection's task, and so closes the socket even in mid-statement.
            drop(Object::take(object));
        }
    }
}
