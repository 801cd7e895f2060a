//! The protocol that ends a transaction or a `nested` scope, as a function of its state. It is the
//! same for sync and async scopes, and leaves the ambient state to its caller.

pub(crate) mod level;
mod outcome;
mod root;
mod two_phase;

pub(crate) use root::Commit;
