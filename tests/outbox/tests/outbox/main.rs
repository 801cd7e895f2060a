//! The outbox on real databases. `TXN_DRIVER` names an adapter to use in place of sqlx, where it
//! serves the database.

#[macro_use]
mod support;

mod adapters;
mod claims;
#[cfg(unix)]
mod crashes;
#[cfg(unix)]
mod deployments;
mod failures;
mod format;
mod order;
mod relays;
mod sandbox;
mod sending;
mod two_databases;
