//! The sections that use databases.
//!
//! `sections` chooses the rows, `drivers` and `bitronix` supply their sides, `contest` interleaves
//! and checks them, and `load` times one batch.

mod bitronix;
mod contest;
mod drivers;
mod load;
mod proxy;
pub mod sections;
mod store;
