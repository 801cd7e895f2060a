//! rusqlite as a [`Driver`], with its pool.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{ArcReentrantMutexGuard, Mutex, RawMutex, RawThreadId, ReentrantMutex};
use rusqlite::fallible_iterator::FallibleIterator;
use rusqlite::types::ValueRef;
use rusqlite::{Batch, Error, Result, Statement};
use txn_core::FromError;
use txn_sql::sqlite::Place;
use txn_sql::{About, Dialect, Driver, Monitor, Query, Row, SqlError, Status, Value};

use crate::hooks::Hooked;
use crate::{Builder, error};

/// The pool opens a connection for whoever needs one, so nobody waits. It keeps this many.
const MAX_IDLE: usize = 32;

pub(crate) struct Rusqlite {
    idle: Arc<Mutex<Vec<Open>>>,
    settings: Builder,
    location: String,
    // Last, so that a temporary file is closed before it is removed.
    place: Place,
}

#[derive(Clone)]
struct Open {
    connection: Arc<ReentrantMutex<Hooked>>,
    monitor: Arc<Monitor>,
}

/// A connection out of the pool. It goes back when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Pooled(Arc<Taken>);

struct Taken {
    open: Open,
    home: Mutex<Option<Arc<Mutex<Vec<Open>>>>>,
}

impl Pooled {
    pub fn lock(&self) -> ArcReentrantMutexGuard<RawMutex, RawThreadId, Hooked> {
        self.0.open.connection.lock_arc()
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        if let Some(home) = self.home.get_mut() {
            let mut idle = home.lock();
            if idle.len() < MAX_IDLE {
                idle.push(self.open.clone());
            }
        }
    }
}

impl Rusqlite {
    /// Connects once, so that a bad path fails here.
    pub fn open(settings: Builder, path: &Path) -> Result<Rusqlite> {
        let place = Place::of(path).map_err(Rusqlite::wrap)?;
        let first = connect(&settings, &place)?;
        let reported = first.connection.lock().path().map(PathBuf::from);
        let path = reported.filter(|it| it != Path::new(""));
        Ok(Rusqlite {
            idle: Arc::new(Mutex::new(vec![first])),
            location: txn_sql::file_location(path.as_deref().unwrap_or(place.path())),
            settings,
            place,
        })
    }
}

fn connect(settings: &Builder, place: &Place) -> Result<Open> {
    let monitor = Arc::new(Monitor::of_hooks());
    let connection = Arc::new(ReentrantMutex::new(settings.connect(place, &monitor)?));
    Ok(Open {
        connection,
        monitor,
    })
}

impl Driver for Rusqlite {
    type Connection = Pooled;
    type Error = Error;

    const BLOCKING: bool = true;

    fn about(&self) -> About {
        let mut about = About::new(Dialect::Sqlite, self.location.clone(), None);
        about.is_temporary = self.place.is_temporary();
        about
    }

    fn capacity(&self) -> usize {
        usize::MAX
    }

    fn on_file(&self, path: &Path) -> Option<Result<Rusqlite>> {
        Some(Rusqlite::open(self.settings.clone(), path))
    }

    async fn acquire(&self, _deadline: Option<Instant>) -> Result<Pooled> {
        let idle = self.idle.lock().pop();
        Ok(Pooled(Arc::new(Taken {
            open: idle.map_or_else(|| connect(&self.settings, &self.place), Ok)?,
            home: Mutex::new(Some(Arc::clone(&self.idle))),
        })))
    }

    async fn connect_aside(&self) -> Result<Pooled> {
        self.acquire(None).await
    }

    fn discard(connection: Pooled) {
        *connection.0.home.lock() = None;
    }

    async fn run(connection: &mut Pooled, sql: &str) -> Result<Vec<Row>> {
        let connection = connection.0.open.connection.lock();
        // Every transaction sends these two, and parsing them is a good part of what it costs.
        if matches!(sql, "BEGIN IMMEDIATE" | "COMMIT") {
            connection.prepare_cached(sql)?.raw_execute()?;
            return Ok(Vec::new());
        }
        let mut statements = Batch::new(&connection, sql);
        let mut found = Vec::new();
        while let Some(mut statement) = statements.next()? {
            read_rows(&mut statement, &mut found)?;
        }
        Ok(found)
    }

    async fn query(
        &self,
        connection: &mut Pooled,
        query: &Query,
        _: impl FnOnce(),
    ) -> Result<Vec<Row>> {
        let connection = connection.0.open.connection.lock();
        let mut statement = connection.prepare_cached(&query.sql)?;
        for (at, value) in (1..).zip(&query.values) {
            match value {
                Value::Integer(it) => statement.raw_bind_parameter(at, it),
                Value::Text(it) => statement.raw_bind_parameter(at, it),
                Value::Bytes(it) => statement.raw_bind_parameter(at, it),
            }?;
        }
        let mut found = Vec::new();
        match query.gives_rows {
            true => read_rows(&mut statement, &mut found)?,
            false => found.push(vec![statement.raw_execute()?.to_string()]),
        }
        Ok(found)
    }

    fn describe(error: &Error) -> SqlError {
        error::describe(error)
    }

    fn wrap(error: txn_core::Error) -> Error {
        Error::from_error(error)
    }

    fn monitor(connection: &Pooled) -> Option<&Arc<Monitor>> {
        Some(&connection.0.open.monitor)
    }

    fn duplicate(connection: &Pooled) -> Option<Pooled> {
        Some(connection.clone())
    }

    fn status(connection: &Pooled) -> Status {
        match connection.0.open.connection.lock().is_autocommit() {
            true => Status::Idle,
            false => Status::InTransaction,
        }
    }
}

fn read_rows(statement: &mut Statement<'_>, found: &mut Vec<Row>) -> Result<()> {
    let columns = 0..statement.column_count();
    let mut rows = statement.raw_query();
    while let Some(row) = rows.next()? {
        let values = columns.clone().map(|at| row.get_ref(at).map(text));
        found.push(values.collect::<Result<_>>()?);
    }
    Ok(())
}

fn text(value: ValueRef<'_>) -> String {
    match value {
        ValueRef::Null => String::new(),
        ValueRef::Integer(number) => number.to_string(),
        ValueRef::Real(number) => number.to_string(),
        ValueRef::Text(it) | ValueRef::Blob(it) => String::from_utf8_lossy(it).into_owned(),
    }
}
