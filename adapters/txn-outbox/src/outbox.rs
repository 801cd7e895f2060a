//! The handle that sends messages, and looks after those that are stuck.

use std::sync::Arc;

use txn_core::adapter::block_on;
use txn_core::{Error, ErrorKind};
use txn_sql::{AnyDatabase, Handle};

use crate::bell::Bell;
use crate::call::{Call, Runtime, where_it_is_made};
use crate::message::{KEY_LIMIT, Message, NAME_LIMIT, check, misuse};
use crate::table::{Backlog, Entry, Remedy, State, Table};

const DEFAULT_BODY_LIMIT: usize = 1 << 20;

/// A named queue of messages in one database. Clones are cheap.
#[derive(Clone)]
pub struct Outbox {
    /// As the application gave it, with its hooks.
    database: AnyDatabase,
    body_limit: usize,
    pub(crate) table: Arc<Table>,
    pub(crate) bell: Arc<Bell>,
    pub(crate) runtime: Runtime,
}

impl Outbox {
    /// The outbox called `name` in the database of `db`, which is any adapter's handle. The name has
    /// 1 to 100 bytes, and no NUL. All outboxes of a database share its tables.
    pub fn new(name: impl Into<String>, db: &impl Handle) -> Outbox {
        let (name, database) = (name.into(), db.any_database());
        Outbox {
            bell: Bell::of(database.resource().to_string(), name.clone()),
            table: Arc::new(Table::new(name, database.plain())),
            database,
            body_limit: DEFAULT_BODY_LIMIT,
            runtime: Runtime::default().unless_in_another(),
        }
    }

    /// Sets how many bytes of JSON a message may have. The default is 1 MiB.
    #[must_use]
    pub fn with_body_limit(self, body_limit: usize) -> Outbox {
        Outbox { body_limit, ..self }
    }

    /// Stores `message` in the caller's transaction, with one insert. With no transaction it
    /// commits at once.
    pub fn send<M: Message>(&self, message: &M) -> Result<(), Error> {
        if !self.database.is_blocking() {
            return Err(misuse(
                "`send` would block on an async database handle; use `send_async`",
            ));
        }
        block_on(self.send_async(message))
    }

    /// [`send`](Self::send) for async code.
    pub fn send_async<M: Message>(
        &self,
        message: &M,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<'_, M> {
        let insert = self.insert(message);
        where_it_is_made(async move {
            (self.database.run(insert?).await).map_err(Table::advise)?;
            let bell = Arc::clone(&self.bell);
            txn_core::after_commit(move || bell.ring());
            Ok(())
        })
    }

    fn insert<M: Message>(&self, message: &M) -> Result<String, Error> {
        self.check_name()?;
        check("the name of a message", M::NAME, NAME_LIMIT)?;
        let key = message.key();
        if let Some(key) = &key {
            check(&format!("the key of a `{}`", M::NAME), key, KEY_LIMIT)?;
        }
        let body = serde_json::to_string(message).map_err(|cause| {
            let what = format!("a `{}` cannot be written as JSON", M::NAME);
            Error::with_cause(ErrorKind::Misuse, &what, cause)
        })?;
        if body.len() > self.body_limit {
            return Err(misuse(format!(
                "a `{}` has {} bytes of JSON, and the limit is {}; send the id of the data in its \
                 place, or raise the limit with `with_body_limit`",
                M::NAME,
                body.len(),
                self.body_limit
            )));
        }
        Ok(self.table.insert(M::NAME, key.as_deref(), &body))
    }

    /// The statements that make the tables, for applications that make theirs by migration.
    pub fn ddl(&self) -> &'static str {
        self.table.ddl()
    }

    /// Makes the tables if they are missing. A relay does this when it starts.
    pub fn create_tables(&self) -> Call<()> {
        self.call(|table| async move { table.create().await })
    }

    /// Counts the messages. It reads all of them.
    pub fn backlog(&self) -> Call<Backlog> {
        self.call(|table| async move { table.backlog().await })
    }

    /// The first 100 messages in `state` whose ids are above `after`. Start with 0, and pass the last
    /// id to get the next ones.
    pub fn list(&self, state: State, after: i64) -> Call<Vec<Entry>> {
        self.call(move |table| async move { table.list(state, after).await })
    }

    /// Gives a parked message a full set of attempts again. Says whether it was parked.
    pub fn retry(&self, id: i64) -> Call<bool> {
        self.unpark(Remedy::Retry, Some(id), |count| count > 0)
    }

    /// [`retry`](Self::retry) for all parked messages. Gives their number.
    pub fn retry_all(&self) -> Call<u64> {
        self.unpark(Remedy::Retry, None, |count| count)
    }

    /// Deletes a parked message, so that those behind its key go on. Says whether it was parked.
    pub fn discard(&self, id: i64) -> Call<bool> {
        self.unpark(Remedy::Discard, Some(id), |count| count > 0)
    }

    /// [`discard`](Self::discard) for all parked messages. Gives their number.
    pub fn discard_all(&self) -> Call<u64> {
        self.unpark(Remedy::Discard, None, |count| count)
    }

    fn unpark<T: 'static>(&self, remedy: Remedy, id: Option<i64>, answer: fn(u64) -> T) -> Call<T> {
        let bell = Arc::clone(&self.bell);
        self.call(move |table| async move {
            let count = table.unpark(remedy, id).await?;
            txn_core::after_commit(move || bell.ring());
            Ok(answer(count))
        })
    }

    pub(crate) fn check_name(&self) -> Result<(), Error> {
        check("the name of an outbox", &self.table.name, NAME_LIMIT)
    }

    fn call<T: 'static, F>(&self, work: impl FnOnce(Arc<Table>) -> F) -> Call<T>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let (checked, work) = (self.check_name(), work(Arc::clone(&self.table)));
        Call::new(&self.runtime, async move {
            checked?;
            work.await
        })
    }
}

impl std::fmt::Debug for Outbox {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Outbox")
            .field("name", &self.table.name)
            .field("database", self.database.resource())
            .finish_non_exhaustive()
    }
}
