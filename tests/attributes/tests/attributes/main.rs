//! The attributes, a module for each option or topic.

// Generated code must not trip a lint that the plain function would pass.
#![warn(clippy::pedantic, unused_qualifications, unused_lifetimes)]
#![forbid(unsafe_code)]

mod bodies;
mod compile_errors;
mod crate_path;
mod drop_order;
mod expressions;
mod future_size;
mod futures_returned;
mod impl_blocks;
mod macro_rules;
mod map_err;
mod merging;
mod modes;
mod options;
mod other_macros;
mod retry;
mod send;
mod signatures;
mod votes;
