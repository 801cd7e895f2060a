//! A deadpool-postgres pool as a [`Driver`].

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Instant;

use deadpool::managed::Manager;
use deadpool_postgres::{Object, ObjectId, Pool, StatementCache};
use either::Either;
use parking_lot::Mutex;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};
use txn_core::ErrorKind;
use txn_sql::{About, Driver, Monitor, Query, Row, SqlError, Status};

use crate::cache::{self, Cache, Shape};
use crate::cancel::Canceller;
use crate::error::{Error, Result};
use crate::link::{Link, Notes};
use crate::{address, bound};

const DEFAULT_CACHE_SIZE: usize = 256;

pub(crate) struct Postgres {
    pub pool: Pool,
    pub shapes: Cache<Arc<Shape>>,
    pub cache_size: AtomicUsize,
    pub names_statements: AtomicBool,
    canceller: Canceller,
    notes: Mutex<HashMap<ObjectId, (SignOfLife, Arc<Notes>)>>,
}

/// deadpool's own cache, which has no limit, serves only to show that a connection still exists.
type SignOfLife = Weak<StatementCache>;

impl Postgres {
    pub fn new(pool: Pool, canceller: Canceller) -> Postgres {
        Postgres {
            pool,
            shapes: cache::empty(),
            cache_size: AtomicUsize::new(DEFAULT_CACHE_SIZE),
            names_statements: AtomicBool::new(true),
            canceller,
            notes: Mutex::default(),
        }
    }

    async fn start_notes(&self, object: &Object) -> Arc<Notes> {
        let notes = Arc::new(Notes {
            monitor: self.canceller.monitor_for(object).await.map(Arc::new),
            statements: cache::empty(),
        });
        let mut known = self.notes.lock();
        known.retain(|_, (connection, _)| connection.strong_count() > 0);
        let connection = Arc::downgrade(&object.statement_cache);
        known.insert(Object::id(object), (connection, Arc::clone(&notes)));
        notes
    }
}

impl Driver for Postgres {
    type Connection = Link;
    type Error = Error;

    fn about(&self) -> About {
        address::about(self.pool.manager())
    }

    /// It has none once it is closed.
    fn capacity(&self) -> usize {
        self.pool.status().max_size
    }

    async fn acquire(&self, _deadline: Option<Instant>) -> Result<Link> {
        // Boxed, because they hold the whole of connecting.
        let object = Box::pin(self.pool.get()).await?;
        let known = (self.notes.lock().get(&Object::id(&object))).map(|it| Arc::clone(&it.1));
        let notes = match known {
            Some(notes) => notes,
            None => Box::pin(self.start_notes(&object)).await,
        };
        Ok(Link::new(Either::Left(object), notes))
    }

    async fn connect_aside(&self) -> Result<Link> {
        let mut client = self.pool.manager().create().await?;
        self.pool.manager().detach(&mut client);
        let notes = Notes {
            statements: cache::empty(),
            monitor: None,
        };
        Ok(Link::new(Either::Right(Box::new(client)), Arc::new(notes)))
    }

    fn discard(link: Link) {
        link.close_after_use();
    }

    async fn run(link: &mut Link, sql: &str) -> Result<Vec<Row>> {
        let text = |row: &SimpleQueryRow, at| Ok(row.try_get(at)?.unwrap_or_default().to_owned());
        let messages = link.ready().await?.simple_query(sql).await?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some((0..row.len()).map(|at| text(row, at)).collect()),
            _ => None,
        });
        rows.collect()
    }

    async fn query(
        &self,
        link: &mut Link,
        query: &Query,
        is_in_line: impl FnOnce() + Send,
    ) -> Result<Vec<Row>> {
        let names = self.names_statements.load(Ordering::Relaxed);
        let cache_size = names.then(|| self.cache_size.load(Ordering::Relaxed));
        bound::run(link, query, cache_size, is_in_line).await
    }

    fn describe(error: &Error) -> SqlError {
        error.describe()
    }

    fn wrap(error: txn_core::Error) -> Error {
        error.into()
    }

    fn advise(error: Error, kind: ErrorKind, advice: &'static str) -> Error {
        error.advised(txn_core::Error::new(kind, advice))
    }

    fn monitor(link: &Link) -> Option<&Arc<Monitor>> {
        link.notes().monitor.as_ref()
    }

    fn duplicate(link: &Link) -> Option<Link> {
        Some(link.clone())
    }

    fn status(link: &Link) -> Status {
        match link.client().is_closed() {
            true => Status::Closed,
            false => Status::Unknown,
        }
    }
}
