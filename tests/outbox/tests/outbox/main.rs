//! The outbox on real databases. `TXN_DRIVER` names an adapter to use in place of sqlx, where it
//! serves the database.

#[macro_use]
extern crate txn_outbox_tests;

mod support;

mod adapters;
mod batches;
mod claims;
#[cfg(unix)]
mod crashes;
#[cfg(unix)]
mod deployments;
mod failures;
mod format;
mod headers;
mod order;
mod relays;
mod sandbox;
mod scheduling;
mod schemas;
mod search;
mod sending;
#[cfg(unix)]
mod sessions;
#[cfg(unix)]
mod stalls;
mod two_databases;
