//! The same work on each driver, with the attribute and by hand.

#[cfg(feature = "diesel")]
mod diesel;
#[cfg(feature = "diesel-async")]
mod diesel_async;
mod rusqlite;
#[cfg(feature = "sea-orm")]
mod sea_orm;
mod sqlx;
#[cfg(feature = "tokio-postgres")]
mod tokio_postgres;
mod two_phase;
mod work;

use super::contest::Comparison;
use super::store::Engine;
use crate::machine::version;

pub use work::Rows;

pub struct Driver {
    pub name: &'static str,
    package: &'static str,
    pub one_database: fn(Engine) -> Rows,
    pub two_databases: &'static [Comparison],
}

pub const ALL: &[Driver] = &[
    Driver {
        name: "sqlx",
        package: "sqlx",
        one_database: sqlx::rows,
        two_databases: sqlx::two_databases::ROWS,
    },
    Driver {
        name: "rusqlite",
        package: "rusqlite",
        one_database: rusqlite::rows,
        two_databases: &[],
    },
    #[cfg(feature = "diesel")]
    Driver {
        name: "Diesel",
        package: "diesel",
        one_database: diesel::rows,
        two_databases: diesel::two_databases::ROWS,
    },
    #[cfg(feature = "sea-orm")]
    Driver {
        name: "SeaORM",
        package: "sea-orm",
        one_database: sea_orm::rows,
        two_databases: &[],
    },
    #[cfg(feature = "tokio-postgres")]
    Driver {
        name: "tokio-postgres",
        package: "tokio-postgres",
        one_database: tokio_postgres::rows,
        two_databases: &[],
    },
    #[cfg(feature = "diesel-async")]
    Driver {
        name: "diesel-async",
        package: "diesel-async",
        one_database: diesel_async::rows,
        two_databases: &[],
    },
];

pub fn versions() -> String {
    let versions: Vec<_> = ALL.iter().map(|it| version(it.package)).collect();
    versions.join(", ")
}
