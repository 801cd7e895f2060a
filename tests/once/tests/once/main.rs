//! `once` on real databases.

#[macro_use]
extern crate txn_outbox_tests;

mod support;

mod adapters;
mod calls;
#[cfg(unix)]
mod doubt;
mod expiry;
mod format;
mod races;
mod tenants;
