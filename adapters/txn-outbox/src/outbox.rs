//! The handle that sends messages, and looks after those that are stuck.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryFutureExt;
use txn_core::Error;
use txn_core::adapter::block_on;
use txn_sql::library::{Call, Runtime, Schema, check_name, misuse, to_json, where_it_is_made};
use txn_sql::{AnyDatabase, Handle};

use crate::bell::Bell;
use crate::id::MessageId;
use crate::message::{Headers, KEY_LIMIT, Message, NAME_LIMIT};
use crate::table::{Backlog, Draft, Entry, FORMAT, Remedy, State, Table};

const DEFAULT_BODY_LIMIT: usize = 1 << 20;
const HEADER_LIMIT: usize = 16 << 10;
const LONGEST_DELAY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

type AddHeaders = Arc<dyn Fn(&mut Headers) + Send + Sync>;

/// A named queue of messages in one database. Clones are cheap.
#[derive(Clone)]
pub struct Outbox {
    name: Arc<str>,
    /// As the application gave it, with its hooks.
    database: AnyDatabase,
    schema: Schema,
    body_limit: usize,
    header_sources: Vec<AddHeaders>,
    pub(crate) bell: Arc<Bell>,
    pub(crate) runtime: Runtime,
}

impl Outbox {
    /// The outbox called `name` in the database of `db`, which is any adapter's handle. The name has
    /// 1 to 100 bytes, and no NUL. All outboxes of a schema share its tables.
    pub fn new(name: impl Into<String>, db: &impl Handle) -> Outbox {
        let (name, database) = (name.into(), db.any_database());
        Outbox {
            bell: Bell::of(database.resource().to_string(), name.clone()),
            name: name.into(),
            schema: Schema::new(&FORMAT, db, None),
            database,
            body_limit: DEFAULT_BODY_LIMIT,
            header_sources: Vec::new(),
            runtime: Runtime::current(false),
        }
    }

    /// Keeps the tables in the schema `name`, which is made with them. On MySQL that is another
    /// database of the same server. On SQLite the tables' names start with it.
    #[must_use]
    pub fn in_schema(self, name: impl AsRef<str>) -> Outbox {
        let schema = Schema::new(&FORMAT, &self.database, Some(name.as_ref()));
        Outbox { schema, ..self }
    }

    /// Sets how many bytes of JSON a message may have. The default is 1 MiB.
    #[must_use]
    pub fn with_body_limit(self, body_limit: usize) -> Outbox {
        Outbox { body_limit, ..self }
    }

    /// Has `add` give each message headers, after those of earlier calls. It runs in the sender's task,
    /// so it sees task-locals.
    #[must_use]
    pub fn with_headers(mut self, add: impl Fn(&mut Headers) + Send + Sync + 'static) -> Outbox {
        self.header_sources.push(Arc::new(add));
        self
    }

    /// Stores `message` in the caller's transaction, with one insert. With no transaction it
    /// commits at once.
    pub fn send<M: Message>(&self, message: &M) -> Result<(), Error> {
        self.block_on("send", self.send_async(message))
    }

