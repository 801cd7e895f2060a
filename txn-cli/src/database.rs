//! One database, and whether it answers.

use std::collections::BTreeSet;
use std::convert::identity;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use sqlx::pool::PoolOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};
use tokio::time::timeout;
use txn_core::participant::BoxFuture;
use txn_core::two_phase::Recoverable;
use txn_core::{Error, ErrorKind};
use txn_sql::{AnyDatabase, Dialect, Handle, Row};
use txn_sqlx::{Backend, Db};

use crate::config::Address;
use crate::failure::Failure;

const CONNECT_LIMIT: Duration = Duration::from_secs(4);
const QUERY_LIMIT: Duration = Duration::from_secs(5);
const CLOSE_LIMIT: Duration = Duration::from_millis(500);

type Options<DB> = <<DB as sqlx::Database>::Connection as Connection>::Options;

pub struct Database {
    pub name: String,
    pub handle: AnyDatabase,
    pub pool: Box<dyn Pool>,
    file: Option<PathBuf>,
    /// Why it cannot be used.
    pub trouble: Option<Trouble>,
    /// What earlier releases have left prepared on its server, with no coordinator.
    pub leftovers: Vec<String>,
}

pub struct Trouble {
    pub text: String,
    /// The database is there, and this program may not enter.
    pub is_refusal: bool,
}

pub trait Pool: Recoverable + Send + Sync {
    /// A pool would try for long, and then keep the reason to itself.
    fn connect(&self) -> BoxFuture<'_, sqlx::Result<()>>;
    fn close(&self) -> BoxFuture<'_, ()>;
}

impl<DB: Backend> Pool for Db<DB> {
    fn connect(&self) -> BoxFuture<'_, sqlx::Result<()>> {
        Box::pin(async { self.pool().connect_options().connect().await?.close().await })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.pool().close())
    }
}

impl Database {
    /// It does not connect yet.
    pub fn new(Address { name, url }: &Address) -> Result<Database, Failure> {
        let (scheme, rest) = url.split_once(':').unwrap_or_default();
        // The start of such a password would pass for a host, and its end for a database.
        let is_cut = |rest: &str| {
            rest.split_once(['/', '?', '#'])
                .is_some_and(|it| it.1.contains('@'))
        };
        let (place, options) = rest.split_once('?').unwrap_or((rest, ""));
        let has_stray_password = place.contains("password=")
            || (options.split('&'))
                .any(|it| it.contains("password=") && !it.starts_with("password="));
        let opened = match (scheme, rest.strip_prefix("//")) {
            ("sqlite", _) => Database::lazy::<sqlx::Sqlite>(name, url, identity),
            (_, Some(rest)) if is_cut(rest) => Err(
                "write `/`, `?`, `#` and `@` in a password as `%2F`, `%3F`, `%23` and `%40`".into(),
            ),
            _ if has_stray_password => {
                Err("its first option must follow `?`, and each other `&`".into())
            }
            ("postgres" | "postgresql", Some(_)) => {
                // PgBouncer refuses that parameter unless it was told of it.
                Database::lazy::<sqlx::Postgres>(name, url, |it| it.extra_float_digits(None))
            }
            ("mysql" | "mariadb", Some(_)) => Database::lazy::<sqlx::MySql>(name, url, identity),
            _ => Err(
                "it must start with `postgres://`, `mysql://`, `mariadb://` or `sqlite:`".into(),
            ),
        };
        opened.map_err(|cause: String| {
            Failure::WrongCall(format!("the URL of `{name}` is wrong: {cause}"))
        })
    }

    fn lazy<DB: Backend>(
        name: &str,
        url: &str,
        adjust: fn(Options<DB>) -> Options<DB>,
    ) -> Result<Database, String> {
        // Looking must not make a file.
        let url = url.replace("mode=rwc", "mode=rw");
        let options = Options::<DB>::from_str(&url).map_err(|it| it.to_string())?;
        let pool = PoolOptions::new()
            .max_connections(2)
            .acquire_timeout(CONNECT_LIMIT);
        let db = Db::<DB>::new(pool.connect_lazy_with(adjust(options)));
        Ok(Database {
            name: name.to_owned(),
            handle: db.any_database(),
            pool: Box::new(db),
            file: url
                .parse::<SqliteConnectOptions>()
                .ok()
                .filter(|_| url.starts_with("sqlite:"))
                .map(|it| it.get_filename().to_owned()),
            trouble: None,
            leftovers: Vec::new(),
        })
    }

