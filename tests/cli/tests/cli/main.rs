//! The program `txn`, and what a process says of its own transactions.
#![cfg(unix)]

mod doctor;
mod held;
mod messages;
mod mistakes;
mod runbook;
mod support;