    /// [`send`](Self::send) for async code.
    pub fn send_async<M: Message>(
        &self,
        message: &M,
    ) -> impl Future<Output = Result<(), Error>> + Send + use<'_, M> {
        self.store(message, None).map_ok(drop)
    }

    /// [`send`](Self::send) for a message that is not handled before `delay` has passed, which may be
    /// up to 100 years. Until then its id can [`discard`](Self::discard) it.
    pub fn schedule<M: Message>(&self, message: &M, delay: Duration) -> Result<MessageId, Error> {
        self.block_on("schedule", self.schedule_async(message, delay))
    }

    /// [`schedule`](Self::schedule) for async code.
    pub fn schedule_async<M: Message>(
        &self,
        message: &M,
        delay: Duration,
    ) -> impl Future<Output = Result<MessageId, Error>> + Send + use<'_, M> {
        self.store(message, Some(delay))
    }

    fn block_on<T>(
        &self,
        call: &str,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        match self.database.is_blocking() {
            true => block_on(work),
            false => Err(misuse(format!(
                "`{call}` would block on an async database handle; use `{call}_async`"
            ))),
        }
    }

    fn store<M: Message>(
        &self,
        message: &M,
        delay: Option<Duration>,
    ) -> impl Future<Output = Result<MessageId, Error>> + Send + use<'_, M> {
        let draft = self.draft(message, delay);
        where_it_is_made(async move {
            let (draft, headers) = (draft?, self.headers()?);
            let id = self
                .find()
                .await?
                .insert(&self.database, &draft, &headers)
                .await?;
            self.ring_after_commit();
            Ok(id)
        })
    }

    fn draft<M: Message>(&self, message: &M, delay: Option<Duration>) -> Result<Draft, Error> {
        let (name, key) = (M::NAME, message.key());
        check_name("the name of a message", name, NAME_LIMIT)?;
        (key.iter())
            .try_for_each(|it| check_name(format_args!("the key of a `{name}`"), it, KEY_LIMIT))?;
        if delay.is_some_and(|it| it > LONGEST_DELAY) {
            return Err(misuse(format!(
                "the delay of a `{name}` is over 100 years; choose a shorter one"
            )));
        }
        let body = to_json(format_args!("a `{name}`"), message)?;
        if body.len() > self.body_limit {
            return Err(misuse(format!(
                "a `{name}` has {} bytes of JSON, and the limit is {}; send the id of the data in its \
                 place, or raise the limit with `with_body_limit`",
                body.len(),
                self.body_limit
            )));
        }
        Ok(Draft {
            name,
            key,
            body,
            delay,
        })
    }

    fn headers(&self) -> Result<String, Error> {
        let mut headers = Headers::default();
        #[cfg(feature = "opentelemetry")]
        crate::trace::inject(&mut headers);
        self.header_sources.iter().for_each(|add| add(&mut headers));
        match to_json("the headers", &headers)? {
            json if json.len() <= HEADER_LIMIT => Ok(json),
            json => Err(misuse(format!(
                "the headers have {} bytes of JSON, and the limit is {HEADER_LIMIT}; put the rest in the body",
                json.len()
            ))),
        }
    }

    fn ring_after_commit(&self) {
        let bell = Arc::clone(&self.bell);
        txn_core::after_commit(move || bell.ring());
    }

    /// The statements that make the tables, for applications that make theirs by migration.
    pub fn ddl(&self) -> &'static str {
        self.schema.ddl()
    }

    /// Makes the tables if they are missing. A relay does this when it starts.
    pub fn create_tables(&self) -> Call<()> {
        self.call(|it| async move { it.create().await.map(drop) })
    }

    /// The names of the outboxes that have messages in its tables. It reads all of those.
    pub fn neighbours(&self) -> Call<Vec<String>> {
        self.call(|it| async move { it.find().await?.outboxes().await })
    }

    /// Counts the messages that are due or parked. It reads all of those.
    pub fn backlog(&self) -> Call<Backlog> {
        self.call(|it| async move { it.find().await?.backlog().await })
    }

    /// The first 100 messages in `state` that come after the id `after`. Start with 0, and pass the
    /// last id to get the next ones.
    pub fn list(&self, state: State, after: impl Into<MessageId>) -> Call<Vec<Entry>> {
        let after = after.into();
        self.call(move |it| async move { it.find().await?.list(state, after).await })
    }

    /// The message with that id, unless it has been handled or discarded.
    pub fn get(&self, id: impl Into<MessageId>) -> Call<Option<Entry>> {
        let id = id.into();
        self.call(move |it| async move { it.find().await?.get(id).await })
    }

    /// Gives a parked message a full set of attempts again. Says whether it was parked.
    pub fn retry(&self, id: impl Into<MessageId>) -> Call<bool> {
        self.mend(Remedy::Retry, Some(id.into()), |count| count > 0)
    }

    /// [`retry`](Self::retry) for all parked messages. Gives their number.
    pub fn retry_all(&self) -> Call<u64> {
        self.mend(Remedy::Retry, None, |count| count)
    }

    /// Deletes a parked message, so that those behind its key go on, or a scheduled one that no relay
    /// has found due. Says whether it was either.
    pub fn discard(&self, id: impl Into<MessageId>) -> Call<bool> {
        self.mend(Remedy::Discard, Some(id.into()), |count| count > 0)
    }

    /// [`discard`](Self::discard) for all parked messages. Gives their number.
    pub fn discard_all(&self) -> Call<u64> {
        self.mend(Remedy::Discard, None, |count| count)
    }

    fn mend<T: 'static>(
        &self,
        remedy: Remedy,
        id: Option<MessageId>,
        answer: fn(u64) -> T,
    ) -> Call<T> {
        self.call(move |it| async move {
            let table = it.find().await?;
            let count = match id {
                Some(id) => table.mend_one(remedy, id).await?,
                None => table.mend_all(remedy).await?,
            };
            it.ring_after_commit();
            Ok(answer(count))
        })
    }

    async fn find(&self) -> Result<Table, Error> {
        Table::of(&self.name, self.schema.find()).await
    }

    pub(crate) async fn create(&self) -> Result<Table, Error> {
        Table::of(&self.name, self.schema.create()).await
    }

    fn call<T: 'static, F>(&self, work: impl FnOnce(Outbox) -> F) -> Call<T>
    where
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        Call::new(&self.runtime, work(self.clone()))
    }
}

txn_core::__debug!(Outbox { name, database });
