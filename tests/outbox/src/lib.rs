//! What the outbox's tests and its soak share.

mod driver;
pub mod soak;
mod store;
pub mod worker;

pub use driver::{Db, Driver};
pub use store::Store;
