//! The conformance suite, for each adapter on each of its databases.

mod bounds;
mod diesel_api;
mod fixtures;
mod round_trips;
mod sea_orm_api;
#[cfg(unix)]
mod setups;

mod sqlx_postgres {
    txn_conformance::suite!(crate::fixtures::SqlxPostgres, postgres, async, bounded);
}

mod sqlx_mysql {
    txn_conformance::suite!(crate::fixtures::SqlxMySql, mysql, async, bounded);
}

mod sqlx_sqlite {
    txn_conformance::suite!(crate::fixtures::SqlxSqlite, sqlite, async, bounded);
}

mod rusqlite {
    txn_conformance::suite!(crate::fixtures::Rusqlite, sqlite, blocking, unbounded);
}

mod sea_orm_postgres {
    type Fixture = crate::fixtures::SeaOrm<crate::fixtures::SqlxPostgres>;
    txn_conformance::suite!(Fixture, postgres, async, bounded);
}

mod sea_orm_mysql {
    type Fixture = crate::fixtures::SeaOrm<crate::fixtures::SqlxMySql>;
    txn_conformance::suite!(Fixture, mysql, async, bounded);
}

mod sea_orm_sqlite {
    type Fixture = crate::fixtures::SeaOrm<crate::fixtures::SqlxSqlite>;
    txn_conformance::suite!(Fixture, sqlite, async, bounded);
}

#[cfg(feature = "diesel-servers")]
mod diesel_postgres {
    txn_conformance::suite!(crate::fixtures::DieselPostgres, postgres, blocking, bounded);
}

#[cfg(feature = "diesel-servers")]
mod diesel_mysql {
    txn_conformance::suite!(crate::fixtures::DieselMySql, mysql, blocking, bounded);
}

mod diesel_sqlite {
    txn_conformance::suite!(crate::fixtures::DieselSqlite, sqlite, blocking, bounded);
}
