use std::sync::Arc;
use std::time::Duration;

use diesel::connection::SimpleConnection;
use diesel::deserialize;
use diesel::mysql_like::{MysqlType, MysqlValue};
use diesel::query_builder::QueryFragment;
use diesel::{QueryResult, debug_query};
use txn_sql::{Dialect, Monitor, Row, SqlError};

use super::sealed::Particulars;
use super::{Target, address, read_rows};
use crate::watcher;

macro_rules! particulars {
    ($connection:ty) => {
        impl Particulars for $connection {
            const DIALECT: Dialect = Dialect::MySql;
            const IDENTITY: &'static str = "SELECT DATABASE(), @@hostname, @@port, @@datadir";

            fn target(url: &str) -> QueryResult<Target> {
                Ok(address::target(url, "3306"))
            }

            fn describe(sqlstate: Option<&str>, message: &str) -> SqlError {
                describe(sqlstate.unwrap_or("HY000"), message)
            }

            fn sql_of(query: &dyn QueryFragment<Self::Backend>) -> String {
                watcher::sql_of(&debug_query::<Self::Backend, _>(&query))
            }

            fn rows(&mut self, sql: &str) -> QueryResult<Vec<Row>> {
                read_rows(self, sql, text)
            }

            /// Some errors can be told apart only by their words.
            fn attach(&mut self, _: &Arc<Monitor>, _: Duration) -> QueryResult<()> {
                self.batch_execute("SET lc_messages = 'en_US'")
            }
        }
    };
}

#[cfg(feature = "mysql")]
particulars!(diesel::mysql::MysqlConnection);
#[cfg(feature = "mariadb")]
particulars!(diesel::mariadb::MariadbConnection);

/// Diesel hides the error's number. These are the ones that matter to a transaction, each with its
/// SQLSTATE and, where that is shared, some words of its message.
const NUMBERS: [(&str, &str, u32); 26] = [
    ("40001", "lock wait timeout", 1205),
    ("40001", "", 1213),
    ("XA100", "", 1402),
    ("XA102", "", 1614),
    ("XA106", "", 1613),
    ("XAE03", "", 1401),
    ("XAE04", "", 1397),
    ("XAE07", "", 1399),
    ("23000", "duplicate entry", 1062),
    ("42000", "error in your sql syntax", 1064),
    ("42000", "doesn't yet support", 1235),
    ("42000", "savepoint", 1305),
    ("70100", "connection was killed", 1927),
    ("70100", "", 1317),
    ("HY000", "lock wait timeout", 1205),
    ("HY000", "nowait is set", 3572),
    ("HY000", "record has changed since last read", 1020),
    ("HY000", "exceeds the lock table size", 1206),
    (
        "HY000",
        "not supported in the prepared statement protocol",
        1295,
    ),
    ("HY000", "so it cannot execute this statement", 1290),
    ("HY000", "during commit", 1180),
    ("HY000", "server has gone away", 2006),
    ("HY000", "lost connection", 2013),
    ("HY000", "commands out of sync", 2013),
    ("HY000", "ssl error", 2013),
    ("HY000", "disconnected by the server", 4031),
];

fn describe(sqlstate: &str, message: &str) -> SqlError {
    let lower = message.to_lowercase();
    let known = NUMBERS
        .iter()
        .find(|(state, words, _)| *state == sqlstate && lower.contains(words));
    match known {
        Some((_, _, number)) => SqlError::database(number, message),
        None if sqlstate.starts_with("08") => SqlError::connection(message),
        None => SqlError::client(message),
    }
}

fn text(value: MysqlValue<'_>) -> deserialize::Result<String> {
    let bytes = value.as_bytes();
    Ok(match value.value_type() {
        MysqlType::Long => i32::from_ne_bytes(bytes.try_into()?).to_string(),
        MysqlType::UnsignedLong => u32::from_ne_bytes(bytes.try_into()?).to_string(),
        MysqlType::LongLong => i64::from_ne_bytes(bytes.try_into()?).to_string(),
        MysqlType::UnsignedLongLong => u64::from_ne_bytes(bytes.try_into()?).to_string(),
        // Other software's XA ids need not be text.
        MysqlType::String | MysqlType::Blob | MysqlType::Numeric => {
            String::from_utf8_lossy(bytes).into_owned()
        }
        other => return Err(format!("a {other:?} cannot be read as text").into()),
    })
}

#[cfg(test)]
mod tests {
    use super::describe;

    #[test]
    fn an_error_gets_a_number_only_if_it_is_recognised() {
        let code = |state, message| describe(state, message).code().map(str::to_owned);
        assert_eq!(code("HY000", "Lock wait timeout exceeded").unwrap(), "1205");
        assert_eq!(
            code("23000", "Duplicate entry 'Lost connection'").unwrap(),
            "1062"
        );
        assert_eq!(code("23000", "Column 'a' cannot be null"), None);
        assert_eq!(code("HY000", "Something new"), None);
    }
}
