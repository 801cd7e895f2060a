//! Knows a MySQL connection again when it comes back from its pool, so that it is set up and asked
//! for its id only once. Its instrumentation is the only place for a note.

use std::any::Any;
use std::sync::Arc;

use diesel::QueryResult;
use diesel::connection::{DynInstrumentation, Instrumentation, InstrumentationEvent};
use diesel_async::AsyncConnection;
use txn_sql::{Monitor, opaque};

struct Note {
    monitor: Arc<Monitor>,
    /// Diesel's default instrumentation, whose place this has taken.
    next: DynInstrumentation,
}

impl Instrumentation for Note {
    fn on_connection_event(&mut self, event: InstrumentationEvent<'_>) {
        self.next.on_connection_event(event);
    }
}

/// Gives no monitor if the application has given the connection its own instrumentation.
pub(super) async fn attach(
    connection: &mut impl AsyncConnection,
) -> QueryResult<Option<Arc<Monitor>>> {
    if let Some(note) = connection.instrumentation().downcast_ref::<Note>() {
        return Ok(Some(Arc::clone(&note.monitor)));
    }
    connection.batch_execute(opaque::MYSQL_SET_UP).await?;
    let next = DynInstrumentation::default_instrumentation();
    let type_of = |it: &dyn Instrumentation| (it as &dyn Any).type_id();
    if type_of(connection.instrumentation()) != type_of(&*next) {
        return Ok(None);
    }
    let monitor = Arc::default();
    connection.set_instrumentation(Note {
        monitor: Arc::clone(&monitor),
        next,
    });
    Ok(Some(monitor))
}
