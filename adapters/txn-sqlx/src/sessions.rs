//! Knows a connection again when it comes back from its pool, so that a MySQL session is set up,
//! and asked which it is, only once.
//!
//! sqlx has no place for a note on a connection. But a statement from the connection's own cache
//! has the same columns in memory each time, and no other connection's has those while we keep them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use sqlx::{Connection, Executor, Result, SqlSafeStr, Statement};
use txn_sql::Monitor;

use crate::Backend;

type Session<DB> = (<DB as sqlx::Database>::Statement, Arc<Monitor>);

#[derive_where::derive_where(Default)]
pub(crate) struct Sessions<DB: Backend> {
    known: Mutex<HashMap<usize, Session<DB>>>,
    /// Its connections keep no statements, so every one seems new.
    lacks_cache: AtomicBool,
}

impl<DB: Backend> Sessions<DB> {
    /// Sets the connection up if it is new. Gives `None` if it will not be known again.
    pub async fn greet(
        &self,
        connection: &mut DB::Connection,
        pool_size: u32,
    ) -> Result<Option<Arc<Monitor>>> {
        let Some(set_up) = DB::SET_UP else {
            return Ok(None);
        };
        let statement = self.telltale(connection).await;
        let key = (statement.as_ref().and_then(|it| it.columns().first()))
            .map(|it| std::ptr::from_ref(it).addr());
        if let Some(known) = key.and_then(|key| Some(Arc::clone(&self.known.lock().get(&key)?.1))) {
            return Ok(Some(known));
        }
        DB::executor(connection).execute(set_up).await?;
        let (id, mut known) = (Arc::default(), self.known.lock());
        // Nothing says when a connection has closed.
        if known.len() > 4 * pool_size as usize {
            known.clear();
        }
        known.extend(key.zip(statement.map(|it| (it, Arc::clone(&id)))));
        Ok(key.map(|_| id))
    }

    async fn telltale(&self, connection: &mut DB::Connection) -> Option<DB::Statement> {
        if self.lacks_cache.load(Ordering::Relaxed) && connection.cached_statements_size() == 0 {
            return None;
        }
        let prepared = DB::executor(connection).prepare("SELECT 'txn'".into_sql_str());
        let statement = prepared.await.ok();
        let has_cache = connection.cached_statements_size() > 0;
        self.lacks_cache.store(!has_cache, Ordering::Relaxed);
        statement.filter(|_| has_cache)
    }
}
