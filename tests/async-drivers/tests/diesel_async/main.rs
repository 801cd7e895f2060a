//! txn-diesel-async: the conformance suite, and what is particular to the driver.

mod dropped;
mod everywhere;
mod fixtures;
mod mysql;
mod overlap;
mod postgres;
mod round_trips;
#[cfg(unix)]
mod setups;
mod support;
mod two_phase;

mod suite_postgres {
    txn_conformance::suite!(crate::fixtures::Postgres, postgres, async, bounded);
}

mod suite_mysql {
    txn_conformance::suite!(crate::fixtures::MySql, mysql, async, bounded);
}
