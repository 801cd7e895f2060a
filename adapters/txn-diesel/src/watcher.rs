//! The instrumentation that tells a connection's monitor about every statement.

use std::fmt::{self, Write};
use std::sync::Arc;

use diesel::connection::{DebugQuery, Instrumentation, InstrumentationEvent};
use diesel::result::Error;
use txn_sql::{Monitor, SqlError};

use crate::DbConnection;

pub(crate) struct Watcher {
    pub monitor: Arc<Monitor>,
    /// The application's own instrumentation.
    pub next: Option<Box<dyn Instrumentation>>,
    pub describe: fn(&Error) -> SqlError,
}

impl Watcher {
    /// The connection's watcher, unless it has none or something has replaced it.
    pub fn of<C: DbConnection>(connection: &mut C) -> Option<&mut Watcher> {
        connection.instrumentation().downcast_mut()
    }
}

impl Instrumentation for Watcher {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        match &event {
            InstrumentationEvent::StartQuery { query, .. } => {
                self.monitor.statement_started(|| sql_of(*query));
            }
            InstrumentationEvent::FinishQuery { error, .. } => {
                (self.monitor).statement_finished(error.map(self.describe).as_ref());
            }
            _ => {}
        }
        self.next.on_connection_event(event);
    }
}

/// The statement's text, without the cost of printing its values.
fn sql_of(query: &dyn DebugQuery) -> String {
    struct UpToBinds(String);

    impl Write for UpToBinds {
        fn write_str(&mut self, piece: &str) -> fmt::Result {
            match piece {
                " -- binds: " => Err(fmt::Error),
                _ => self.0.write_str(piece),
            }
        }
    }

    let mut text = UpToBinds(String::new());
    // Otherwise it fails only for a query that cannot be built, and so is never sent.
    let _ = write!(text, "{query}");
    text.0
}
