//! What differs between diesel-async's databases.

#[cfg(any(feature = "mysql", feature = "mariadb"))]
mod mysql;
#[cfg(any(feature = "mysql", feature = "mariadb"))]
mod mysql_session;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "postgres")]
mod postgres_binds;

use diesel::backend::Backend;
use diesel::{QueryResult, deserialize, sql_query};
use futures_util::TryStreamExt;
use txn_diesel::__private::texts_of;
use txn_sql::opaque;

pub(crate) use self::sealed::Query;

/// A connection that [`Db`](crate::Db) supports: `AsyncPgConnection`, `AsyncMysqlConnection` or
/// `AsyncMariadbConnection`, each with its cargo feature. It is sealed, and only for use as a bound.
#[diagnostic::on_unimplemented(
    message = "txn-diesel-async does not support `{Self}` in this build",
    note = "use one of diesel-async's own connections, and turn on txn-diesel-async's feature `postgres`, `mysql` or `mariadb`"
)]
pub trait DbConnection: sealed::Particulars {}

#[diagnostic::do_not_recommend]
impl<C: sealed::Particulars> DbConnection for C {}

mod sealed {
    use diesel::QueryResult;
    use diesel::query_builder::QueryFragment;
    use diesel::result::DatabaseErrorInformation;
    use futures_util::stream::BoxStream;
    use txn_sql::{Dialect, SqlError};

    use crate::link::{Handle, Link};
    use crate::pool::Poolable;
    use crate::query::OwnedQuery;

    pub type Query<C> = OwnedQuery<<C as Particulars>::Binds>;
    pub type Streamed<'a, C> =
        QueryResult<BoxStream<'a, QueryResult<<C as Particulars>::OwnedRow>>>;

    pub trait Particulars: Poolable {
        const DIALECT: Dialect;

        type Handle: Handle<Self> + 'static;
        type Binds: Send + 'static;
        type OwnedRow: for<'a> diesel::row::Row<'a, Self::Backend> + Send + 'static;

        /// Readies a connection that has come from the pool or has just been opened.
        fn attach(_link: &mut Link<Self>) -> impl Future<Output = QueryResult<()>> + Send {
            async { Ok(()) }
        }

        fn own(query: &dyn QueryFragment<Self::Backend>) -> QueryResult<OwnedQuery<Self::Binds>>;

        fn run_script(
            handle: &mut Self::Handle,
            sql: &str,
        ) -> impl Future<Output = QueryResult<()>> + Send;

        fn count_rows(
            handle: &mut Self::Handle,
            query: Query<Self>,
        ) -> impl Future<Output = QueryResult<usize>> + Send;

        fn stream_rows(
            handle: &mut Self::Handle,
            query: Query<Self>,
        ) -> impl Future<Output = Streamed<'_, Self>> + Send;

        /// Reads whatever `sql` has sent after the rows that were streamed.
        fn finish_rows(
            _handle: &mut Self::Handle,
            _sql: &str,
        ) -> impl Future<Output = QueryResult<()>> + Send {
            async { Ok(()) }
        }

        /// Runs a query of txn's own.
        fn ask(
            handle: &mut Self::Handle,
            sql: &str,
        ) -> impl Future<Output = QueryResult<Vec<txn_sql::Row>>> + Send;

        /// The same for a statement with bound values, in a transaction.
        fn query(
            handle: &mut Self::Handle,
            query: &txn_sql::Query,
        ) -> impl Future<Output = QueryResult<Vec<txn_sql::Row>>> + Send;

        /// How many bytes the values of a row hold.
        fn size(row: &Self::OwnedRow) -> usize;

        fn describe(details: &dyn DatabaseErrorInformation) -> SqlError;
    }
}

type Value<'a, C> = <<C as diesel_async::AsyncConnectionCore>::Backend as Backend>::RawValue<'a>;

/// Runs one query, and has `text` read each value that is not null.
async fn read_texts<C: DbConnection>(
    handle: &mut C::Handle,
    sql: &str,
    text: fn(Value<'_, C>) -> deserialize::Result<String>,
) -> QueryResult<Vec<txn_sql::Row>> {
    let mut query = C::own(&sql_query(sql))?;
    query.may_be_cached = opaque::is_recurring(C::DIALECT, sql);
    read_rows::<C>(handle, query, text).await
}

async fn read_rows<C: DbConnection>(
    handle: &mut C::Handle,
    query: Query<C>,
    text: fn(Value<'_, C>) -> deserialize::Result<String>,
) -> QueryResult<Vec<txn_sql::Row>> {
    let rows: Vec<_> = C::stream_rows(handle, query).await?.try_collect().await?;
    rows.iter().map(|row| texts_of(row, text)).collect()
}

/// The parts of [`sealed::Particulars`] that read the same for every database.
macro_rules! common_particulars {
    ($connection:ty) => {
        impl crate::pool::Poolable for $connection {
            type Manager = diesel_async::pooled_connection::AsyncDieselConnectionManager<Self>;
            #[cfg(feature = "bb8")]
            type Bb8Manager = Self::Manager;

            fn manager_without_tests(url: &str) -> Self::Manager {
                let mut config = diesel_async::pooled_connection::ManagerConfig::default();
                config.recycling_method = diesel_async::pooled_connection::RecyclingMethod::Fast;
                Self::Manager::new_with_config(url, config)
            }
        }
    };
    (through $raw:ident) => {
        type OwnedRow = <Self as AsyncConnectionCore>::Row<'static, 'static>;

        async fn count_rows(handle: &mut Self::Handle, query: Query<Self>) -> QueryResult<usize> {
            handle.$raw().execute_returning_count(query).await
        }

        async fn stream_rows(handle: &mut Self::Handle, query: Query<Self>) -> Streamed<'_, Self> {
            handle.$raw().load(query).await
        }

        async fn query(handle: &mut Self::Handle, query: &txn_sql::Query) -> QueryResult<Vec<Row>> {
            let owned = Self::own(&txn_diesel::__private::Bound(query))?;
            match query.gives_rows {
                true => crate::backend::read_rows::<Self>(handle, owned, text).await,
                false => Ok(vec![vec![
                    Self::count_rows(handle, owned).await?.to_string(),
                ]]),
            }
        }

        fn size(row: &Self::OwnedRow) -> usize {
            use diesel::row::{Field, Row};

            let fields = (0..row.field_count()).filter_map(|at| row.get(at));
            (fields.map(|field| field.value().map_or(0, |it| it.as_bytes().len()))).sum()
        }
    };
}

#[cfg(any(feature = "postgres", feature = "mysql", feature = "mariadb"))]
use common_particulars;