    pub async fn reach(&mut self) {
        let (cause, is_refusal) = match timeout(CONNECT_LIMIT, self.pool.connect()).await {
            Ok(Ok(())) => {
                self.leftovers = match timeout(QUERY_LIMIT * 2, self.handle.leftovers(false)).await
                {
                    Ok(Ok(leftovers)) => leftovers,
                    // MySQL shows its branches only to some logins, but only MariaDB can have these.
                    Ok(Err(cause)) if cause.to_string().contains("XAER_RMERR") => Vec::new(),
                    Ok(Err(cause)) => vec![format!("`{}` {cause}", self.name)],
                    Err(_) => vec![format!(
                        "`{}` did not list its XA transactions in time",
                        self.name
                    )],
                };
                return;
            }
            Ok(Err(error)) => {
                let is_gone =
                    (self.file.iter()).any(|it| it.try_exists().is_ok_and(|exists| !exists));
                (error.to_string(), is_refusal(&error) && !is_gone)
            }
            Err(_) => (format!("no answer came within {CONNECT_LIMIT:?}"), false),
        };
        let text = format!(
            "`{}` ({}) cannot be reached: {cause}",
            self.name,
            self.label()
        );
        self.trouble = Some(Trouble { text, is_refusal });
    }

    pub async fn close(&self) {
        let _it_ends_with_the_process = timeout(CLOSE_LIMIT, self.pool.close()).await;
    }

    pub fn dialect(&self) -> Dialect {
        self.handle.dialect()
    }

    /// Its kind and its place, with no login.
    pub fn label(&self) -> String {
        self.handle.resource().to_string()
    }

    pub async fn ask(&self, sql: impl Into<String>) -> Result<Vec<Row>, Error> {
        let silence = |_| {
            Error::new(
                ErrorKind::TimedOut,
                format!("{} gave no answer within {QUERY_LIMIT:?}", self.label()),
            )
        };
        timeout(QUERY_LIMIT, self.handle.run(sql.into()))
            .await
            .map_err(silence)?
    }

    /// The schemas that have a table called `name`. On MySQL only the URL's own is searched, since the
    /// others belong to other applications.
    pub async fn schemas_with(&self, name: &str) -> Result<Vec<Option<String>>, Error> {
        let sql = match self.dialect() {
            Dialect::Postgres => format!(
                "SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace WHERE relname = '{name}' AND relkind IN ('r', 'p') ORDER BY 1"
            ),
            Dialect::MySql => format!(
                "SELECT '' FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = '{name}'"
            ),
            _ => format!(
                "SELECT substr(name, 1, max(length(name) - length('_{name}'), 0)) FROM sqlite_master WHERE type = 'table' AND (name = '{name}' OR name GLOB '?*_{name}') ORDER BY 1"
            ),
        };
        let schemas = self.ask(sql).await?.concat().into_iter();
        Ok(schemas
            .map(|it| Some(it).filter(|it| !it.is_empty()))
            .collect())
    }
}

pub fn reachable(all: &[Database]) -> impl Iterator<Item = &Database> {
    all.iter().filter(|it| it.trouble.is_none())
}

pub fn troubles(all: &[Database]) -> Vec<String> {
    all.iter()
        .filter_map(|it| Some(it.trouble.as_ref()?.text.clone()))
        .collect()
}

/// Each once, though several databases may be on its server.
pub fn leftovers(all: &[Database]) -> Vec<String> {
    let distinct = BTreeSet::from_iter(all.iter().flat_map(|it| &it.leftovers));
    distinct.into_iter().cloned().collect()
}

/// A database that has been dropped is no refusal.
fn is_refusal(error: &sqlx::Error) -> bool {
    match error.as_database_error() {
        Some(it) => {
            !(it.code().as_deref() == Some("3D000") || it.message().starts_with("Unknown database"))
        }
        None => {
            !matches!(error, sqlx::Error::Io(it) if it.kind() != std::io::ErrorKind::InvalidData)
        }
    }
}
