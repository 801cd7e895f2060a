//! What differs between Diesel's databases.

mod bound;
#[cfg(any(feature = "mysql", feature = "mariadb"))]
mod mysql;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

use diesel::QueryResult;
use diesel::backend::Backend;
use diesel::query_builder::{QueryBuilder, QueryFragment};
use diesel::result::{DatabaseErrorInformation, DatabaseErrorKind, Error as DieselError};
use diesel::row::{Field, Row};
use txn_sql::{Dialect, SqlError};

pub use self::bound::Bound;
pub(crate) use self::sealed::Target;

/// A connection that [`Db`](crate::Db) supports: `PgConnection`, `MysqlConnection`,
/// `MariadbConnection` or `SqliteConnection`, each with its cargo feature. It is sealed, and only
/// for use as a bound.
#[diagnostic::on_unimplemented(
    message = "txn-diesel does not support `{Self}` in this build",
    note = "use one of Diesel's own connections, and turn on txn-diesel's feature `postgres`, `mysql`, `mariadb` or `sqlite`"
)]
pub trait DbConnection: sealed::Particulars {}

#[diagnostic::do_not_recommend]
impl<C: sealed::Particulars> DbConnection for C {}

mod sealed {
    use std::sync::Arc;
    use std::time::Duration;

    use diesel::backend::{Backend, DieselReserveSpecialization};
    use diesel::connection::{AnsiTransactionManager, LoadConnection};
    use diesel::expression::QueryMetadata;
    use diesel::r2d2::R2D2Connection;
    use diesel::sql_types::Untyped;
    use diesel::{QueryResult, deserialize, sql_query};
    use txn_sql::sqlite::Place;
    use txn_sql::{Dialect, Monitor, Query, Row, SqlError};

    /// What a URL says. It may hold a password, and so has no `Debug`.
    pub struct Target {
        pub url: String,
        /// A server's `host:port`.
        pub address: String,
        pub name: Option<String>,
        pub place: Option<Place>,
    }

    impl Target {
        #[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb"))]
        pub fn on_server(dialect: Dialect, url: &str) -> Target {
            let (address, name) = txn_sql::opaque::address(dialect, url);
            Target {
                url: url.to_owned(),
                address,
                name,
                place: None,
            }
        }

        pub fn is_temporary(&self) -> bool {
            self.place.as_ref().is_some_and(Place::is_temporary)
        }
    }

    pub trait Particulars:
        R2D2Connection<TransactionManager = AnsiTransactionManager>
        + LoadConnection<Backend: Backend<QueryBuilder: Default> + Default>
        + LoadConnection<Backend: QueryMetadata<Untyped> + DieselReserveSpecialization>
        + 'static
    {
        const DIALECT: Dialect;
        /// A query whose answer differs between any two databases.
        const IDENTITY: &'static str;

        fn target(url: &str) -> QueryResult<Target>;

        fn describe(sqlstate: Option<&str>, message: &str) -> SqlError;

        fn text(value: <Self::Backend as Backend>::RawValue<'_>) -> deserialize::Result<String>;

        /// Runs one query.
        fn rows(&mut self, sql: &str) -> QueryResult<Vec<Row>> {
            let rows = self.load(sql_query(sql))?;
            rows.map(|row| super::texts_of(&row?, Self::text)).collect()
        }

        /// Always [`query`](super::query), whose bounds only each database can prove.
        fn query(&mut self, query: &Query) -> QueryResult<Vec<Row>>;

        fn location(&mut self, target: &Target) -> QueryResult<String> {
            Ok(target.address.clone())
        }

        /// Settings that are stored in the database.
        fn set_up_database(&mut self, _busy_timeout: Duration) -> QueryResult<()> {
            Ok(())
        }

        /// Settings for a connection that the adapter has opened.
        fn set_defaults(&mut self, _target: &Target, _busy_timeout: Duration) -> QueryResult<()> {
            Ok(())
        }

        /// What the monitor needs of any connection, besides the instrumentation.
        fn attach(&mut self, _monitor: &Arc<Monitor>, _busy_timeout: Duration) -> QueryResult<()> {
            Ok(())
        }
    }
}

#[cfg(any(
    feature = "postgres",
    feature = "mysql",
    feature = "mariadb",
    feature = "sqlite"
))]
fn query<C: DbConnection>(
    connection: &mut C,
    query: &txn_sql::Query,
) -> QueryResult<Vec<txn_sql::Row>>
where
    for<'a> Bound<'a>: QueryFragment<C::Backend>,
{
    if !query.gives_rows {
        return Ok(vec![vec![
            connection
                .execute_returning_count(&Bound(query))?
                .to_string(),
        ]]);
    }
    let rows = connection.load(Bound(query))?;
    rows.map(|row| texts_of(&row?, C::text)).collect()
}

/// Has `text` read each value that is not null.
pub fn texts_of<'a, DB: Backend>(
    row: &impl Row<'a, DB>,
    text: impl Fn(DB::RawValue<'_>) -> diesel::deserialize::Result<String>,
) -> QueryResult<txn_sql::Row> {
    let fields = (0..row.field_count()).filter_map(|at| row.get(at));
    let texts: Result<_, _> =
        (fields.map(|it| it.value().map_or(Ok(String::new()), &text))).collect();
    texts.map_err(DieselError::DeserializationError)
}

/// A query that cannot be built has no text, and is never sent.
pub(crate) fn sql_of<C: DbConnection>(query: &dyn QueryFragment<C::Backend>) -> String {
    let mut builder = <C::Backend as Backend>::QueryBuilder::default();
    let built = query.to_sql(&mut builder, &C::Backend::default());
    built.map(|()| builder.finish()).unwrap_or_default()
}

/// An error that is not recognised gets no code, which leaves a commit in doubt.
pub(crate) fn describe<C: DbConnection>(error: &DieselError) -> SqlError {
    use DatabaseErrorKind::{ClosedConnection, UnableToSendCommand};
    match error {
        DieselError::DatabaseError(_, details)
            if C::DIALECT == Dialect::Postgres
                && let Some(code) = farewell(&**details) =>
        {
            SqlError::database(code, details.message())
        }
        DieselError::DatabaseError(ClosedConnection | UnableToSendCommand, _) => {
            SqlError::connection(error)
        }
        DieselError::DatabaseError(_, details) => {
            let state = details.sqlstate();
            C::describe(state.as_ref().map(|it| it.as_str()), details.message())
        }
        // Diesel answers for SQLite when it knows that the transaction is gone.
        DieselError::TransactionRolledBackByDatabase => {
            SqlError::database(1, "no transaction is active")
        }
        _ => SqlError::client(error),
    }
}

/// The reasons for ending a session that say what became of its transaction. libpq may put its own
/// words about the closed connection in place of the code.
fn farewell(details: &dyn DatabaseErrorInformation) -> Option<&'static str> {
    let reason = (details.message()).strip_prefix("FATAL:  terminating connection due to ");
    let is = |code, words| match details.sqlstate() {
        Some(state) => state.as_str() == code,
        None => reason.is_some_and(|it| it.starts_with(words)),
    };
    let known = [
        ("25P03", "idle-in-transaction timeout"),
        ("40001", "conflict with recovery"),
    ];
    let found = known.into_iter().find(|&(code, words)| is(code, words));
    found.map(|it| it.0)
}
