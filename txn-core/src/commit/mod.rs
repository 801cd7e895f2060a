//! The protocol that ends a transaction or a `nested` scope, as a function of its state. It is the
//! same for sync and async scopes, and leaves the ambient state to its caller.

pub(crate) mod level;
mod root;

pub(crate) use root::{Commit, outcome_of, pass_point_of_no_return, refusal};
