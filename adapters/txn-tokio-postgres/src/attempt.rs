//! One try at a statement, on the connection that it was given.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, RowStream, Statement};
use txn_sql::Database;

use crate::cache::Shape;
use crate::driver::Postgres;
use crate::error::{Cause, Error, Result, STALLED_LOOKUP};
use crate::link::Link;
use crate::parameters::Encoded;
use crate::stall::unless_stalled;

/// The classes of error that a statement prepared for an older schema can give.
const MAY_BE_OUT_OF_DATE: [&str; 3] = ["0A", "42", "XX"];

pub(crate) struct Attempt {
    pub database: Database<Postgres>,
    pub sql: Arc<str>,
    /// What the pool remembered of the statement.
    pub shape: Option<Arc<Shape>>,
    /// `None` if the attempt can only learn the shape.
    pub values: Option<Vec<Encoded>>,
    pub names_statements: bool,
    /// The connection may remember an enum or a composite type as it no longer is.
    pub renews_types: bool,
}

impl Attempt {
    /// Sends the statement, unless its values were not encoded for the types that it takes.
    pub async fn send(&self, link: &Link) -> Result<RowStream> {
        let client = link.ready().await?;
        if let (Some(shape), false) = (&self.shape, self.names_statements) {
            return Box::pin(self.send_unnamed(client, shape)).await;
        }
        let statement = match self.prepared_on(link) {
            Some(statement) => statement,
            None => Box::pin(self.prepare(link)).await?,
        };
        Ok(client.query_raw(&statement, self.values()).await?)
    }

    /// [`send`](Self::send) for a statement that needs no answer first and has no columns. The first
    /// poll puts the whole of it in line.
    pub fn send_at_once<'a>(
        &'a self,
        link: &Link,
        client: &'a Client,
    ) -> Option<impl Future<Output = Result<RowStream>> + use<'a>> {
        let shape = self.shape.as_ref().filter(|it| !it.has_columns)?;
        let statement = match self.names_statements {
            true => Some(self.prepared_on(link)?),
            false => None,
        };
        Some(async move {
            match statement {
                Some(statement) => Ok(client.query_raw(&statement, self.values()).await?),
                None => self.send_unnamed(client, shape).await,
            }
        })
    }

    fn prepared_on(&self, link: &Link) -> Option<Statement> {
        let (shape, mut statements) = (self.shape.as_ref()?, link.notes().statements.lock());
        let cached = statements.get(&self.sql);
        (cached.filter(|it| Arc::ptr_eq(&it.0, shape))).map(|it| it.1.clone())
    }

    /// Forgets what a failure puts in doubt.
    pub fn forget_after(&self, error: &Error) {
        let shapes = &self.database.driver().shapes;
        let class = error.code().and_then(|it| it.code().get(..2));
        if error.is_stale_statement() {
            // A change seldom touches only one statement, and each would cost a transaction.
            shapes.lock().clear();
        } else if class.is_some_and(|it| MAY_BE_OUT_OF_DATE.contains(&it)) {
            shapes.lock().remove(&self.sql);
        }
    }

    pub fn values(&self) -> &[Encoded] {
        self.values.as_deref().unwrap_or_default()
    }

    /// If a column's type is no longer built in, the driver looks that up behind the statement's rows,
    /// and never gets past many. All else that it waits for comes with the first answer, unless a
    /// notice from planning sends part of that ahead.
    async fn send_unnamed(&self, client: &Client, shape: &Shape) -> Result<RowStream> {
        let typed = Vec::from_iter(self.values().iter().zip(shape.parameters.clone()));
        let sending = client.query_typed_raw(&self.sql, typed);
        if !shape.has_columns {
            return Ok(sending.await?);
        }
        let Some(answer) = unless_stalled(sending).await else {
            self.database.driver().shapes.lock().remove(&self.sql);
            return Err(Cause::Unusable(STALLED_LOOKUP).into());
        };
        Ok(answer?)
    }

    async fn prepare(&self, link: &Link) -> Result<Statement> {
        if self.renews_types {
            link.client().clear_type_cache();
        }
        let statement = link.client().prepare(&self.sql).await.inspect_err(|it| {
            // The driver's own statements for looking up types are gone, and it cannot renew them.
            if it.code() == Some(&SqlState::INVALID_SQL_STATEMENT_NAME) {
                link.close_after_use();
            }
        })?;
        let limit = self.database.driver().cache_size.load(Ordering::Relaxed);
        let shape = self.remember(&statement, limit);
        if self.names_statements {
            let entry = (Arc::clone(&shape), statement.clone());
            let mut statements = link.notes().statements.lock();
            statements.set_capacity(limit);
            statements.insert(Arc::clone(&self.sql), entry);
        } else if shape.custom_type.is_some() {
            link.close_after_use();
        }
        let encoded_for = self.shape.as_ref().map_or(&[][..], |it| &it.parameters);
        match self.values.is_some() && shape.takes(encoded_for) {
            true => Ok(statement),
            false => Err(Cause::OtherTypes(shape).into()),
        }
    }

    /// Keeps the pool's shape if it still holds, since other connections' statements depend on it.
    fn remember(&self, statement: &Statement, limit: usize) -> Arc<Shape> {
        let mut shapes = self.database.driver().shapes.lock();
        if let Some(known) = (shapes.get(&self.sql)).filter(|it| it.takes(statement.params())) {
            return Arc::clone(known);
        }
        let shape = Arc::new(Shape::of(&self.sql, statement));
        shapes.set_capacity(limit);
        shapes.insert(Arc::clone(&self.sql), Arc::clone(&shape));
        shape
    }
}
