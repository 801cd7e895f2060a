//! A deadpool-postgres pool as a [`Driver`].

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Instant;

use deadpool::managed::Manager;
use deadpool_postgres::{Object, ObjectId, Pool, StatementCache};
use parking_lot::Mutex;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};
use txn_core::ErrorKind;
use txn_sql::{CancelRequest, Dialect, Driver, Row, SqlError};

use crate::address::Address;
use crate::cache::{Cache, Shape};
use crate::cancel::Canceller;
use crate::error::{Error, Result};
use crate::link::{Link, Notes, Source};

const DEFAULT_CACHE_SIZE: usize = 256;

pub(crate) struct Postgres {
    pub pool: Pool,
    pub shapes: Mutex<Cache<Arc<Shape>>>,
    pub cache_size: AtomicUsize,
    pub names_statements: AtomicBool,
    address: Address,
    canceller: Canceller,
    notes: Mutex<HashMap<ObjectId, (SignOfLife, Arc<Notes>)>>,
}

/// deadpool's own cache, which has no limit, serves only to show that a connection still exists.
type SignOfLife = Weak<StatementCache>;

impl Postgres {
    pub fn new(pool: Pool, canceller: Canceller) -> Postgres {
        Postgres {
            address: Address::of(pool.manager()),
            pool,
            shapes: Mutex::default(),
            cache_size: AtomicUsize::new(DEFAULT_CACHE_SIZE),
            names_statements: AtomicBool::new(true),
            canceller,
            notes: Mutex::default(),
        }
    }

    async fn start_notes(&self, object: &Object) -> Arc<Notes> {
        let notes = Arc::new(Notes {
            cancel_request: self.canceller.request_for(object).await,
            ..Notes::default()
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

    const BLOCKING: bool = false;

    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn location(&self) -> String {
        self.address.server.clone()
    }

    fn name(&self) -> Option<String> {
        self.address.database.clone()
    }

    fn capacity(&self) -> Option<usize> {
        Some(self.pool.status().max_size)
    }

    async fn acquire(&self, _deadline: Option<Instant>) -> Result<Link> {
        // Boxed, because they hold the whole of connecting.
        let object = Box::pin(self.pool.get()).await?;
        let known = (self.notes.lock().get(&Object::id(&object))).map(|it| Arc::clone(&it.1));
        let notes = match known {
            Some(notes) => notes,
            None => Box::pin(self.start_notes(&object)).await,
        };
        Ok(Link::new(Source::Pool(object), notes))
    }

    fn is_closed(&self) -> bool {
        self.pool.is_closed()
    }

    async fn connect_aside(&self) -> Result<Link> {
        let mut client = self.pool.manager().create().await?;
        self.pool.manager().detach(&mut client);
        Ok(Link::new(Source::Aside(client), Arc::default()))
    }

    fn discard(&self, link: Link) {
        link.close_after_use();
    }

    async fn run(&self, link: &mut Link, sql: &str) -> Result<Vec<Row>> {
        let texts = |row: &SimpleQueryRow| -> Result<Row> {
            (0..row.len())
                .map(|at| Ok(row.try_get(at)?.unwrap_or_default().to_owned()))
                .collect()
        };
        let messages = link.ready().await?.simple_query(sql).await?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(texts(row)),
            _ => None,
        });
        rows.collect()
    }

    fn describe(&self, error: &Error) -> SqlError {
        error.describe()
    }

    fn wrap(error: txn_core::Error) -> Error {
        error.into()
    }

    fn advise(error: Error, kind: ErrorKind, advice: &'static str) -> Error {
        error.advised(txn_core::Error::new(kind, advice))
    }

    fn overlap(link: &Link) -> Option<Link> {
        Some(link.clone())
    }

    fn cancel_request(&self, link: &Link) -> Option<CancelRequest> {
        link.notes().cancel_request.clone()
    }

    fn has_closed(link: &Link) -> bool {
        link.client().is_closed()
    }
}
