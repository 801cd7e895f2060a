//! Knows a connection again when it comes back from its pool, so that MySQL is asked only once
//! which session it is.
//!
//! sqlx has no place for a note on a connection. But a statement from the connection's own cache
//! has the same columns in memory each time, and no other connection's has those while we keep them.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use sqlx::{Executor, SqlSafeStr, Statement};

use crate::Backend;

pub(crate) type SessionId = Arc<OnceLock<u64>>;

pub(crate) struct Sessions<DB: Backend>(Mutex<HashMap<usize, (DB::Statement, SessionId)>>);

impl<DB: Backend> Sessions<DB> {
    pub fn new() -> Sessions<DB> {
        Sessions(Mutex::default())
    }

    /// `None` if the connection may have no cache, or is broken.
    pub async fn recall(
        &self,
        connection: &mut DB::Connection,
        pool_size: u32,
    ) -> Option<SessionId> {
        if DB::cached_statements(connection) == 0 {
            return None;
        }
        let prepared = DB::executor(connection).prepare("SELECT 'txn'".into_sql_str());
        let statement = prepared.await.ok()?;
        let key = std::ptr::from_ref(statement.columns().first()?).addr();
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // Nothing says when a connection has closed.
        if known.len() > 4 * pool_size as usize {
            known.clear();
        }
        let (_, id) = known
            .entry(key)
            .or_insert_with(|| (statement, Arc::default()));
        Some(Arc::clone(id))
    }
}
