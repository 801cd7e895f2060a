//! One call's key, and what a scope does with it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use txn_core::adapter::sleep;
use txn_core::participant::BoxFuture;
use txn_core::{Error, ErrorKind, Once, Transaction};
use txn_sql::AnyDatabase;
use txn_sql::library::{Schema, check_name, misuse, to_json};

use crate::sweep::sweep_if_due;
use crate::table::{Claim, Entry, NO_REQUEST, Stored, Table, VERSION};

const NAME_LIMIT: usize = 100;
const KEY_LIMIT: usize = 255;
const LONGEST_KEEP: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// An expired row is replaced, which another call or a sweep may be doing too.
const MOST_CLAIMS: usize = 4;
/// How long a root asks after its commit, and how long for each try.
const PATIENCE: Duration = Duration::from_secs(15);
const PROBE_LIMIT: Duration = Duration::from_secs(5);
const PROBE_PAUSE: Duration = Duration::from_millis(100);

/// What the keys of one name share.
#[derive(Clone)]
pub(crate) struct Settings {
    pub name: String,
    pub database: AnyDatabase,
    pub schema: Schema,
    /// Tells its table from others.
    pub place: String,
    pub keep_for: Duration,
    pub result_limit: usize,
}

/// The key of one call, from [`Keys::of`](crate::Keys::of).
#[derive(Clone)]
#[must_use = "give it to `once`"]
pub struct Key {
    settings: Arc<Settings>,
    id: String,
    request: String,
    /// Why it cannot be used, which the call will say.
    fault: Option<Error>,
    made: Instant,
}

impl Key {
    pub(crate) fn new(settings: &Arc<Settings>, key: &str) -> Key {
        let fault = match key.len() {
            1..=KEY_LIMIT
                if (Duration::from_millis(1)..=LONGEST_KEEP).contains(&settings.keep_for) =>
            {
                check_name("the name of the keys", &settings.name, NAME_LIMIT).err()
            }
            1..=KEY_LIMIT => Some(misuse("`keep_for` must be from 1 ms to 100 years")),
            length => Some(misuse(format!(
                "a key has {length} bytes; use 1 to {KEY_LIMIT}"
            ))),
        };
        Key {
            settings: Arc::clone(settings),
            id: hash(format!("{}\0{key}", settings.name)),
            request: NO_REQUEST.to_owned(),
            fault,
            made: Instant::now(),
        }
    }

    /// Has a call with this key and another `request` fail with `KeyReused`.
    ///
    /// Only a hash of its JSON is stored. The order of maps does not count, but that of a `HashSet`
    /// would, so use a `BTreeSet`.
    pub fn matching(mut self, request: &(impl Serialize + ?Sized)) -> Key {
        match serde_json::to_value(request) {
            Ok(mut json) => {
                json.sort_all_objects();
                self.request = hash(json.to_string());
            }
            Err(cause) => {
                let what = "the request of `matching` cannot be written as JSON";
                self.fault
                    .get_or_insert(Error::with_cause(ErrorKind::Misuse, what, cause));
            }
        }
        self
    }

