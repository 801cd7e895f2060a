//! A bank spread over several databases, the processes that move its money, and its audit.

mod audit;
mod bank;
mod driver;
mod outcome;
mod plain;
mod process;
mod site;
#[cfg(unix)]
pub mod soak;
mod violation;
pub mod worker;

pub use bank::Bank;
pub use driver::Driver;
pub use outcome::Outcome;
pub use process::Process;
pub use site::{Engine, Scratch, Site};
pub use violation::Violation;
