//! The rules of scopes and of the commit protocol, against participants that record and misbehave.

mod ambient;
mod cancellation;
mod dependent_failures;
mod dependents;
mod differences;
mod doom;
mod enlistment;
mod errors;
mod hooks;
mod isolation;
mod locals;
mod memory;
mod misuse;
mod model;
mod modes;
mod nested;
mod protocol;
mod retry;
mod timeouts;
mod votes;