    fn entry(&self, writer: String) -> Entry<'_> {
        Entry {
            id: &self.id,
            name: &self.settings.name,
            request: &self.request,
            writer,
            keep_for: self.settings.keep_for,
        }
    }

    async fn table(&self) -> Result<Table, Error> {
        self.settings.schema.find().await.map(Table)
    }

    /// Gives the row of the call that had the key first, if there was one.
    async fn take(&self, is_root: bool) -> Result<Option<Stored>, Error> {
        self.fault.clone().map_or(Ok(()), Err)?;
        let (table, entry) = (
            self.table().await?,
            self.entry(Transaction::require()?.id().to_string()),
        );
        for _ in 0..MOST_CLAIMS {
            let claim = match table.claim(&entry).await? {
                // A new transaction is cheaper than a new connection.
                Claim::Unseen if is_root => break,
                Claim::Unseen => table.read_committed(&self.id).await?,
                claim => claim,
            };
            match claim {
                Claim::Taken => return Ok(None),
                Claim::Stored(row) if row.is_expired && row.writer != entry.writer => {
                    table.delete_if_expired(&self.id).await?
                }
                Claim::Stored(row) => return Ok(Some(row)),
                Claim::Unseen => {}
            }
        }
        Err(Error::new(
            ErrorKind::Conflict,
            "another transaction has changed the key; call again",
        ))
    }

    fn decode<T: DeserializeOwned>(&self, row: &Stored) -> Result<T, Error> {
        let (name, writer) = (&self.settings.name, &row.writer);
        let is_other_request =
            ![&*self.request, &*row.request].contains(&NO_REQUEST) && self.request != row.request;
        let undecodable = |cause: String| {
            let what = format!(
                "a call with this key of `{name}` has committed, so it is not run again, but its stored \
                 result cannot be decoded; keep the result's type able to read what it once was"
            );
            Error::with_cause(ErrorKind::Unsupported, &what, cause)
        };
        if row.version > VERSION {
            Err(undecodable(format!(
                "a later release wrote it, in version {}",
                row.version
            )))
        } else if is_other_request {
            let message = format!(
                "this key of `{name}` has been used for another request; give each request its own key"
            );
            Err(Error::new(ErrorKind::KeyReused, message))
        } else if row.result.is_empty()
            && Transaction::current().is_some_and(|it| it.id().to_string() == *writer)
        {
            Err(misuse(format!(
                "a call with this key of `{name}` is still running in this transaction; let it end first"
            )))
        } else if row.result.is_empty() {
            let message = format!(
                "transaction {writer} committed this key of `{name}` in the middle of its call; check the \
                 data, and delete its row in `txn_once` to run the call again"
            );
            Err(Error::new(ErrorKind::InDoubt, message))
        } else {
            serde_json::from_str(&row.result).map_err(|it| undecodable(it.to_string()))
        }
    }

    async fn settle(self, writer: String) -> Option<bool> {
        let (mut table, since) = (self.table().await.ok()?, Instant::now());
        table.0.time_limit = PROBE_LIMIT;
        loop {
            match table.final_writer(&self.entry("probe".to_owned())).await {
                Ok(found) if found.as_ref() == Some(&writer) => return Some(true),
                // Its row may have come and gone.
                Ok(_) => return (self.made.elapsed() < self.settings.keep_for).then_some(false),
                Err(_) if since.elapsed() > PATIENCE => return None,
                Err(_) => sleep(PROBE_PAUSE).await,
            }
        }
    }
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + 'static> Once<T> for Key {
    fn is_blocking(&self) -> bool {
        self.settings.database.is_blocking()
    }

    fn claim(&self, is_root: bool) -> BoxFuture<'_, Result<Option<T>, Error>> {
        Box::pin(async move {
            self.take(is_root)
                .await?
                .map(|it| self.decode(&it))
                .transpose()
        })
    }

    fn store<'a>(&'a self, result: &T) -> BoxFuture<'a, Result<(), Error>> {
        let json = to_json("the result of a `once` call", result);
        Box::pin(async move {
            let (json, result_limit) = (json?, self.settings.result_limit);
            if json.len() > result_limit {
                return Err(misuse(format!(
                    "the result of a `once` call has {} bytes of JSON, and the limit is {result_limit}; \
                     return the id of the data in its place, or raise the limit with `with_result_limit`",
                    json.len()
                )));
            }
            let table = self.table().await?;
            table
                .store(&self.entry(Transaction::require()?.id().to_string()), json)
                .await?;
            sweep_if_due(table, &self.settings.place, self.settings.keep_for);
            Ok(())
        })
    }

    fn has_committed(&self, transaction: &Transaction) -> BoxFuture<'static, Option<bool>> {
        let (key, id) = (self.clone(), transaction.id());
        Box::pin(async move { Box::pin(key.settle(id.to_string())).await })
    }
}

/// The first 128 bits of SHA-256. Hashes are part of the stored format.
fn hash(text: String) -> String {
    hex::encode(&Sha256::digest(text)[..16])
}

txn_core::__debug!(Key { id });
