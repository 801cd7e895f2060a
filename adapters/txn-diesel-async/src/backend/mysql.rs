use diesel::mysql_like::{MysqlType, MysqlValue};
use diesel::query_builder::bind_collector::RawBytesBindCollector;
use diesel::query_builder::{CollectedQuery, QueryFragment};
use diesel::result::DatabaseErrorInformation;
use diesel::{QueryResult, deserialize};
use diesel_async::{AsyncConnectionCore, SimpleAsyncConnection};
use txn_sql::{Dialect, Row, SqlError, opaque};

use super::sealed::{Particulars, Query, Streamed};
use super::{common_particulars, mysql_session, read_texts};
use crate::link::Link;
use crate::query::OwnedQuery;

macro_rules! particulars {
    ($connection:ty, $backend:path) => {
        common_particulars!($connection);

        impl Particulars for $connection {
            const DIALECT: Dialect = Dialect::MySql;

            type Handle = Box<Link<Self>>;
            type Binds = CollectedQuery<RawBytesBindCollector<$backend>>;

            common_particulars!(through raw_mut);

            async fn attach(link: &mut Link<Self>) -> QueryResult<()> {
                link.monitor = mysql_session::attach(link.raw_mut()).await?;
                Ok(())
            }

            fn own(query: &dyn QueryFragment<$backend>) -> QueryResult<OwnedQuery<Self::Binds>> {
                let mut values = RawBytesBindCollector::new();
                query.collect_binds(&mut values, &mut (), &$backend)?;
                OwnedQuery::new(query, CollectedQuery::new(String::new(), true, values))
            }

            async fn run_script(handle: &mut Self::Handle, sql: &str) -> QueryResult<()> {
                handle.raw_mut().batch_execute(sql).await
            }

            /// The driver reads a procedure's first result, and leaves the others, with any error
            /// among them, for the next statement.
            async fn finish_rows(handle: &mut Self::Handle, sql: &str) -> QueryResult<()> {
                match opaque::may_give_several_results(Self::DIALECT, sql) {
                    true => Self::run_script(handle, "DO 0").await,
                    false => Ok(()),
                }
            }

            async fn ask(handle: &mut Self::Handle, sql: &str) -> QueryResult<Vec<Row>> {
                read_texts::<Self>(handle, sql, text).await
            }

            fn describe(details: &dyn DatabaseErrorInformation) -> SqlError {
                match details.sqlstate() {
                    Some(state) => opaque::mysql_error(state.as_str(), details.message()),
                    // The driver's own errors have none, and it hangs up after them.
                    None => SqlError::connection(details.message()),
                }
            }
        }
    };
}

#[cfg(feature = "mysql")]
particulars!(diesel_async::AsyncMysqlConnection, diesel::mysql::Mysql);
#[cfg(feature = "mariadb")]
particulars!(
    diesel_async::AsyncMariadbConnection,
    diesel::mariadb::Mariadb
);

/// Whatever an integer's column, the driver gives its eight bytes.
fn text(value: MysqlValue<'_>) -> deserialize::Result<String> {
    use MysqlType::{Long, LongLong, Short, Tiny};
    use MysqlType::{UnsignedLong, UnsignedLongLong, UnsignedShort, UnsignedTiny};
    let bytes = value.as_bytes();
    Ok(match value.value_type() {
        Tiny | Short | Long | LongLong => i64::from_le_bytes(bytes.try_into()?).to_string(),
        UnsignedTiny | UnsignedShort | UnsignedLong | UnsignedLongLong => {
            u64::from_le_bytes(bytes.try_into()?).to_string()
        }
        // Other software's XA ids need not be text.
        MysqlType::String | MysqlType::Blob | MysqlType::Numeric => {
            String::from_utf8_lossy(bytes).into_owned()
        }
        other => return Err(format!("a {other:?} cannot be read as text").into()),
    })
}
