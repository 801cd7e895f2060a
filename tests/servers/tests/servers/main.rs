//! Tests of the test servers themselves.

#[cfg(unix)]
mod client;
#[cfg(unix)]
mod deployments;
mod names;
mod proxy;
#[cfg(unix)]
mod runner;
#[cfg(unix)]
mod server;
