//! The kinds of server.

/// A kind of database server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// PostgreSQL.
    Postgres,
    /// MariaDB, or MySQL if that [stands in](mysql_stands_in) or `TXN_MYSQL_URL` names it.
    MySql,
}

impl Kind {
    /// The environment variable that holds the URL of the shared server of this kind.
    pub fn variable(self) -> &'static str {
        match self {
            Kind::Postgres => "TXN_POSTGRES_URL",
            Kind::MySql => "TXN_MYSQL_URL",
        }
    }
}

/// Whether `TXN_MYSQL_STANDS_IN` has MySQL itself take MariaDB's place.
pub fn mysql_stands_in() -> bool {
    std::env::var_os("TXN_MYSQL_STANDS_IN").is_some_and(|value| !value.is_empty())
}
