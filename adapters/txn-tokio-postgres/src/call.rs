//! From SQL text and borrowed parameters to a statement that is running.
//!
//! A statement must not need its caller once it has the connection. So the caller encodes the
//! parameters first, for the types that the pool remembers. If it remembers none, or the server now
//! wants others, the attempt only learns them, and the caller makes another.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio_postgres::types::Type;
use txn_core::{ErrorKind, Transaction};
use txn_sql::{Database, Output, Running};

use crate::attempt::Attempt;
use crate::cache::Shape;
use crate::driver::Postgres;
use crate::error::{Error, Result};
use crate::link::Link;
use crate::parameters::Encoded;

/// Enough to find a statement stale, to learn, to learn again after a further change, and to run.
const MOST_ATTEMPTS: usize = 4;

const FAILED_LOOKUP: &str = "the statement has run, but one of its columns now has a type that \
    cannot be looked up without prepared statements; cast that column with `::text`";

pub(crate) struct Call<'db, 'sql> {
    pub database: &'db Database<Postgres>,
    pub sql: &'sql str,
    pub made_in: Option<Transaction>,
    pub names_statements: bool,
    /// Its rows are read at the caller's pace, so nothing may be sent behind it.
    pub is_stream: bool,
}

impl Call<'_, '_> {
    /// Gives the statement's first result, and the rest. `run` sends the attempt.
    pub async fn start<T: Send + 'static>(
        self,
        encode: impl Fn(&[Type]) -> Result<Vec<Encoded>>,
        run: impl FnOnce(&Link, Attempt, Output<T, Error>) -> BoxFuture<'_, Result<T>>
        + Copy
        + Send
        + 'static,
    ) -> Result<(T, Running<T, Error>)> {
        let (database, sql, shapes) = (self.database, self.sql, &self.database.driver().shapes);
        let made_in = self.made_in.clone().or_else(Transaction::current);
        let mut shape = shapes.lock().get(sql).cloned();
        let (mut attempts_left, mut renews_types) = (MOST_ATTEMPTS, false);
        loop {
            let values = match &shape {
                Some(known) => match self.check(known).and_then(|()| encode(&known.parameters)) {
                    Err(error) if error.is_wrong_type() && !renews_types => {
                        shapes.lock().remove(sql);
                        (shape, renews_types) = (None, true);
                        continue;
                    }
                    values => Some(values?),
                },
                None => encode(&[]).ok().filter(|_| self.names_statements),
            };
            // Learning names a statement, which has to be closed before a pooler moves us on.
            let needs_transaction = shape.is_none() && !self.names_statements;
            let runs_unnamed = shape.is_some() && !self.names_statements;
            let attempt = Attempt {
                database: database.clone(),
                sql: (shape.as_ref()).map_or_else(|| sql.into(), |it| Arc::clone(&it.sql)),
                shape,
                values,
                names_statements: self.names_statements,
                renews_types,
            };
            let statement = match (database.statement(made_in.clone(), sql), needs_transaction) {
                (statement, true) => statement.in_transaction(),
                (statement, _) if self.is_stream => statement,
                (statement, _) => statement.overlapping(),
            };
            let started = statement.start(move |link, output| run(link, attempt, output));
            let mut running = started.await?;
            let error = match running.result().await {
                Ok(first) => return Ok((first, running)),
                Err(error) => error,
            };
            if runs_unnamed && error.is_of_a_type_lookup(sql) {
                let kind = made_in.map_or(ErrorKind::InDoubt, |_| ErrorKind::Unsupported);
                return Err(error.advised(txn_core::Error::new(kind, FAILED_LOOKUP)));
            }
            attempts_left -= 1;
            shape = error.learned_shape().cloned();
            let may_repeat = shape.is_some() || made_in.is_none() && error.is_stale_statement();
            if !may_repeat || attempts_left == 0 {
                return Err(error);
            }
        }
    }

    fn check(&self, shape: &Shape) -> Result<()> {
        let Some(kind) = (shape.custom_type.as_ref()).filter(|_| !self.names_statements) else {
            return Ok(());
        };
        // The schema may change to a type that works.
        self.database.driver().shapes.lock().remove(self.sql);
        let message = format!(
            "tokio-postgres needs prepared statements to look up the type `{kind}`, and this handle \
             is without them; cast such a column with `::text`, and such a parameter with \
             `::text::{kind}`"
        );
        Err(Error::ours(ErrorKind::Unsupported, message))
    }
}
