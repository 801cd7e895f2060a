//! `once` on real databases.

#[macro_use]
mod support;

mod adapters;
mod calls;
#[cfg(unix)]
mod doubt;
mod expiry;
mod format;
mod races;
mod tenants;
