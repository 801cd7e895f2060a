//! Commits under real crashes and other faults.
#![cfg(unix)]

mod audit;
mod busy_recovery;
mod killed_process;
mod killed_server;
mod shape;
mod soak;
mod staging;
