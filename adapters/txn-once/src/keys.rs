//! The handle that gives keys.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use txn_sql::Handle;
use txn_sql::library::{Call, Runtime, Schema};

use crate::key::{Key, Settings};
use crate::table::FORMAT;

const DEFAULT_KEEP: Duration = Duration::from_secs(7 * 24 * 3600);
const DEFAULT_RESULT_LIMIT: usize = 1 << 20;

/// A named set of keys in one database. Clones are cheap.
#[derive(Clone)]
pub struct Keys {
    settings: Arc<Settings>,
    runtime: Runtime,
}

impl Keys {
    /// The keys called `name` in the database of `db`, which is any adapter's handle. The name has 1 to
    /// 100 bytes, and no NUL. Give each function its own, since a key has one result.
    pub fn new(name: impl Into<String>, db: &impl Handle) -> Keys {
        let database = db.any_database();
        let settings = Settings {
            name: name.into(),
            schema: Schema::new(&FORMAT, db, None),
            place: database.resource().to_string(),
            database,
            keep_for: DEFAULT_KEEP,
            result_limit: DEFAULT_RESULT_LIMIT,
        };
        Keys {
            settings: Arc::new(settings),
            runtime: Runtime::current(false),
        }
    }

    /// Keeps the table in the schema `name`, which is made with it. On MySQL that is another database
    /// of the same server. On SQLite the table's name starts with it.
    #[must_use]
    pub fn in_schema(self, name: impl AsRef<str>) -> Keys {
        self.changed(|it| {
            it.schema = Schema::new(&FORMAT, &it.database, Some(name.as_ref()));
            it.place = format!("{} {}", it.database.resource(), name.as_ref());
        })
    }

    /// How long a key lasts from the start of its call, up to 100 years. The default is 7 days.
    #[must_use]
    pub fn keep_for(self, time: Duration) -> Keys {
        self.changed(|it| it.keep_for = time)
    }

    /// Sets how many bytes of JSON a result may have. The default is 1 MiB.
    #[must_use]
    pub fn with_result_limit(self, bytes: usize) -> Keys {
        self.changed(|it| it.result_limit = bytes)
    }

    fn changed(mut self, change: impl FnOnce(&mut Settings)) -> Keys {
        change(Arc::make_mut(&mut self.settings));
        self
    }

    /// The key for `once`. As text it has 1 to 255 bytes, and is compared exactly.
    pub fn of(&self, key: impl Display) -> Key {
        Key::new(&self.settings, &key.to_string())
    }

    /// The statements that make the table, for applications that make theirs by migration.
    pub fn ddl(&self) -> &'static str {
        self.settings.schema.ddl()
    }

    /// Makes the table if it is missing.
    pub fn create_tables(&self) -> Call<()> {
        let schema = self.settings.schema.clone();
        Call::new(
            &self.runtime,
            async move { schema.create().await.map(drop) },
        )
    }
}

impl std::fmt::Debug for Keys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Keys")
            .field(&self.settings.name)
            .field(&self.settings.database)
            .finish()
    }
}
