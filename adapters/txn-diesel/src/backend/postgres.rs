use diesel::pg::PgValue;
use diesel::{PgConnection, QueryResult, deserialize};
use txn_sql::{Dialect, Query, Row, SqlError, opaque};

use super::Target;
use super::sealed::Particulars;

/// How libpq's messages about a broken connection start.
const LOST_CONNECTION: [&str; 8] = [
    "server closed the connection",
    "no connection to the server",
    "connection to server",
    "connection not open",
    "could not receive data from server",
    "could not send data to server",
    "terminating connection",
    "SSL ",
];

/// With these, libpq gives up on a silent network after about a minute.
const TCP_LIMITS: [(&str, u32); 4] = [
    ("keepalives_idle", 30),
    ("keepalives_interval", 10),
    ("keepalives_count", 3),
    ("tcp_user_timeout", 60_000),
];

impl Particulars for PgConnection {
    const DIALECT: Dialect = Dialect::Postgres;
    const IDENTITY: &'static str =
        "SELECT current_database(), extract(epoch FROM pg_postmaster_start_time())::text";

    fn target(url: &str) -> QueryResult<Target> {
        Ok(Target::on_server(Self::DIALECT, &with_tcp_limits(url)))
    }

    fn describe(sqlstate: Option<&str>, message: &str) -> SqlError {
        let starts = |start: &str| message.starts_with(start);
        match sqlstate {
            Some(code) => SqlError::database(code, message),
            // libpq's own errors have no code, and Diesel drops that of a failed `COPY FROM`.
            None if starts("could not serialize access") => SqlError::database("40001", message),
            None if starts("deadlock detected") => SqlError::database("40P01", message),
            None if LOST_CONNECTION.into_iter().any(starts) => SqlError::connection(message),
            None => SqlError::client(message),
        }
    }

    fn query(&mut self, query: &Query) -> QueryResult<Vec<Row>> {
        super::query(self, query)
    }

    fn text(value: PgValue<'_>) -> deserialize::Result<String> {
        opaque::postgres_text(value.get_oid().get(), value.as_bytes())
    }
}

/// Adds the limits that `url` does not set itself.
fn with_tcp_limits(url: &str) -> String {
    let unset = TCP_LIMITS.iter().filter(|(name, _)| !url.contains(name));
    let added = Vec::from_iter(unset.map(|(name, value)| format!("{name}={value}")));
    let Some(uri) = (url.strip_prefix("postgres://")).or(url.strip_prefix("postgresql://")) else {
        // A bare name is that of a database.
        return match url.contains('=') || url.is_empty() {
            true => format!("{url} {}", added.join(" ")),
            false => url.to_owned(),
        };
    };
    // A password may have a question mark.
    let separator = match uri.split_once(['@', '/']).map_or(uri, |it| it.1) {
        _ if added.is_empty() || url.ends_with(['?', '&']) => "",
        past_login if past_login.contains('?') => "&",
        _ => "?",
    };
    format!("{url}{separator}{}", added.join("&"))
}
