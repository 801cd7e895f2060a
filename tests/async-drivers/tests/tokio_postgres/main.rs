//! txn-tokio-postgres: the conformance suite, and what is particular to it.

mod cache;
mod calls;
mod cancel;
mod copy;
mod defer;
mod fixtures;
mod guard;
mod handles;
mod lab;
mod overlap;
#[cfg(unix)]
mod pooler;
#[cfg(unix)]
mod setups;
mod streams;
mod two_phase;

mod conformance_postgres {
    txn_conformance::suite!(crate::fixtures::TokioPostgres, postgres, async, bounded);
}
