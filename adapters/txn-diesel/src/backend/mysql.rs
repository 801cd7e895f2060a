use std::sync::Arc;
use std::time::Duration;

use diesel::QueryResult;
use diesel::connection::SimpleConnection;
use diesel::deserialize;
use diesel::mysql_like::{MysqlType, MysqlValue};
use txn_sql::{Dialect, Monitor, Query, Row, SqlError, opaque};

use super::Target;
use super::sealed::Particulars;

macro_rules! particulars {
    ($connection:ty) => {
        impl Particulars for $connection {
            const DIALECT: Dialect = Dialect::MySql;
            const IDENTITY: &'static str = "SELECT DATABASE(), @@hostname, @@port, @@datadir";

            fn target(url: &str) -> QueryResult<Target> {
                Ok(Target::on_server(Self::DIALECT, url))
            }

            fn describe(sqlstate: Option<&str>, message: &str) -> SqlError {
                opaque::mysql_error(sqlstate.unwrap_or("HY000"), message)
            }

            fn query(&mut self, query: &Query) -> QueryResult<Vec<Row>> {
                super::query(self, query)
            }

            fn text(value: MysqlValue<'_>) -> deserialize::Result<String> {
                let bytes = value.as_bytes();
                Ok(match value.value_type() {
                    MysqlType::Long => i32::from_ne_bytes(bytes.try_into()?).to_string(),
                    MysqlType::UnsignedLong => u32::from_ne_bytes(bytes.try_into()?).to_string(),
                    MysqlType::LongLong => i64::from_ne_bytes(bytes.try_into()?).to_string(),
                    MysqlType::UnsignedLongLong => {
                        u64::from_ne_bytes(bytes.try_into()?).to_string()
                    }
                    // Other software's XA ids need not be text.
                    MysqlType::String | MysqlType::Blob | MysqlType::Numeric => {
                        String::from_utf8_lossy(bytes).into_owned()
                    }
                    other => return Err(format!("a {other:?} cannot be read as text").into()),
                })
            }

            fn attach(&mut self, _: &Arc<Monitor>, _: Duration) -> QueryResult<()> {
                self.batch_execute(opaque::MYSQL_SET_UP)
            }
        }
    };
}

#[cfg(feature = "mysql")]
particulars!(diesel::mysql::MysqlConnection);
#[cfg(feature = "mariadb")]
particulars!(diesel::mariadb::MariadbConnection);
