//! Finding a library's tables, once for each pool, and making them.

use std::collections::BTreeSet;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use txn_core::adapter::unobserved;
use txn_core::{Error, ErrorKind, Isolation, Mode, Scope};

use super::checks::check_name;
use super::tables::{Format, Tables};
use crate::database::{AnyDatabase, Handle};
use crate::dialect::{Argument, Dialect, Place, Standing};
use crate::support::{CLEANUP_LIMIT, error, within};

/// PostgreSQL would cut a longer name short.
const NAME_LIMIT: usize = 63;
const TIME_LIMIT: Duration = Duration::from_secs(30);
const CANNOT_ROLL_BACK: &str = "SELECT 'lax' FROM information_schema.tables WHERE table_schema = ? \
    AND table_name = ? AND engine IN ('MyISAM', 'Aria', 'MEMORY')";

/// Where the application wants a library's tables. Clones are cheap.
#[derive(Clone, Debug)]
pub struct Schema {
    /// As the application has named them, before any server is asked.
    wanted: Tables,
    found: Arc<OnceLock<Arc<Place>>>,
}

impl Schema {
    /// The schema called `name`, or else the one that a new connection of `db` would use.
    pub fn new(format: &'static Format, db: &impl Handle, name: Option<&str>) -> Schema {
        let database: AnyDatabase = db.any_database().plain();
        Schema {
            found: database.place_of(format.owner, name),
            wanted: Tables {
                database,
                time_limit: TIME_LIMIT,
                format,
                place: Arc::new(Place::named(name)),
            },
        }
    }

    /// The statements that make the tables. They are kept for ever, since sqlx takes only static text.
    pub fn ddl(&self) -> &'static str {
        static MADE: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        let (ddl, mut made) = (ddl(&self.wanted), MADE.lock());
        let ddl = made.get(&*ddl).copied().unwrap_or_else(|| ddl.leak());
        made.insert(ddl);
        ddl
    }

    /// The tables, wherever the caller's own session would look for them. They may be missing.
    pub async fn find(&self) -> Result<Tables, Error> {
        let place = match self.found.get() {
            Some(place) => Arc::clone(place),
            None => Box::pin(self.look()).await?,
        };
        Ok(Tables {
            place,
            ..self.wanted.clone()
        })
    }

    /// A new connection has nothing left over from other work, and needs no place in the pool. But
    /// some pools set their connections up in ways that txn cannot repeat.
    async fn look(&self) -> Result<Arc<Place>, Error> {
        let Tables {
            database,
            format,
            place: wanted,
            ..
        } = &self.wanted;
        (wanted.schema.iter())
            .try_for_each(|it| check_name("the name of a schema", it, NAME_LIMIT))?;
        let Some(sql) = wanted.look(database.dialect(), format.tables[0]) else {
            return Ok(Arc::clone(self.found.get_or_init(|| Arc::clone(wanted))));
        };
        let read = |rows: Vec<_>| Place::read(rows.into_iter().next().unwrap_or_default());
        let aside = within(CLEANUP_LIMIT, database.run_aside(sql.clone())).await;
        let place = match aside.and_then(Result::ok).map(read) {
            Some(place) if place.standing == Standing::Usable => place,
            aside => {
                let pooled = self
                    .wanted
                    .reading(Isolation::ReadCommitted, database.run(sql))
                    .await;
                match (pooled.map(read), aside) {
                    (Ok(pooled), Some(aside)) if aside.standing > pooled.standing => aside,
                    (Err(_), Some(aside)) if aside.standing == Standing::Missing => aside,
                    (pooled, _) => pooled?,
                }
            }
        };
        Ok(match place.standing {
            Standing::Missing => Arc::new(place),
            _ => Arc::clone(self.found.get_or_init(|| Arc::new(place))),
        })
    }

    /// Makes the tables if they are missing. Those that a migration has made need no right to create any.
    pub async fn create(&self) -> Result<Tables, Error> {
        let tables = self.find().await?;
        let tables = match read_each(&tables).await {
            Ok(()) => tables,
            Err(_) => {
                let made = self.make(&tables).await;
                // Instances that start together may collide, and then one of them has made the tables.
                let tables = self.find().await?;
                if let Err(unread) = read_each(&tables).await {
                    let what = format!(
                        "the tables could be neither read nor made; if they are missing, run the \
                         statements of `{}::ddl` as a login that may create tables",
                        tables.format.owner
                    );
                    return Err(error::failed(&what, made.err().unwrap_or(unread)));
                }
                tables
            }
        };
        check_engine(&tables).await.map(|()| tables)
    }

    async fn make(&self, tables: &Tables) -> Result<(), Error> {
        let (database, ddl) = (&tables.database, ddl(tables));
        let dialect = database.dialect();
        if !dialect.is_server() {
            let scope = unobserved(Scope::new(Mode::Suppress));
            return scope.run_async(database.run(ddl)).await.map(drop);
        }
        let make = async {
            // It is refused to a login that may not make schemas, even if this one exists.
            if let Some(name) = &self.wanted.place.schema {
                let create = format!("CREATE SCHEMA IF NOT EXISTS {}", dialect.quote(name));
                drop(database.run_aside(create).await);
            }
            let role = Some(&tables.place.role).filter(|it| !it.is_empty());
            let role = role.map(|it| format!("SET LOCAL ROLE {};", dialect.quote(it)));
            database
                .run_aside(role.unwrap_or_default() + &ddl)
                .await
                .map(drop)
        };
        let made = within(TIME_LIMIT, make).await;
        made.unwrap_or_else(|| Err(error::no_answer(database.resource())))
    }
}

fn ddl(tables: &Tables) -> String {
    let template = tables.format.ddl[tables.database.dialect() as usize];
    tables.query(template, &[]).sql
}

async fn read_each(tables: &Tables) -> Result<(), Error> {
    let template = format!(
        "SELECT 'none' FROM {} WHERE 1 = 0",
        tables.format.tables.join(", ")
    );
    let read = tables.database.run(tables.query(&template, &[]).sql);
    tables
        .reading(Isolation::ReadCommitted, read)
        .await
        .map(drop)
}

async fn check_engine(tables: &Tables) -> Result<(), Error> {
    let (Dialect::MySql, Some(schema)) = (tables.database.dialect(), &tables.place.schema) else {
        return Ok(());
    };
    let table = tables.format.tables[0];
    let names = [Argument::Text(schema), Argument::Text(table)];
    let ask = tables.reading(
        Isolation::ReadCommitted,
        tables.ask(CANNOT_ROLL_BACK, &names),
    );
    match ask.await?.is_empty() {
        true => Ok(()),
        false => Err(Error::new(
            ErrorKind::Resource,
            format!("`{table}` cannot roll back; run `ALTER TABLE {table} ENGINE = InnoDB`"),
        )),
    }
}
